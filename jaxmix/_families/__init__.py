"""All that depends on what a component is. Each kind's module defines a `FAMILY`."""

from importlib import import_module

from .._core.seam.family import Family
from .._errors import InputError
from .._records.kinds import KINDS, Kind
from .._records.options import Options
from .._records.sample import Layout
from .._validation import one_of
from .mixed import Mixed
from .noise import Noisy
from .normal.covariances.models import COVARIANCE_MODELS, covariance_code


def kind_of(family: object) -> Kind:
    return family if isinstance(family, Kind) else KINDS[one_of("family", family, KINDS)]


def kinds_in(family: object) -> list[Kind]:
    """The distinct ones of `Options.family`, or of a tuple. Any with covariances comes first."""
    each = family.split("+") if isinstance(family, str) else family
    distinct = dict.fromkeys(map(kind_of, each if isinstance(each, list | tuple) else [each]))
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


def _unmixed(options: Options, layout: Layout) -> Family:
    return import_module(f".{layout.kinds[0].name}", __name__).FAMILY.of(options, layout)


def family_for(options: Options, layout: Layout) -> Family:
    if layout.mixed:
        parts = [_unmixed(options, layout.part(columns)) for columns in layout.groups]
        family: Family = Mixed.of_parts(layout, parts)
    else:
        family = _unmixed(options, layout)
    return Noisy.around(family) if options.noise else family
