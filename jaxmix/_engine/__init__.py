"""Runs batches of fits to convergence. It takes a step function and knows nothing of its purpose."""
