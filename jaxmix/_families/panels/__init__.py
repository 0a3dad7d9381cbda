"""The models that only a panel can have: random effects, and transitions between the classes."""
