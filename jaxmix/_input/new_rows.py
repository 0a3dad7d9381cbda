"""Check what is handed to an existing model: rows, priors and parameters."""

from collections.abc import Mapping
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .._core.model.family import Family
from .._errors import InputError
from .._families import normal_family
from .._records.layout import Layout, terms_of
from .._records.mixture import Mixture, MoreParams, Params
from .._records.sample import Sample
from .arrays import (
    Frame,
    TableLike,
    as_floats,
    as_matrix,
    frame_numbers,
    read_numbers,
    require_finite,
    row_names_of,
)
from .named import by_name, new_rows_by_name
from .per_row.denominators import ROLES, Sizes, sized_rows, with_denominators
from .per_row.matching import Given, matched
from .per_row.regressors import SIDES, new_terms
from .per_row.subjects import KEYS, new_keys, within_subjects
from .structured import structured_rows
from .tables import with_known_levels


def _for_these_rows(given: Mapping[str, Given], layout: Layout, Y: object) -> dict[str, Given]:
    """Sizes and regressors, in the order of Y's rows. One that has a single row serves them all."""
    named = dict(given)
    for what in given.keys() & SIDES:
        names = [each.name for each in getattr(layout, what)]
        named[what] = cast(Given, new_rows_by_name(cast(TableLike, given[what]), names))
    indexes = {what: row_names_of(each) for what, each in named.items()}
    several = [what for what, index in indexes.items() if index is not None and len(index) > 1]
    return named | matched({what: named[what] for what in several}, row_names_of(Y))


def matching_rows(
    Y: TableLike,
    layout: Layout,
    family: Family,
    sizes: Mapping[str, Sizes] | None = None,
    cure: str | None = None,
    strict: bool = True,
) -> np.ndarray:
    """New rows as (n, d), in the fit's column order. With a `cure`, a missing cell is refused.

    Unless `strict`, a regressor's level that the fit never saw is missing.
    """
    Y = new_rows_by_name(Y, layout.columns) if layout.named else by_name(Y)
    if layout.structured:
        return structured_rows(Y, layout).values
    sizes = _for_these_rows(sizes or {}, layout, Y)
    if layout.levels:
        values = with_known_levels(Y, layout)
    elif isinstance(Y, Frame | Mapping) and layout.named:
        values = frame_numbers(Y, layout.columns).values
    else:
        values = read_numbers(Y, "Y", copy=False).values
    if values.shape == (layout.p,):
        values = values[None]
    values = as_matrix(values, "Y")
    if values.shape[1] != layout.p:
        raise InputError(
            f"Y has {values.shape[1]} columns, and the model was fitted to {layout.p}: "
            f"{', '.join(layout.columns)}."
        )
    require_finite(values, layout.titles, "Y", cure)
    values = with_denominators(Y, values, layout, sizes, fitted=True)[0]
    terms = [
        new_terms(getattr(layout, what), what, sizes.get(what), Y, len(values), strict)
        for what in SIDES
    ]
    if layout.panel:
        keys, names = new_keys(layout.panel, Y, sizes, len(values))
        values = np.hstack([values, keys])
        rows = Sample(values, layout, subjects=names)
        for term, own in zip(terms_of(layout.covariates)[1:], terms[1].T, strict=True):
            own[:] = within_subjects(own, rows, f"Covariate {term!r}", layout.is_chain)
    elif any(sizes.get(what) is not None for what in KEYS):
        raise InputError("The model was fitted without subjects. Leave subject and time out.")
    values = np.hstack([values, *terms]) if layout.regressors else values
    family.support.check_values(values, layout, "Y")
    return values


def blank_rows(n: int, layout: Layout, given: Mapping[str, Sizes]) -> np.ndarray | None:
    """The design of n rows that are to be drawn, unless the typical one will do."""
    if all(spec is None for spec in given.values()) and not layout.panel:
        return None
    given = _for_these_rows(given, layout, None)
    rows, sizes = layout.typical_rows(n).copy(), {role: given.get(role) for role in ROLES}
    if any(spec is not None for spec in sizes.values()):
        rows[:, : layout.p + len(layout.denominators)] = sized_rows(n, layout, sizes)
    if layout.panel:
        rows[:, layout.panel_places] = new_keys(layout.panel, None, given, n)[0]
    wanted = (what for what in SIDES if given.get(what) is not None)
    terms = {what: new_terms(getattr(layout, what), what, given[what], None, n) for what in wanted}
    return _with_terms(rows, layout, terms)


