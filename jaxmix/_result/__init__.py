"""The Fit: its figures, predictions, summary and files."""
