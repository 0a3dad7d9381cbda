"""All that depends on what a component is.

A family with a closed M-step is listed in `KINDS`, and has a module that ends with its `COMPONENT`.
Any other is a `Density`, which is listed in `density/standard.py`.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, cast

from .._core.model.component import Component
from .._core.model.family import Family
from .._core.model.membership import Membership
from .._core.panels.subjects import Subjects
from .._errors import InputError
from .._records.kinds import CUSTOM, NORMAL, Kind
from .._records.layout import Layout
from .._records.options import DEFAULT_TOL, Options
from .._records.panel import Panel
from .._validation import one_of
from .constraining import with_constraints
from .noise import NoisyFamily
from .normal.covariances.models import COVARIANCE_MODELS, JUDGED_AS, covariance_code

if TYPE_CHECKING:
    from .density.density import Density


KINDS = {
    kind.name: kind
    for kind in (
        NORMAL,
        Kind("t", "t", correlated=True, tol=DEFAULT_TOL),
        Kind("poisson", "Poisson", discrete=True, out_of="exposure"),
        Kind("binomial", "Binomial", discrete=True, out_of="trials"),
        Kind("exponential", "Exponential"),
        Kind("multinomial", "Multinomial", discrete=True, out_of="total"),
        Kind("categorical", "Categorical", discrete=True, categorical=True, tol=1e-12),
        Kind("ordinal", "Ordinal", discrete=True, categorical=True, tol=1e-12),
    )
}


def kind_of(family: object) -> Kind:
    if isinstance(family, Kind):
        return family
    if isinstance(family, str) and family in KINDS:
        return KINDS[family]
    from .density.distribution import custom_kind
    from .density.standard import DENSITIES

    return custom_kind(family) or DENSITIES[one_of("family", family, [*KINDS, *DENSITIES])].kind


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


def for_columns(kinds: tuple[Kind, ...]) -> tuple[Kind, ...]:
    """The kind of each column, with any density of a whole row traced for that many columns."""
    if not any(kind.row for kind in kinds):
        return kinds
    if len(set(kinds)) > 1:
        raise InputError(
            "A density of a whole row cannot share a table with another family. Write the other "
            "columns into its log_prob."
        )
    kind, p = kinds[0], len(kinds)
    return (replace(kind, density=kind.density(p)) if callable(kind.density) else kind,) * p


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


def _with_moving_location(options: Options, layout: Layout) -> Component:
    from .density.by_mean import BY_MEAN
    from .density.family import FromDensity
    from .regression.located import DensityRegression

    kind, plain = layout.kinds[0], layout.part(range(layout.p))
    density = BY_MEAN.get(kind.name) or (
        density_of(kind) if kind.parameters and not kind.row else None
    )
    if not (density and density.location):
        cure = (
            "Give jm.Distribution the parameter that they act on, as location="
            if density
            else (
                "Use them within its log_prob, as columns of the row"
                if kind.row
                else "Use another family"
            )
        )
        raise InputError(
            f"{kind.title} columns cannot have predictors. {cure}; or to let them bear on "
            "membership, give them as covariates."
        )
    own = FromDensity(layout.p, layout.any_missing, plain, density=density)
    return DensityRegression(
        layout.p,
        layout.any_missing,
        layout,
        plain=own,
        k=layout.n_terms,
        sized=bool(layout.denominators),
    )


def _component(options: Options, layout: Layout) -> Component:
    """The component for one group of columns, with any predictors that they have."""
    kind, given = layout.kinds[0], (layout.p, layout.any_missing, layout)
    if kind.categorical and (kind.name == "ordinal" or layout.associations or layout.predictors):
        from .items.family import LogLinear

        return LogLinear.of(options, layout)
    closed = kind.correlated or kind.name in ("poisson", "binomial")
    if (layout.predictors and not closed) or (kind.parameters and layout.denominators):
        return _with_moving_location(options, layout)
    if kind.row:
        from .rows.family import FromRows, RowDensity

        return FromRows(*given, density=cast(RowDensity, kind.density))
    if kind.parameters:
        from .density.family import FromDensity

        return FromDensity(*given, density=density_of(kind))
    own = import_module(f".{kind.name}", __name__).COMPONENT.of(
        options, layout.part(range(layout.p))
    )
    if not layout.predictors:
        return own
    from .regression.counts import CountRegression
    from .regression.normal import NormalRegression
    from .regression.student import StudentRegression

    regression = {"normal": NormalRegression, "t": StudentRegression}.get(
        kind.name, CountRegression
    )
    return regression(*given, plain=own, k=layout.n_terms).variant()


def _membership(options: Options, layout: Layout) -> Membership:
    if not layout.covariates:
        return Membership(options.noisy, options.sampling == "separate")
    from .regression.logit import Logit

    return Logit(options.noisy, terms=layout.term_places("covariates"))


def _with_subjects(family: Family, options: Options, panel: Panel) -> Family:
    layout, groups, places = family.layout, list(family.groups), list(family.places)
    subjects = Subjects(layout.panel_places, panel.most_subjects)
    if panel.transitions:
        from .panels.chain import Chain

        varying, g = panel.transitions == "varying", options.n_components
        bounds = panel.most_rows, panel.widest_gap
        given = layout.panel_places, panel.most_subjects, family.membership
        subjects = Chain(*given, g, panel.steps, varying, *bounds)
    if panel.random:
        from .panels.growth import Growth

        part, (column, *terms) = groups[0].layout, places[0]
        groups[0] = Growth(
            1,
            part.any_missing,
            part,
            plain=cast(Any, _component(options, part.part([0]))),
            k=len(terms),
            random=panel.random,
            most=panel.most_subjects,
            tied=options.covariance[0] == "E",
        ).variant()
        places[0] = column, *layout.panel_places, *terms
    return replace(family, groups=tuple(groups), places=tuple(places), subjects=subjects)


def _require_volume(layout: Layout) -> None:
    if layout.predictors:
        raise InputError(
            "Noise fills a volume of rows, and a regression models only the responses. Leave "
            "noise out, or add a component to take the odd rows."
        )
    if len(layout.correlated) < layout.p or layout.structured or layout.panel:
        raise InputError(
            "A noise component needs ordinary rows of normal or t columns, which have a "
            "volume to fill. Leave noise out, or add a component to take the odd rows."
        )


def family_for(options: Options, layout: Layout) -> Family:
    """Like data sets share one family, so that its table is made once for them all."""
    return _family(options, layout, repr((layout.levels, layout.regressors)))


@lru_cache(512)  # enough for all the cells of a large grid
def _family(options: Options, layout: Layout, printed: str) -> Family:
    """`printed` tells apart levels that are equal but print differently, as 1 and True do."""
    columns = sorted(layout.groups, key=lambda own: not layout.kinds[own[0]].correlated)
    groups = tuple(_component(options, layout.part(own, predictors=True)) for own in columns)
    places = tuple(layout.places(own, predictors=True) for own in columns)
    if options.noise:
        _require_volume(layout)
    family = (NoisyFamily if options.noise else Family)(
        groups, places, _membership(options, layout), layout
    )
    family = _with_subjects(family, options, layout.panel) if layout.panel else family
    return with_constraints(family, options) if options.constrained else family


def normal_family(p: int, covariance: str = "full") -> Family:
    """Plain normal components in p unnamed columns."""
    return family_for(Options(1, covariance=covariance_code(covariance)), Layout.of(None, p))
