"""The public fitting functions: input, then search, then result."""
