"""Look at a fit on its rows, for the splits and mergers of components that would improve it."""
