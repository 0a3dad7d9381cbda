"""Choosing and testing a model."""
