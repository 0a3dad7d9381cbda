"""Normal components, under fourteen covariance models."""

from .family import Normal

COMPONENT = Normal
