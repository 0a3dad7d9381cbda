"""Choosing among maxima."""

import numpy as np
import pandas as pd
import pytest
from conftest import unshipped
from numpy.testing import assert_allclose
from scipy.special import logsumexp, multigammaln

import jaxmix as jm
from jaxmix._arrays import stack
from jaxmix._families.normal.covariances.models import JUDGED_AS
from jaxmix._families.normal.degeneracy import evidence
from jaxmix._result.estimate import training_of
from jaxmix._search.batch import Pool, Runs, Setup
from jaxmix._search.judging import candidates

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


def chosen(fit):
    (maximum,) = (m for m in fit.maxima if m.objective == fit.objective)
    return maximum


def assert_well_chosen(fit):
    """It has the most evidence, or it is higher than the one that has, and within 1 of it."""
    best = max(fit.maxima, key=lambda maximum: maximum.evidence)
    assert chosen(fit).evidence > best.evidence - 1 and fit.objective > best.objective - 1e-6


def test_the_discount_is_the_documented_marginal_likelihood(hemophilia, monkeypatch):
    """Against the textbook formula, with the scale integrated on a grid."""
    monkeypatch.setattr(evidence, "TYPICAL_ROUNDS", 60)
    p, df, logs = 2, 5, np.linspace(-20, 12, 1281)
    scales = np.r_[1, np.exp(logs)][:, None, None]
    prior = np.r_[np.log(0.75), np.log(0.25) - logs**2 / 18 - logsumexp(-(logs**2) / 18)]

    def worth(n, covariance, typical):
        """Each scale's marginal likelihood, less the likelihood at its maximum."""
        own, joined = (np.linalg.slogdet(m)[1] for m in (typical, typical + n * covariance))
        marginal = multigammaln((df + n - 1) / 2, p) + df / 2 * own - (df + n - 1) / 2 * joined
        return marginal + n / 2 * np.linalg.slogdet(covariance)[1]

    for maximum in jm.fit(hemophilia.data, 2).maxima:
        parts = list(zip(75 * maximum.params.proportions, maximum.params.covariances, strict=True))
        typical = df * maximum.params.covariances.mean(0)
        for _ in range(200):
            inverse = 0
            for n, covariance in parts:
                chances = prior + worth(n, covariance, scales * typical)
                terms = (df + n - 1) * scales * np.linalg.inv(scales * typical + n * covariance)
                inverse += np.tensordot(np.exp(chances - logsumexp(chances)), terms, 1)
            typical = np.linalg.inv(inverse / (2 * df))
        surprise = sum(
            (
                worth(n, typical / (df - 1), typical)
                - logsumexp(prior + worth(n, own, scales * typical))
            )
            / (1 + (n / 90) ** 2)
            for n, own in parts
        )
        smallness = sum(np.log(1 + 30 / n) for n, _ in parts)
        # Laplace's method is good to a few percent.
        expected = pytest.approx(0.9 * surprise + 4 * smallness, rel=0.02)
        assert maximum.objective - maximum.evidence == expected


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"starts": 300},
        {"method": "cem"},
        {"tol": 1e-2},
        {"sample_weight": 1 + np.arange(75) % 3},
        {"known_labels": np.where(np.arange(75) % 25, -1, np.arange(75) >= 30)},
    ],
    ids=lambda options: next(iter(options), "default"),
)
def test_the_evidence_chooses_and_all_above_is_flagged(hemophilia, options):
    fit = jm.fit(hemophilia.data, 2, **options)
    assert_well_chosen(fit)
    assert all(m.spurious for m in fit.maxima if m.objective > fit.objective)
    assert min(fit.sizes) > 13 and not chosen(fit).spurious
    starts = fit.starts
    ended = sum(m.hits for m in fit.maxima)
    assert ended + starts.empty + starts.collapsed + starts.set_aside == starts.total


def test_the_summary_says_that_a_higher_maximum_was_passed_over(hemophilia):
    fit = jm.fit(hemophilia.data, 2, starts=300)
    assert "passed over as spurious, because the evidence is lower" in str(fit)
    assert "passed over" not in str(jm.fit(hemophilia.data, 2, starts=300, spurious=None))


def test_a_close_rival_with_another_partition_is_warned_of():
    """Four clusters at the corners of a square can be paired in two ways."""
    corners = np.array([[-5, -5], [-5, 5], [5, -5], [5, 5]])
    cloud = np.random.default_rng(0).normal(size=(40, 2)) + corners[np.arange(40) % 4]
    with pytest.warns(jm.FitWarning, match="rival that is nearly as good.* 50% of the rows"):
        jm.fit(np.r_[cloud, cloud[:, ::-1]], 2)


def test_with_a_common_covariance_the_highest_wins(hemophilia):
    fit = jm.fit(hemophilia.data, 2, covariance="tied")
    assert fit.objective == pytest.approx(75.03, abs=0.01)
    assert [m.evidence for m in fit.maxima] == pytest.approx([m.objective for m in fit.maxima])


