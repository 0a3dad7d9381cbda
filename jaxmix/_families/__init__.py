"""All that depends on what a component is. Each module named here defines a `FAMILY`."""

from importlib import import_module

from .._core.family import Family
from .._errors import InputError
from .._records.options import Options
from .._records.sample import Layout
from .._validation import one_of

NAMES = ("normal", "t", "poisson", "binomial", "exponential", "multinomial", "categorical")


def family_named(name: object) -> type[Family]:
    return import_module(f".{one_of('family', name, NAMES)}", __name__).FAMILY


def families_in(names: object) -> list[type[Family]]:
    """Those of `Options.family`. Any with a covariance model comes first."""
    each = names.split("+") if isinstance(names, str) else [names]
    families = sorted(map(family_named, each), key=lambda family: not family.unbounded)
    if sum(family.unbounded for family in families) > 1:
        raise InputError("A table cannot have both normal and t columns. Choose one for them all.")
    return families


def family_for(options: Options, layout: Layout) -> Family:
    if layout.families:
        from .mixed import Mixed

        parts = [
            family_named(layout.families[columns[0]]).of(options, layout.part(columns))
            for columns in layout.groups
        ]
        family: Family = Mixed.of_parts(options.covariance, layout, parts)
    else:
        family = family_named(options.family).of(options, layout)
    if not options.noise:
        return family
    from .noise import Noisy

    return Noisy.around(family)
