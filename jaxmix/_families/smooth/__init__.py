"""Components whose M-step is Newton's, for any smooth log density of a row."""
