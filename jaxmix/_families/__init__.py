"""All that depends on what a component is. A kind has a module with a `FAMILY`, or a density."""

from collections.abc import Iterable
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, cast

from .._core.seam.family import Family
from .._errors import InputError
from .._records.kinds import CUSTOM, KINDS, Kind
from .._records.options import Options
from .._records.sample import Layout
from .._validation import one_of
from .noise import Noisy
from .normal.covariances.models import COVARIANCE_MODELS, JUDGED_AS, covariance_code

if TYPE_CHECKING:
    from .density.density import Density


def kind_of(family: object) -> Kind:
    if isinstance(family, Kind):
        return family
    if not isinstance(family, str):
        from .density.distribution import custom_kind

        if kind := custom_kind(family):
            return kind
    return KINDS[one_of("family", family, KINDS)]


def kinds_of(families: Iterable[object]) -> tuple[Kind, ...]:
    """One for each. Each of a caller's densities is traced once, and has a name of its own."""
    given, found = list(families), dict[object, Kind]()
    keys = [each if isinstance(each, str | Kind) else id(each) for each in given]
    for key, family in zip(keys, given, strict=True):
        if key not in found:
            kind, others = kind_of(family), sum(bool(each.density) for each in found.values())
            fresh = others and kind.density and kind is not family
            found[key] = replace(kind, name=f"{CUSTOM}{others + 1}") if fresh else kind
    return tuple(found[key] for key in keys)


def kinds_in(family: object) -> list[Kind]:
    """The distinct ones of `Options.family`, or of a tuple. Any with covariances comes first."""
    each = family.split("+") if isinstance(family, str) else family
    distinct = dict.fromkeys(kinds_of(each if isinstance(each, list | tuple) else [each]))
    if sum(kind.correlated for kind in distinct) > 1:
        raise InputError("A table cannot have both normal and t columns. Choose one for them all.")
    return sorted(distinct, key=lambda kind: (not kind.correlated, kind.name))


def covariance_codes(kind: Kind, p: int) -> list[str]:
    """The models that `select` tries."""
    if not kind.correlated:
        return [kind.name]
    return ["EII", "VII"] if p == 1 else list(COVARIANCE_MODELS)


def code_for(kind: Kind, covariance: object) -> str:
    if kind.correlated:
        return covariance_code(covariance)
    if covariance not in (None, "full", "VVV", kind.name):
        raise InputError(f"{kind.title} components have no covariance model. Leave it out.")
    return kind.name


def is_unit_free(code: str) -> bool:
    """Whether rescaling one column leaves the model as it was."""
    return code not in COVARIANCE_MODELS or COVARIANCE_MODELS[code].unit_free


def judged_as(code: str) -> str:
    """The freest model whose maxima are judged as this one's are."""
    return JUDGED_AS.get(code, code)


def density_of(kind: Kind) -> "Density":
    """The density behind a family that is made from one, whether it is ours or the caller's."""
    if kind.density:
        return cast("Density", kind.density)
    from .density.standard import DENSITIES

    return DENSITIES[kind.name]


def _unmixed(options: Options, layout: Layout) -> Family:
    kind = layout.kinds[0]
    if not kind.parameters:
        return import_module(f".{kind.name}", __name__).FAMILY.of(options, layout)
    from .density.family import FromDensity

    return FromDensity(layout.p, layout.any_gaps, layout, density=density_of(kind))


def _parts(options: Options, layout: Layout) -> list[Family]:
    return [_unmixed(options, layout.part(columns)) for columns in layout.groups]


def family_for(options: Options, layout: Layout) -> Family:
    if layout.covariates:
        from .regression.covariates import WithCovariates

        return WithCovariates.around(family_for(options, replace(layout, covariates=())), layout)
    if layout.predictors:
        from .regression.predictors import Regression

        family: Family = Regression.of_parts(layout, _parts(options, layout))
    elif layout.mixed:
        from .mixed import Mixed

        family = Mixed.of_parts(layout, _parts(options, layout))
    else:
        family = _unmixed(options, layout)
    return Noisy.around(family) if options.noise else family
