"""Starts for the default search, as array code for NumPy or JAX over a leading axis of candidates.

Whatever the family, rows are seen here as points, and a proposal is a partition of them. The label
-1 leaves a row out: to the noise, if there is any.
"""
