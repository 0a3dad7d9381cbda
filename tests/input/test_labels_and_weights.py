import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmix as jm


@pytest.fixture(scope="module")
def some_known(hemophilia):
    """Every third normal woman and a few carriers: shares unlike the sample's."""
    known = np.full(75, -1)
    rows = np.r_[0:30:3, 40:44]
    known[rows] = hemophilia.target[rows]
    return known


@pytest.mark.parametrize("sampling", ["mixture", "separate"])
def test_partly_classified_fits_maximise_the_papers_likelihood(hemophilia, some_known, sampling):
    X, separate, known = hemophilia.data, sampling == "separate", some_known >= 0
    fit = jm.fit(X, 2, known_labels=some_known, sampling=sampling, tol=1e-14)

    def likelihood(vector):
        return oracle.partly_classified_log_likelihood(
            oracle.from_vector(vector, (2, 2)), X, some_known, separate
        )

    point, steps = oracle.to_vector(fit.params), np.r_[np.full(5, 1e-4), np.full(6, 1e-6)]
    assert fit.log_likelihood == pytest.approx(likelihood(point), abs=1e-9)
    assert all(
        likelihood(point + move) < fit.log_likelihood
        for move in np.r_[np.diag(steps), -np.diag(steps)]
    )
    assert_allclose(
        fit.proportions, fit.posterior[~known if separate else slice(None)].mean(0), atol=1e-6
    )
    assert_array_equal(fit.labels[known], some_known[known])
    hessian = oracle.finite_difference_hessian(likelihood, point, steps)
    assert_allclose(jm.information(fit).covariance, np.linalg.inv(-hessian), rtol=2e-3, atol=1e-9)

    hard = jm.fit(X, 2, known_labels=some_known, sampling=sampling, method="cem")
    assert_array_equal(hard.labels[known], some_known[known])
    assert_allclose(hard.means, oracle.m_step(np.eye(2)[hard.labels], X)[1])
    assert_allclose(hard.proportions[1], hard.labels[~known if separate else slice(None)].mean())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parametric", "nonparametric", "weighted"])
def test_resampling_respects_the_sampling_scheme(hemophilia, kind):
    fits = {
        s: jm.fit(hemophilia.data, 2, known_labels=hemophilia.target, sampling=s)
        for s in ("mixture", "separate")
    }
    spread = {s: jm.bootstrap(fit, 1500, kind=kind).standard_errors for s, fit in fits.items()}
    assert spread["mixture"].proportions[0] == pytest.approx(np.sqrt(0.4 * 0.6 / 75), rel=0.08)
    assert spread["separate"].proportions[0] < 1e-12
    assert_allclose(spread["separate"].means, jm.standard_errors(fits["separate"]).means, rtol=0.08)
    assert (fits["mixture"].n_parameters, fits["separate"].n_parameters) == (11, 10)


def test_with_every_row_classified_it_is_the_standard_approach(hemophilia):
    names = np.array(hemophilia.classes)[hemophilia.target]
    fit = jm.fit(hemophilia.data, 2, known_labels=names)
    assert fit.classes == ("normal", "carrier")
    for actual, expected in zip(
        fit.params, oracle.m_step(np.eye(2)[hemophilia.target], hemophilia.data), strict=True
    ):
        assert_allclose(actual, expected, rtol=1e-10)


def test_labels_in_every_form(hemophilia, some_known):
    expected = jm.fit(hemophilia.data, 2, known_labels=some_known).means
    text = [["normal", "carrier", None][code] for code in some_known]
    floats = np.where(some_known < 0, np.nan, some_known + 1)
    for labels in (
        text,
        pd.Series(text),
        floats,
        pd.Series(floats).astype("Int64"),
        [t or -1 for t in text],
    ):
        assert_allclose(jm.fit(hemophilia.data, 2, known_labels=labels).means, expected)
    reordered = pd.Categorical(text, ["carrier", "normal"])
    assert_allclose(
        jm.fit(hemophilia.data, 2, known_labels=reordered).means, expected[::-1], atol=1e-5
    )


@pytest.mark.slow
def test_whole_weights_equal_repeated_rows_and_zeros_equal_absence():
    _, X, _ = oracle.random_problem(0, gap=2.5)
    counts = np.random.default_rng(0).integers(0, 3, 75)
    X[counts == 0] = 1e12
    weighted = jm.fit(X, 2, sample_weight=counts, tol=1e-14)
    repeated = jm.fit(np.repeat(X, counts, axis=0), 2, tol=1e-14)
    assert (weighted.bic, weighted.icl) == pytest.approx((repeated.bic, repeated.icl))
    assert_array_equal(weighted.sizes, repeated.sizes)
    assert weighted.labels.shape == (75,)
    for measure in (
        lambda fit: fit.params,
        lambda fit: jm.allocation_rates(fit),
        lambda fit: jm.standard_errors(fit, "sandwich"),
        lambda fit: jm.jackknife(fit).standard_errors,
        lambda fit: jm.bootstrap(fit, 40).standard_errors,
        lambda fit: jm.bootstrap(fit, 40, kind="nonparametric").allocation.bias,
        lambda fit: jm.bootstrap(fit, 40, kind="weighted").standard_errors,
    ):
        for one, other in zip(measure(weighted), measure(repeated), strict=True):
            assert_allclose(one, other, rtol=1e-4, atol=1e-7)


def test_fractional_weights_fit_but_are_not_resampled_as_rows(hemophilia, hemophilia_fit):
    fit = jm.fit(hemophilia.data, 2, init=hemophilia.target, sample_weight=np.full(75, 0.9))
    assert fit.log_likelihood == pytest.approx(0.9 * hemophilia_fit.log_likelihood)
    assert jm.bootstrap(fit, 20).n_replicates == 20
    with pytest.raises(jm.InputError, match="whole numbers"):
        jm.bootstrap(fit, kind="nonparametric")
