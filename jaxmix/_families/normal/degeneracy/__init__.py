"""The normal likelihood is unbounded. These modules tell its real maxima from its spurious ones."""
