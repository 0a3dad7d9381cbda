"""Families that are defined by the log density of one cell, and fitted by differentiating it."""
