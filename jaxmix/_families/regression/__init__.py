"""Families whose rows come with regressors: on membership, and within the components."""
