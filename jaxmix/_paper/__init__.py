"""Results as the tables of a paper."""
