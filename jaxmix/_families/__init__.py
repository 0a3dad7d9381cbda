"""All that depends on what a component is. Each module named here defines a `FAMILY`."""

from importlib import import_module

from .._core.family import Family
from .._records.options import Options
from .._records.sample import Layout
from .._validation import one_of

NAMES = ("normal", "poisson")


def family_named(name: object) -> type[Family]:
    return import_module(f".{one_of('family', name, NAMES)}", __name__).FAMILY


def family_for(options: Options, layout: Layout) -> Family:
    design = layout.means if layout.structured else None
    return family_named(options.family)(options.covariance, layout.p, layout.e, design)
