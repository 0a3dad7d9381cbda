"""Pictures of a fit. Each function returns a matplotlib figure, and shows nothing itself."""

from .._errors import InputError as _InputError

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise _InputError("Plots and reports need matplotlib: pip install matplotlib") from error

from ._clusters import clusters
from ._counts import counts
from ._diagnostics import criteria, intervals, maxima, uncertainty
from ._panels import trajectories, transitions
from ._profiles import profiles
from ._regressions import lines, membership

__all__ = [
    "clusters",
    "counts",
    "criteria",
    "intervals",
    "lines",
    "maxima",
    "membership",
    "profiles",
    "trajectories",
    "transitions",
    "uncertainty",
]
