"""The default search. Every problem of a pool goes through each round at once."""
