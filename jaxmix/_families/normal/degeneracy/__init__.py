"""The normal likelihood is unbounded. This is what keeps its maxima honest."""
