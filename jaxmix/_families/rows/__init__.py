"""A caller's density of a whole row."""
