"""Take a Problem to its maxima: draw starts, run and improve them, and choose among the results."""