@pytest.mark.slow
def test_every_model_ranks_its_maxima(hemophilia):
    for (code, _), fit in jm.select(hemophilia.data, 3, starts=60).fits.items():
        assert_well_chosen(fit)
        assert all(np.isfinite(m.evidence) for m in fit.maxima), code


@pytest.mark.slow
def test_thyroids_thin_clusters_are_real():
    table = pd.read_csv(unshipped("thyroid.csv"))
    X, classes = table.iloc[:, :-1], table.iloc[:, -1]
    for options in ({}, {"starts": 100}, {"init": classes}):
        fit = jm.fit(X, 3, **options)
        assert fit.log_likelihood == pytest.approx(-2238.39, abs=0.01) and fit.warnings == ()
    assert jm.bootstrap(fit, 200).n_spurious < 10
    assert jm.fit(X, 3, starts=200, spurious=jm.SpuriousRule()).log_likelihood < -2300


@pytest.mark.parametrize("uneven", [False, True])
def test_the_scale_of_the_weights_does_not_choose(hemophilia, uneven):
    weights = np.random.default_rng(0).lognormal(0, 0.3 * uneven, 75)
    plain = jm.fit(hemophilia.data, 2, sample_weight=weights)
    assert_well_chosen(plain)
    assert min(plain.sizes) > 13 and not any("weights" in w for w in plain.warnings)
    for factor in (1 / weights.sum(), 1e-9, 1000):
        scaled = jm.fit(hemophilia.data, 2, sample_weight=weights * factor)
        assert_allclose(scaled.means, plain.means, atol=1e-4)
        whole = factor == 1000 and not uneven
        assert any("BIC" in warning for warning in scaled.warnings) != whole


def test_whole_weights_and_copies_have_the_same_evidence(hemophilia):
    for counts in (1 + np.arange(75) % 2, np.full(75, 2)):
        weighted = jm.fit(hemophilia.data, 2, sample_weight=counts)
        copied = jm.fit(np.repeat(hemophilia.data, counts, 0), 2)
        assert chosen(weighted).evidence == pytest.approx(chosen(copied).evidence, abs=1e-3)
        assert weighted.bic == pytest.approx(copied.bic)


@pytest.mark.slow
def test_ranking_misses_fewer_small_samples_than_a_veto(hemophilia_fit):
    samples = [hemophilia_fit.sample(75, seed, return_labels=True) for seed in range(40)]
    datasets = [X for X, _ in samples]

    def errors(**options):
        fits = jm.fit_many(datasets, 2, **options)
        return np.array(
            [jm.apparent_error(fit, labels) for fit, (_, labels) in zip(fits, samples, strict=True)]
        )

    best = errors(init=hemophilia_fit.params)
    ranked, vetoed = errors(), errors(starts=200, spurious=jm.SpuriousRule())
    assert (ranked > best + 0.03).sum() < (vetoed > best + 0.03).sum()
    assert ranked.mean() < best.mean() + 0.02


def test_a_near_tie_goes_to_the_higher_maximum():
    """This sound maximum differs by two rows from one with slightly more evidence."""
    fit = jm.fit(jm.datasets.airquality().data, 2)
    assert fit.log_likelihood == pytest.approx(-2273.515, abs=2e-3)
    assert 0 <= max(m.evidence for m in fit.maxima) - chosen(fit).evidence < 1


@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_one_maximum_has_one_evidence_however_it_was_reached(covariance):
    rng, classes = np.random.default_rng(0), np.arange(150) % 3
    for _ in range(3):
        X = rng.binomial(3, rng.choice([0, 0.1, 0.6], (3, 4))[classes]) + np.eye(150, 4)
        X[:, 0] += 6 * classes
        fit = jm.fit(X, 3, covariance=covariance, init=classes)
        again = jm.fit(X, 3, covariance=covariance, init=fit.params)
        turned = jm.fit(X[::-1, ::-1], 3, covariance=covariance, init=2 - classes[::-1])
        for other in (again, turned):
            assert chosen(other).evidence == pytest.approx(chosen(fit).evidence, abs=0.01)


@pytest.mark.parametrize(("code", "freer"), JUDGED_AS.items())
def test_models_that_are_judged_together_have_one_discount(iris_fit, code, freer):
    problem = training_of(iris_fit).problem
    mixture, setup = (
        problem.to_working(training_of(iris_fit).mixture),
        Setup(problem.options, problem.layout),
    )
    figures = np.zeros((3, 1))
    runs = Runs.of(stack([mixture]), mixture.proportions[None], *figures)
    fits = candidates(Pool.for_judging(problem), runs, np.zeros(1, int), np.ones(1, bool))
    own, other = (
        setup.changed(covariance=each).family.degeneracy.discount(fits, np.array(False))
        for each in (code, freer)
    )
    assert own > 0 and own == pytest.approx(other)
