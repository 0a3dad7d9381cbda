"""Warnings are short, and point to the cure."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxmix as jm
from jaxmix._result import tails

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
CLASSES = np.arange(600) % 2


def said(*given, **options):
    return " ".join(jm.fit(*given, **options).warnings)


@pytest.mark.parametrize("seed", range(4))
def test_heavy_tails_get_a_hint_and_normal_ones_none(seed):
    rng = np.random.default_rng(seed)
    noise, centres = rng.normal(size=(600, 2)), 9.0 * CLASSES[:, None]
    heavy = centres + noise * np.sqrt(3 / rng.chisquare(3, (600, 1)))
    assert "family='t'" in said(heavy, 2)
    assert "tails" not in said(centres + noise, 2) + said(centres + noise, 3)


def test_far_rows_do_not_hide_one_another_by_widening_their_cluster():
    rng, centres = np.random.default_rng(0), 40.0 * CLASSES[:150]
    heavy, plain = (
        jm.fit_many(centres + draws, 2, init=[CLASSES[:150]] * 20)
        for draws in (rng.standard_t(2, (20, 150)), rng.normal(size=(20, 150)))
    )
    hints = [sum("family='t'" in " ".join(fit.warnings) for fit in each) for each in (heavy, plain)]
    assert hints[0] >= 15 and hints[1] == 0


def test_the_gain_from_t_is_that_of_scipys_densities():
    X = stats.multivariate_t(np.zeros(3), df=3, seed=0).rvs(400)
    squares = (X**2).sum(1)
    kept = X[squares.argsort()[: -tails.OUTLIERS]]

    def best(density):
        def loss(log_scale):
            return -density(np.zeros(3), np.exp(log_scale) * np.eye(3)).logpdf(kept).sum()

        return -optimize.minimize_scalar(loss).fun

    gain = best(partial(stats.multivariate_t, df=4)) - best(stats.multivariate_normal)
    assert tails._gain_from_t(squares[None], np.ones((1, 400)), 3) == pytest.approx(gain, abs=0.2)


@pytest.mark.parametrize("digits", [2, 4, 6])
def test_a_rounded_sum_is_called_collinear(digits):
    X = np.random.default_rng(digits).normal(size=(600, 4)) + 5 * CLASSES[:, None]
    frame = pd.DataFrame(X, columns=["a", "b", "c", "total"])
    assert "collinear" not in said(frame.round(digits), 2)
    frame["total"] = frame.a + frame.c
    try:
        message = said(frame.round(digits), 2)
    except jm.InputError as error:
        message = str(error)
    assert "collinear" in message and "'a', 'c', 'total'" in message


@pytest.mark.parametrize("title", ["q", "How often in the past four weeks have you felt " * 8])
def test_a_warning_is_short_however_many_columns_it_concerns(title):
    rng, classes = np.random.default_rng(0), np.arange(120) % 4
    X = rng.binomial(3, 0.5 * (np.arange(60) % 4 == classes[:, None]))
    frame = pd.DataFrame(X.astype(float)).add_prefix(title)
    frame.iloc[classes == 0, 31::2] = np.nan
    warnings = jm.fit(frame, 4, covariance="diag", init=classes).warnings
    assert any("lower bound" in w for w in warnings) and max(map(len, warnings)) < 500
