"""Standard errors and intervals from the curvature of the likelihood."""
