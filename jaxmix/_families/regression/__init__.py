"""Regressors: covariates of the membership, and predictors within the components."""
