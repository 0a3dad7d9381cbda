"""The algebra of one mixture, for any family of components."""
