"""How often rows are put in the right cluster."""
