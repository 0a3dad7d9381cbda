"""Starts for the default search, worked out on the host.

Whatever the family, rows are seen here as points, and components as clouds of them.
"""
