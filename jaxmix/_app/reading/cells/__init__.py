"""What one cell of a file means: a number, a quantity, or a code for a missing value."""
