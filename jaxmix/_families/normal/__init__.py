"""Normal components, under fourteen covariance models."""

from .family import Normal

FAMILY = Normal
