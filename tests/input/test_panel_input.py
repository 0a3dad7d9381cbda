"""Subjects, times and waves as people give them, and what is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panel_cases import CHAIN, TRAJECTORY, fitted, rows_and_options, table

import jaxmix as jm
from jaxmix._input.per_row.waves import clock_of, waves_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
ROWS = table()[["id", "t", "y"]].sort_values(["id", "t"], ignore_index=True)
VARYING = np.arange(len(ROWS)) + 1.0


@pytest.mark.parametrize(
    ("times", "waves"),
    [
        ([[1, 2, 5], [2, 4, 5]], [0, 1, 4, 1, 3, 4]),  # nobody was seen at 3, which is still a step
        ([[0, 31, 59], [0, 59, 90]], [0, 1, 2, 0, 2, 3]),  # calendar months, in days
        ([[3, 15, 27], [7, 19, 43]], [0, 1, 2, 0, 1, 3]),  # yearly, in different months
        (
            [[0, 1, 2.6], [0, 1, 2.6], [0, 2.6, 9]],
            [0, 1, 2, 0, 1, 2, 0, 2, 3],
        ),  # uneven, but shared
        ([[0, 1.3, 4.4], [0.2, 2.3, 3.1]], [0, 1, 2, 0, 1, 2]),  # each subject's own
        ([[0, 210, 395], [5, 6, 340]], [0, 1, 2, 0, 1, 2]),  # whole days are no waves
    ],
)
@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1.7e9, 86400), (-3, 0.1)])
def test_times_become_waves(times, waves, origin, unit):
    subjects, times = np.arange(len(times)).repeat(3), origin + unit * np.ravel(times)
    assert_array_equal(waves_of(clock_of(subjects, times, False), subjects, times), waves)


def test_dates_levels_arrays_and_polars_give_the_same_chain():
    fit, (rows, options) = fitted("chain"), rows_and_options("chain")
    dates = pd.to_datetime(
        rows.t.map(["2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30"].__getitem__)
    )
    seasons = pd.Categorical.from_codes(
        rows.t, ["spring", "summer", "autumn", "winter"], ordered=True
    )
    tables = [
        rows.assign(t=own) for own in (dates, dates.dt.date, dates.dt.tz_localize("UTC"), seasons)
    ]
    others = [jm.fit(own, 2, **options) for own in (*tables, pl.from_pandas(tables[0]))]
    others.append(
        jm.fit(
            rows.state_y.to_numpy(),
            2,
            subject=list(rows.id),
            time=rows.t.to_numpy(),
            transitions=True,
        )
    )
    assert_allclose([each.log_likelihood for each in others], fit.log_likelihood, atol=1e-6)
    assert_allclose(others[0].predict_proba(tables[0]), fit.posterior, atol=1e-6)
    with pytest.raises(jm.InputError, match="Give subject= for these rows"):
        others[-1].predict(rows.state_y)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (
            pd.concat([ROWS, ROWS[7:8]]),
            CHAIN,
            f"Subject '{ROWS.id[7]}' appears twice at one time, at rows 7",
        ),
        (
            ROWS.assign(id=ROWS.id.mask(ROWS.index == 9)),
            CHAIN,
            f"missing, after subject '{ROWS.id[8]}', at row 9",
        ),
        (ROWS.assign(t=ROWS.t.mask(ROWS.index == 9)), CHAIN, f"Subject '{ROWS.id[9]}' has no time"),
        (
            ROWS.assign(t="w" + ROWS.t.astype(str)),
            CHAIN,
            "Give numbers, dates, or an ordered category",
        ),
        (
            ROWS,
            TRAJECTORY | {"sample_weight": VARYING},
            "sample_weight varies within subject 's000'",
        ),
        (
            ROWS,
            TRAJECTORY | {"covariates": {"z": VARYING}},
            "Covariate 'z' varies within subject 's000'",
        ),
        (
            ROWS,
            TRAJECTORY | {"known_labels": VARYING % 2},
            "known_labels varies within subject 's000'",
        ),
        (ROWS, CHAIN | {"survey": jm.Survey(VARYING)}, "weight varies within subject 's000'"),
        (
            ROWS,
            CHAIN | {"survey": jm.Survey(psu=VARYING // 2)},
            "primary unit varies within subject",
        ),
        (ROWS[["y"]], {"transitions": True}, "Give subject= too"),
        (ROWS, CHAIN | {"subject": [1, 2]}, "which is not a number|an entry for each"),
        (ROWS, CHAIN | {"transitions": "free"}, "True, False or 'varying'"),
        (ROWS, CHAIN | {"random": True}, "both random effects and transitions"),
        (ROWS, CHAIN | {"method": "cem"}, "fitted by EM"),
        (ROWS, CHAIN | {"noise": True}, "ordinary rows"),
        (ROWS, TRAJECTORY | {"random": ["age"]}, "'age', which is no predictor"),
        (ROWS, {"subject": "id", "random": True}, "exactly one normal response"),
        (ROWS, TRAJECTORY | {"random": True, "family": "t"}, "exactly one normal response"),
        (ROWS[ROWS.t == 0], CHAIN, "not identified: no subject has two rows"),
        (ROWS[ROWS.t < 2], TRAJECTORY | {"random": ["t"]}, "a random slope three"),
        (
            ROWS.drop_duplicates("id"),
            TRAJECTORY | {"random": True},
            "A random intercept needs two waves",
        ),
        (
            ROWS[ROWS.t < 2].assign(y=ROWS.y > 3),
            CHAIN | {"family": "categorical"},
            "2 waves give only 3 free cells",
        ),
        (
            ROWS.assign(y=ROWS.y.mask(ROWS.t == 1)),
            CHAIN | {"transitions": "varying"},
            "nothing is observed at wave 1",
        ),
    ],
)
def test_what_is_refused(rows, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(rows, 2, **options)


@pytest.mark.slow
def test_two_waves_of_one_item_are_not_identified_even_with_cells_to_spare():
    rng = np.random.default_rng(0)
    first = rng.random(500) < 0.5
    states = np.c_[first, first ^ (rng.random(500) < 0.2)].ravel()
    rows = {"id": np.arange(500).repeat(2), "y": rng.binomial(4, 0.25 + 0.5 * states)}
    fit = jm.fit(rows, 2, subject="id", transitions=True, family="categorical")
    assert any("not identified" in message for message in fit.warnings)
    fit = jm.fit(rows, 2, subject="id", transitions=True, family="binomial", trials=4)
    assert not fit.warnings


@pytest.mark.slow
def test_a_covariate_that_is_recorded_once_belongs_to_all_a_subjects_rows():
    rows, options = rows_and_options("mixed")
    fit = jm.fit(rows.assign(z=rows.z.mask(rows.duplicated("id"))), 2, **options)
    assert fit.n_left_out == 0 and fit.log_likelihood == pytest.approx(
        fitted("mixed").log_likelihood
    )
    lacking = jm.fit(rows.assign(z=rows.z.mask(rows.id == "s005")), 2, **options)
    assert lacking.n_subjects == fit.n_subjects - 1 and "lack a covariate" in " ".join(
        lacking.warnings
    )


@pytest.mark.slow
def test_new_rows_beyond_the_last_matrix_are_refused():
    rows, _ = rows_and_options("varying")
    with pytest.raises(
        jm.InputError, match=r"Subject 's\d+' has a time at which the model has no wave"
    ):
        fitted("varying").predict(rows.assign(t=rows.t + 1))
