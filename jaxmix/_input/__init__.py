"""Checks what a caller passes, once, and hands on a Problem."""
