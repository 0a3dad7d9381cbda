"""Relate finished clusters to covariates and outcomes, without changing them."""
