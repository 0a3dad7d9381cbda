"""Items whose probabilities follow a log-linear model: ordinal, associated, or with predictors."""
