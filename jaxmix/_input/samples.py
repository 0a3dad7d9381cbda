"""Read the rows of a sample, with their labels and weights."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._engine.distributed.processes import from_everyone
from .._errors import InputError
from .._files import Content
from .._records.layout import Missingness
from .._records.patterns import missingness_of
from .._records.sample import Sample
from .._validation import whole
from .arrays import (
    TableLike,
    as_floats,
    column_or_entries,
    container_of,
    is_sharded,
    require_finite,
    row_names_of,
)
from .named import by_name
from .per_row.denominators import ROLES, Sizes, columns_named, with_denominators
from .per_row.labels import Labels, encode_labels
from .per_row.matching import matched
from .per_row.regressors import (
    REGRESSOR_OPTIONS,
    SIDES,
    References,
    columns_among,
    is_given,
    with_regressors,
)
from .per_row.subjects import (
    KEYS,
    PANEL_OPTIONS,
    with_panel_completed,
    with_subjects,
    within_subjects,
)
from .per_row.survey import Survey, survey_columns, surveyed
from .shards import read_shard
from .tables import FamilyChoice, item_pairs, read_table

REFUSED = "use missing='fit'"
# The keywords that describe the rows and columns. All the others are options of the fit.
PER_ROW: tuple[str, ...] = (
    "known_labels",
    "sample_weight",
    *ROLES,
    *REGRESSOR_OPTIONS,
    "survey",
    "associations",
)
PER_ROW += PANEL_OPTIONS


def with_missingness(sample: Sample) -> Sample:
    """The sample with its missing cells described in its layout."""
    layout, values = sample.layout, sample.values
    parts = (
        values[:, columns] if len(columns) < layout.p else values[:, : layout.p]
        for columns in layout.groups
    )
    return replace(sample, layout=replace(layout, missing=tuple(map(missingness_of, parts))))


def read_sample(
    X: TableLike,
    family: FamilyChoice = "normal",
    sizes: Mapping[str, Sizes] | None = None,
    cure: str | None = None,
    copy: bool = True,
    set_aside: Collection[str] = (),
    associations: object = None,
) -> Sample:
    """Read the cells and their denominators. If there is a `cure`, a missing cell is refused."""
    numbers, layout = read_table(X, family, {*columns_named(sizes or {}), *set_aside}, copy)
    incomplete = require_finite(numbers.values, layout.titles, "X", cure)
    values, denominators = with_denominators(X, numbers.values, layout, sizes or {})
    layout = replace(
        layout, denominators=denominators, associations=item_pairs(associations, layout)
    )
    sample = Sample(values, layout, rounding=numbers.rounding, container=container_of(X))
    return with_missingness(sample) if incomplete else sample


def _read_sharded(
    X: Array, family: FamilyChoice, sizes: Mapping[str, Sizes], cure: str | None
) -> Sample:
    (own, shard), read = read_shard(X, "X"), list[Sample]()
    shapes = from_everyone(lambda: own.shape, "a sharded sample")
    if len(set(shapes)) > 1:
        held = ", ".join(f"{shape[0]:,} rows in process {i}" for i, shape in enumerate(shapes))
        raise InputError(
            f"The shards are of unequal shapes, with {held}. Give each process the same columns "
            f"and as many rows, such as its first {min(shapes)[0]:,}."
        )
    from_everyone(lambda: read.append(read_sample(own, family, sizes, cure, copy=False)))
    sample, layout = read[0], read[0].layout
    if layout.parameters:
        raise InputError(
            f"{layout.kinds[0].title} components need all the rows for each line search, and they "
            "are sharded. Gather them in one process, or fit a subsample."
        )
    if layout.levels or layout.denominators or layout.mixed:
        raise InputError(
            "Sharded rows must be of one family, without levels, exposures or trials. Gather them "
            "in one process: copies of a discrete row cost nothing there."
        )
    most = max(from_everyone(lambda: np.array(layout.missing[0].most if layout.missing else 0)))
    layout = replace(layout, missing=(Missingness(int(most)),) if most else ())
    return replace(sample, shard=shard, layout=layout)


def read_with_options(
    X: TableLike,
    given: Mapping[str, object],
    g: int,
    sharded: bool = False,
) -> tuple[Sample, Content]:
    """The sample as a caller's keywords describe it, and those of them that are options.

    The labels and the weights may each name a column, which is then not clustered.
    """
    X, keywords = by_name(X), dict(given)
    pairs = keywords.pop("associations", None)
    per_row = matched({what: keywords.pop(what, None) for what in PER_ROW}, row_names_of(X))
    sizes = {role: cast(Sizes, per_row[role]) for role in ROLES}
    survey = cast(Survey | None, per_row["survey"])
    regressors = {what: per_row[what] for what in REGRESSOR_OPTIONS}
    family = cast(FamilyChoice, keywords.get("family", "normal"))
    cure = REFUSED if keywords.get("missing") == "refuse" else None
    labels = cast(Labels, column_or_entries(X, per_row["known_labels"], "known_labels"))
    weights = cast(ArrayLike, column_or_entries(X, per_row["sample_weight"], "sample_weight"))
    if sharded and is_sharded(X):
        if any(map(is_given, regressors.values())):
            raise InputError(
                "Sharded rows cannot have covariates or predictors, whose line search needs all "
                "the rows. Gather them in one process."
            )
        sample = _read_sharded(X, family, sizes, cure)
        item_pairs(pairs, sample.layout)  # which refuses any, since sharded rows have no items
    else:
        named = [name for name in map(per_row.get, PER_ROW[:2]) if isinstance(name, str)]
        named += [name for name in map(per_row.get, KEYS) if isinstance(name, str)]
        named += survey_columns(survey)
        named += [name for what in SIDES for name in columns_among(regressors[what])]
        sample = read_sample(X, family, sizes, cure, set_aside=named, associations=pairs)
    keywords["family"] = sample.layout.kinds
    g = whole("The number of components", g)
    sample = annotated(with_subjects(sample, X, per_row), g, labels, weights, survey, X, regressors)
    sample = replace(sample, roles=role_names(per_row))
    return with_panel_completed(sample, per_row["random"]), keywords


def role_names(per_row: Mapping[str, object]) -> dict[str, str]:
    """The names of the columns that a saved model must find again. "" stands for bare entries."""
    given = {what: per_row[what] for what in PER_ROW[:2]}
    given |= vars(per_row["survey"]) if per_row["survey"] else {}
    names = {what: getattr(own, "name", own) for what, own in given.items() if own is not None}
    return {what: name if isinstance(name, str) else "" for what, name in names.items()}


def checked_weights(raw: ArrayLike, n: int) -> np.ndarray:
    weights = np.array(as_floats(raw, "sample_weight")[0], float)
    if weights.shape != (n,):
        raise InputError(
            f"sample_weight must have one entry for each of {n} rows, not shape {weights.shape}."
        )
    bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
    if bad.size:
        raise InputError(
            f"sample_weight is {weights[bad[0]]} at row {bad[0]}. "
            "Weights are frequencies: finite, and not negative."
        )
    if not weights.any():
        raise InputError("Every sample_weight is zero. Give some rows a positive weight.")
    return weights


def annotated(
    sample: Sample,
    g: int,
    known_labels: Labels | None,
    sample_weight: ArrayLike | None,
    survey: Survey | None = None,
    X: TableLike | None = None,
    regressors: Mapping[str, object] | None = None,
) -> Sample:
    """Add the caller's labels, weights, regressors and survey, whose columns are in `X`."""
    survey_columns(survey)
    if survey and (sample.shard or sample_weight is not None):
        raise InputError(
            "A survey cannot have sample_weight or sharded rows. Give its weights to jm.Survey, "
            "and its rows to one process."
        )
    if sample.shard and not (known_labels is None and sample_weight is None):
        raise InputError("Sharded rows cannot have known_labels or sample_weight. Leave them out.")
    if sample_weight is not None:
        weights = checked_weights(sample_weight, len(sample))
        sample = replace(sample, weights=within_subjects(weights, sample, "sample_weight"))
    if known_labels is not None:
        labels, classes = encode_labels(known_labels, len(sample), "known_labels", g)
        if sample.layout.panel and not sample.layout.is_chain:
            known = within_subjects(np.where(labels < 0, np.nan, labels), sample, "known_labels")
            labels = np.nan_to_num(known, nan=-1).astype(labels.dtype)
        if classes:
            sample = replace(sample, labels=labels, classes=classes)
    if sample.layout.missing and not sample.shard:
        # A row with nothing in it says nothing of the model, and must not count in BIC.
        told = sample.missing_by_row < sample.layout.p
        told |= False if sample.labels is None else sample.labels >= 0
        covariates = sample.layout.covariates or is_given((regressors or {}).get("covariates"))
        if sample.layout.is_chain and covariates:
            # The covariates of an empty row still bear on its subject's next state.
            told = sample.grouping.by_row(sample.grouping.totals(1.0 * told)) > 0
        sample = (
            sample
            if told.all() or not told.any()
            else replace(sample, weights=sample.row_weights * told)
        )
    if survey and regressors and any(map(is_given, regressors.values())):
        # A level that only the rows outside a subpopulation have must get no coefficient.
        sample = replace(sample, weights=1.0 * (surveyed(sample, survey, X).row_weights > 0))
    if regressors:
        sample = with_regressors(sample, X, regressors, cast(References, regressors["reference"]))
    elif terms := sample.layout.n_terms:  # the rows of a saved model, which have theirs already
        complete = ~np.isnan(sample.values[:, -terms:]).any(1)
        sample = (
            sample if complete.all() else replace(sample, weights=sample.row_weights * complete)
        )
    return surveyed(sample, survey, X) if survey else sample
