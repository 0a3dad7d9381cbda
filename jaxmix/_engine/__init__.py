"""Runs batches of fits to convergence. It takes a step, and knows nothing of its purpose."""
