"""The covariance models, and their M-steps with and without a floor."""
