"""What may come with each row besides its cells: a label, denominators, a place in a survey."""