def regressor_rows(layout: Layout, Y: TableLike | None, given: Mapping[str, object]) -> np.ndarray:
    """Typical rows with the regressors that are given, or that Y names. An array is predictors."""
    Y = None if Y is None else by_name(Y)
    if Y is not None and not isinstance(Y, Frame | Mapping) and given["predictors"] is None:
        given = {**given, "predictors": Y}
    given = _for_these_rows(given, layout, Y)
    wanted = (what for what, own in given.items() if getattr(layout, what) or own is not None)
    terms = {what: new_terms(getattr(layout, what), what, given[what], Y, None) for what in wanted}
    return _with_terms(layout.typical_rows(max(map(len, terms.values()))), layout, terms)


def _with_terms(rows: np.ndarray, layout: Layout, terms: Mapping[str, np.ndarray]) -> np.ndarray:
    """A copy, with the terms of its predictors or its covariates replaced."""
    rows = rows.copy()
    for what, own in terms.items():
        if len(own) not in (1, len(rows)):
            raise InputError(f"{what} must have one entry, or one for each of {len(rows)} rows.")
        rows[:, layout.term_places(what)] = own
    return rows


def checked_priors(priors: ArrayLike, Y: TableLike, n: int, g: int) -> np.ndarray:
    if np.shape(priors)[:1] != (g,) or np.ndim(priors) > 1:  # or else they are the components'
        priors = matched(priors, row_names_of(Y), "priors")
    shares = np.asarray(as_floats(priors, "priors")[0], float)
    for_components = shares.shape == (g,) and (n != 2 or np.isclose(shares.sum(), 1))
    if g == 2 and shares.shape in ((n,), ()) and not for_components:
        shares = np.stack([shares, 1 - shares], axis=-1)
    if shares.shape not in ((g,), (n, g)):
        raise InputError(f"priors must have shape ({g},) or ({n}, {g}), not {shares.shape}.")
    shares = np.broadcast_to(shares, (n, g))
    bad = np.flatnonzero(~((shares >= 0).all(1) & (np.abs(shares.sum(1) - 1) < 1e-6)))
    if bad.size:
        raise InputError(
            f"The priors for row {bad[0]} are {shares[bad[0]].tolist()}. "
            "They must be probabilities that sum to 1."
        )
    return shares


def checked_mixture(
    family: Family, params: Params, what: str, g: int, noise: bool = False
) -> Mixture:
    """Valid parameters as float64. With one column, the means may be a plain vector."""
    shape, derived = (
        (g, *family.by_column(np.zeros((1, family.width))).shape[1:]),
        params[1] is None,
    )
    given_means = np.full(shape, np.nan) if derived else params[1]
    shares, means = (
        np.array(as_floats(field, what)[0], float) for field in (params[0], given_means)
    )
    rest = params[2] if params[2] is None else as_floats(params[2], what)[0]
    if family.p == 1 and means.size == np.prod(shape):
        means = np.reshape(means, shape)
    if (shares.shape, means.shape) != ((g,), shape):
        raise InputError(
            f"The proportions and means of {what} must have shapes {(g,)} and {shape}, not "
            f"{shares.shape} and {means.shape}."
        )
    if not (np.isfinite(shares).all() and (derived or np.isfinite(means).all())):
        raise InputError(f"{what} holds NaN or infinity. Give finite parameters.")
    total = min(shares.sum(), 1) if noise else 1  # the noise has the rest
    if (shares <= 0).any() or abs(shares.sum() - total) > 1e-6:
        raise InputError(f"The proportions of {what} must be positive and sum to 1: {shares}.")
    given = params._replace(proportions=shares, means=means.reshape(g, -1), covariances=rest)
    read = family.table.read(given, what)
    if derived and not {"parameters", "slopes", "probabilities"} & params._asdict().keys():
        raise InputError(f"{what} has only proportions. Give the components' parameters too.")
    groups = tuple(own.completed(values) for own, values in family.each(read.components))
    return read._replace(components=family.membership.with_noise(groups, groups))


def normal_population(params: object, what: str) -> tuple[Family, Mixture]:
    """Known normal populations, of whatever size the caller's arrays have."""
    if not isinstance(params, Params):
        raise InputError(f"{what} must be a jm.Params, not {type(params).__name__}.")
    if params[2] is None or isinstance(params, MoreParams):
        raise InputError(f"{what} must be of normal components without noise. Fit those.")
    shares, means = (as_floats(field, what)[0] for field in params[:2])
    family = normal_family(max(means.shape[1:][-1:], default=1))
    return family, checked_mixture(family, params, what, shares.size)
