"""The design of a sample survey: its weights, primary units and strata."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import first_true
from ..._errors import InputError, row_error
from ..._records.sample import Sample, SurveyUnits
from ..arrays import TableLike, as_floats, column_or_entries
from .labels import read_levels
from .subjects import Column, within_subjects


@dataclass(frozen=True, eq=False)
class Survey:
    """How the rows were sampled. Each is the name of a column, or has an entry for each row.

    Args:
        weights: Sampling weights, on any scale. A zero leaves a row out, and its unit in.
        psu: The primary sampling unit, within its stratum. By default each row is one, or
            each of a panel's subjects.
        strata: By default there is one. Units are taken to be drawn with replacement.
    """

    weights: Column = None
    psu: Column = None
    strata: Column = None


Survey.__module__ = "jaxmix"


def survey_columns(survey: object) -> list[str]:
    if not isinstance(survey, Survey | None):
        raise InputError(f"survey must be a jm.Survey, not a {type(survey).__name__}.")
    return [each for each in vars(survey or Survey()).values() if isinstance(each, str)]


def _checked(values: np.ndarray, n: int, what: str) -> np.ndarray:
    if values.shape != (n,):
        raise InputError(f"{what} must have one entry for each of {n} rows, not {values.shape}.")
    if (row := first_true(~(np.isfinite(values) & (values >= 0)))) is not None:
        raise row_error(
            f"{what} is {'missing' if np.isnan(values[row]) else format(values[row], 'g')}",
            row,
            "Every row needs one, and a weight must be finite and not negative: correct it, or "
            "leave the row out.",
        )
    return values


def _codes(raw: object, n: int, what: str) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    numbers, names = read_levels(raw, what)
    return _checked(numbers, n, what).astype(np.int64), names


def surveyed(sample: Sample, survey: Survey, X: TableLike | None = None) -> Sample:
    """Add the survey's units, and weights whose mean is 1 over the rows or subjects with any."""
    n, what = len(sample), "The survey's {}".format
    weights, psu, strata = (
        column_or_entries(X, own, what(name)) for name, own in vars(survey).items()
    )
    given = (
        np.ones(n) if weights is None else np.array(as_floats(weights, what("weight"))[0], float)
    )
    given = within_subjects(_checked(given, n, what("weight")), sample, what("weight"))
    given = given * sample.row_weights
    if not given.any():
        raise InputError("Every survey weight is zero. Give some rows a positive weight.")
    layers, names = (np.zeros(n, int), ()) if strata is None else _codes(strata, n, what("stratum"))
    within = sample.grouping.number if sample.layout.panel else np.arange(n)
    within = within if psu is None else _codes(psu, n, what("primary unit"))[0]
    for name, codes in {"stratum": layers, "primary unit": within}.items():
        within_subjects(1.0 * codes, sample, what(name))
    keys, units = np.unique(np.c_[layers, within], axis=0, return_inverse=True)
    present, numbers, counts = np.unique(keys[:, 0], return_inverse=True, return_counts=True)
    if (lone := first_true(counts == 1)) is not None:
        where = f"Stratum {names[present[lone]]!r}" if names else "The survey"
        cure = "Merge it with a like stratum" if names else "Check psu, or leave it out"
        raise InputError(f"{where} has only one primary unit, so it shows no variance. {cure}.")
    given = given / given.max()
    once = replace(sample, weights=given).unit_weights
    scaled = given * (np.count_nonzero(once) / once.sum())
    return replace(sample, weights=scaled, survey=SurveyUnits(units.ravel(), numbers))
