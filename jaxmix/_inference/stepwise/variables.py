"""Read the covariates or the outcomes of a stepwise analysis, for the rows that the fit counted."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import numpy as np

from ..._errors import InputError
from ..._families import KINDS
from ..._input.arrays import as_floats
from ..._input.per_row.matching import matched
from ..._input.per_row.regressors import (
    References,
    is_text,
    own_columns,
    require_design,
    with_regressors,
)
from ..._input.problem import Problem
from ..._input.samples import read_sample
from ..._input.tables import FamilyChoice, families_by_column
from ..._records.layout import Layout
from ..._records.measures import Measures
from ..._records.options import GIVEN, Options
from ..._records.sample import Sample
from ..._validation import one_of

OUTCOME_FAMILIES = ("normal", "poisson", "categorical")
TOL = 1e-14


def last_problem(sample: Sample, g: int) -> Problem:
    """The model of one outcome; or if the sample has covariates, that of the logit."""
    kind = sample.layout.kinds[0]
    options = Options(
        g,
        kind.name,
        "VVI" if kind.correlated else kind.name,
        "free" if sample.layout.covariates else "equal",
        init=GIVEN,
        tol=TOL,
        spurious=None,
        floored=kind.correlated,
    )
    return Problem(sample, options, Measures(sample.counted))


def read_covariates(rows: Sample, given: object, reference: References, what: str) -> Sample:
    """The terms follow one category with one level, which says nothing of the clusters."""
    layout = Layout(("cluster",), True, kinds=(KINDS["categorical"],), levels=((0,),))
    blank = Sample(np.zeros((len(rows), 1)), layout, rows.weights, survey=rows.survey)
    own = {"covariates": matched(given, rows.row_names, what)}
    sample = with_regressors(blank, None, own, reference).take(np.flatnonzero(rows.row_weights))
    require_design(Measures(sample.counted))
    return sample


def _usual_family(column: object, title: str) -> str:
    """A normal component could collapse on either of two values."""
    if is_text(column, title):
        return "categorical"
    values = as_floats(column, title)[0].astype(float)
    return "categorical" if len(np.unique(values[~np.isnan(values)])) == 2 else "normal"


def read_outcomes(
    rows: Sample, given: object, family: "FamilyChoice | None", adjusters: Sample | None
) -> Iterator[Sample]:
    """Each alone. A row that lacks it, or anything that it is adjusted for, has no weight."""
    given, counted = matched(given, rows.row_names, "outcomes"), np.flatnonzero(rows.row_weights)
    columns, names = own_columns(given, None, "outcomes", len(rows))
    names = names or [f"y{j}" for j in range(len(columns))]
    usual = [
        _usual_family(column, f"Outcome {name!r}")
        for column, name in zip(columns, names, strict=True)
    ]
    chosen = (
        usual if family is None else families_by_column(family, Layout(tuple(names), True), usual)
    )
    for name, column, own in zip(names, columns, chosen, strict=True):
        whole = read_sample({name: column}, one_of("outcome family", own, OUTCOME_FAMILIES))  # type: ignore[dict-item]
        layout = replace(whole.layout, missing=())
        sample = replace(whole, layout=layout, survey=rows.survey).take(counted)
        weights = (adjusters or rows.counted).row_weights * ~np.isnan(sample.values[:, 0])
        sample = replace(sample, weights=weights)
        if len(np.unique(sample.counted.values)) < 2:
            raise InputError(
                f"Outcome {name!r} is empty or constant in the fitted rows. Leave it out."
            )
        problem = last_problem(sample, 2)
        problem.family.support.check_values(whole.values, layout, "outcomes")
        problem.family.support.check_sample(problem.measures, problem.options)
        yield sample


def points_of(outcome: Sample) -> Annotated[np.ndarray, "m n"]:
    """The outcome's values, or an indicator for each of its levels."""
    return last_problem(outcome, 1).family.points(outcome.values.T)


def terms_in(covariates: Sample | None, n: int) -> Annotated[np.ndarray, "k n"]:
    return np.empty((0, n)) if covariates is None else covariates.values[:, 1:].T


def standardised(
    values: Annotated[np.ndarray, "k n"], weights: np.ndarray
) -> tuple[np.ndarray, Annotated[np.ndarray, "k"], Annotated[np.ndarray, "k"]]:
    """The values in SDs from their means, and zero in rows without weight; the means; the SDs."""
    shares = weights / weights.sum()
    means = np.where(weights > 0, values, 0) @ shares
    offsets = np.where(weights > 0, values - means[:, None], 0)
    sds = np.sqrt(offsets**2 @ shares)
    sds[sds == 0] = 1
    return offsets / sds[:, None], means, sds
