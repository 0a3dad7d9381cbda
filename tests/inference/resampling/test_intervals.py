import pickle

import jax
import numpy as np
import oracle
import pytest
from family_cases import CLASSES as ODD
from family_cases import case
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.special import expit, logit

import jaxmix as jm
from jaxmix._fitting.refits import setup_near
from jaxmix._inference.resampling.replicates import refit_resamples
from jaxmix._inference.resampling.resamples import resampler
from jaxmix._inference.resampling.studentising import hessian_errors
from jaxmix._result.estimate import training_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
_, X, CLASSES = oracle.random_problem(0, gap=3.5)
SOME = np.where(np.arange(75) < 20, CLASSES, -1)
CELLS = np.stack([X, X + np.random.default_rng(0).normal(size=X.shape)], 1)
CELLS[::5, 1] = np.nan
COUNTS = np.random.default_rng(0).poisson(np.array([[2, 9], [8, 3]])[CLASSES])


def test_one_normal_gets_students_interval():
    x = X[:12, 0]
    low, high = jm.intervals(jm.fit(x, 1), 0.9, 20_000)
    half = stats.t.ppf(0.95, 11) * stats.sem(x)
    assert_allclose([x.mean() - low.means[0, 0], high.means[0, 0] - x.mean()], half, rtol=0.02)
    assert low.proportions == high.proportions == 1
    # The ratio of the variances is a chi-squared, and the interval holds 90% of that.
    ends = 12 * x.var() / np.ravel([high.covariances, low.covariances])
    assert np.diff(stats.chi2.cdf(ends, 11)) == pytest.approx(0.9, abs=0.025)


def test_the_ends_follow_from_separate_fits_of_each_resample(hemophilia, hemophilia_fit):
    fit, training = hemophilia_fit, training_of(hemophilia_fit)
    pool = resampler(fit, setup_near(training), "parametric", 3).draw(np.arange(39))[0]
    samples = np.asarray(pool.owned.values)[:39, :, :75].mT * hemophilia.data.std(0)
    samples += hemophilia.data.mean(0)
    starts = jm.bootstrap(fit, 39, seed=3).replicates
    refits = [
        jm.fit(Y, 2, init=jm.Params(*start)) for Y, *start in zip(samples, *starts, strict=True)
    ]
    found = jm.intervals(fit, 0.9, 39, seed=3, starts=1)
    assert found.n_failed == found.n_indefinite == 0
    for field, at, forward, back, slope in (
        (0, 0, logit, expit, lambda x: 1 / x / (1 - x)),
        (1, (1, 0), float, float, lambda x: 1),
        (2, (0, 1, 1), np.log, np.exp, lambda x: 1 / x),
        (2, (1, 0, 1), float, float, lambda x: 1),
    ):
        (value, error), *others = (
            (each.params[field][at], jm.standard_errors(each)[field][at]) for each in (fit, *refits)
        )
        t = sorted(abs(forward(v) - forward(value)) / (e * slope(v)) for v, e in others)[35]
        t = max(t, sorted(abs(v - value) / error for v, _ in others)[35])
        expected = [back(forward(value) + sign * t * error * slope(value)) for sign in (-1, 1)]
        assert_allclose([end[field][at] for end in found], expected, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: jm.fit(X, 2, init=CLASSES, covariance="VEV", prior=True, tol=1e-14),
        lambda: jm.fit(X, 2, init=CLASSES, covariance="EVI", proportions="equal", tol=1e-14),
        lambda: jm.fit(X, 2, init=CLASSES, known_labels=SOME, sampling="separate", tol=1e-14),
        lambda: jm.fit_three_way(CELLS, 2, init=CLASSES, covariance="tied", tol=1e-14),
        lambda: jm.fit(COUNTS, 2, init=CLASSES, family="poisson"),
    ],
    ids=["prior", "equal", "labels", "three-way", "poisson"],
)
def test_a_replicate_of_the_sample_itself_has_the_fits_errors(make):
    """The two come by different routes: summed before differentiating, and after."""
    fit = make()
    training = training_of(fit)
    refit = refit_resamples(fit, "jackknife", np.array([-1]), measure=hessian_errors(training))
    errors = training.family.table.to_params(jax.tree.map(lambda leaf: leaf[0], refit.measured))
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-4, 1e-9), errors, jm.standard_errors(fit))


def test_weights_are_repeated_rows_and_units_do_not_matter():
    counts = np.tile([0, 2, 1], 25)
    weighted = jm.intervals(jm.fit(X, 2, sample_weight=counts, init=CLASSES, tol=1e-14), 0.8, 99)
    scale = np.array([1e-6, 1e4])
    rows, classes = np.repeat(X, counts, 0) * scale, np.repeat(CLASSES, counts)
    repeated = jm.intervals(jm.fit(rows, 2, init=classes, tol=1e-14), 0.8, 99)
    for one, other in zip(weighted, repeated, strict=True):
        for a, b, unit in zip(one, other, (1, scale, np.outer(scale, scale)), strict=True):
            assert_allclose(a, b / unit, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parametric", "nonparametric", "weighted"])
def test_every_end_is_legal_and_the_result_describes_itself(kind, hemophilia_fit):
    low, high = found = jm.intervals(hemophilia_fit, 0.999, 1000, kind)
    assert (low.proportions > 0).all() and (high.proportions < 1).all()
    assert (np.diagonal(low.covariances, 0, 1, 2) > 0).all()
    for below, value, above in zip(low, hemophilia_fit.params, high, strict=True):
        assert (below < value).all() and (value < above).all()
    assert "99.9% intervals" in str(found) and f"1,000 {kind} replicates" in repr(found)
    assert_array_equal(found.to_frame().high[:2], high.proportions)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


@pytest.mark.slow
def test_replicates_without_a_hessian_are_counted_and_kept():
    strayed = np.r_[X[:74], [[0, 9999]]]
    fit = jm.fit(strayed, 3)
    with pytest.warns(jm.FitWarning, match="no positive definite Hessian"):
        low, high = found = jm.intervals(fit, replicates=300)
    # So many resamples lack the stray row, and with it its component.
    assert found.n_failed == 0 and found.n_indefinite / 300 == pytest.approx(np.exp(-1), abs=0.1)
    assert all(np.isfinite(field).all() for end in found for field in end)
    widths = np.delete((high.means - low.means) / jm.standard_errors(fit).means, fit.labels[74], 0)
    assert_allclose(widths, 4.1, rtol=0.2)


def test_what_cannot_be_done_is_explained(hemophilia, hemophilia_fit):
    with pytest.warns(jm.FitWarning, match=r"too few.*at least 19"):
        jm.intervals(hemophilia_fit, replicates=10)
    for bad in ({"level": 95}, {"replicates": 1}, {"kind": "wild"}, {"seed": -1}):
        with pytest.raises(jm.InputError, match=next(iter(bad))):
            jm.intervals(hemophilia_fit, **bad)
    with pytest.raises(jm.InputError, match=r"CEM.*jm.bootstrap"):
        jm.intervals(jm.fit(hemophilia.data, 2, method="cem", init=hemophilia.target))
    twins = jm.Params([0.5, 0.5], [X.mean(0)] * 2, [np.cov(X.T)] * 2)
    with pytest.raises(jm.FitError, match=r"information is.*jm.bootstrap"):
        jm.intervals(jm.fit(X, 2, init=twins))


def test_replicates_search_only_where_the_clusters_overlap(hemophilia, hemophilia_fit):
    searched = jm.fit(hemophilia.data, 2)
    found = jm.intervals(searched, replicates=39)
    assert found.starts == "search" and found.n_moved > 0 and "searched for itself" in str(found)
    assert_array_equal(
        found.low.means, jm.intervals(searched, replicates=39, starts="search").low.means
    )
    apart = jm.fit(hemophilia.data + hemophilia.target[:, None], 2)
    clear, given = (jm.intervals(each, replicates=39) for each in (apart, hemophilia_fit))
    assert (clear.starts, clear.n_moved, clear.supported) == (1, 0, True)
    assert (given.starts, given.supported) == ("search", False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_where_the_search_moves_replicates_the_intervals_reach_them(seed, hemophilia):
    fit = jm.fit(hemophilia.data, 2)
    found = jm.intervals(fit, 0.9, 39, seed=seed)
    refits = jm.bootstrap(fit, 39, seed=seed, starts="search").replicates
    assert found.n_moved > 0 == found.n_failed
    for field in (1, 2):
        low, high = np.sort(refits[field], 0)[[1, -2]]
        slack = np.array([low - found.low[field], found.high[field] - high]) / (high - low)
        assert abs(slack.min()) < 1e-9, "they hold the percentile interval, and some end is its own"


def test_spurious_replicates_are_those_whose_own_fits_are_flagged(hemophilia, hemophilia_fit):
    fit, data = hemophilia_fit, hemophilia.data
    pool = resampler(fit, setup_near(training_of(fit)), "parametric", 0).draw(np.arange(300))[0]
    samples = np.asarray(pool.owned.values)[:300, :, :75].mT * data.std(0) + data.mean(0)
    flagged = [own.maxima[0].spurious for own in jm.fit_many(samples, 2, init=fit.params)]
    boot = jm.bootstrap(fit, 300)  # a collapse fails there, and is flagged in a fit of its own
    assert boot.n_spurious + boot.n_failed == sum(flagged) and boot.n_spurious > 1


def test_clusters_that_are_not_there_cannot_support_intervals():
    fit = jm.fit(np.random.default_rng(0).normal(size=(75, 2)), 2)
    with pytest.warns(jm.FitWarning, match="cannot support these intervals: BIC prefers 1 comp"):
        assert not jm.intervals(fit, replicates=39).supported


@pytest.mark.slow
@pytest.mark.parametrize("count", [0, 1, 3])
def test_a_rare_answer_gets_about_the_mid_p_interval(count):
    answers = np.c_[np.arange(75) < count, CLASSES]
    ends = jm.intervals(jm.fit(answers, 1, family="binomial"), replicates=39)

    def end(area):
        def mid_p(p):
            return stats.binom.cdf(count, 75, p) - stats.binom.pmf(count, 75, p) / 2 - area

        return optimize.brentq(mid_p, 1e-9, 0.5)

    expected = [end(0.975) if count else 0, end(0.025)]
    assert_allclose([each.means[0, 0] for each in ends], expected, rtol=0.1, atol=2e-4)


@pytest.mark.slow
def test_levels_and_rates_of_zero_get_useful_intervals_and_replicates_keep_their_hessians():
    X = case("mixed").X.copy()
    X[:, 2:] = np.where(np.isnan(X[:, 2:]), np.nan, np.c_[5 * ODD, X[:, 3].clip(max=1 + ODD)])
    X[:, :2] += 20 * ODD[:, None]
    found = jm.intervals(jm.fit(X, 2, **case("mixed").options), replicates=120)
    seen = (~np.isnan(X[ODD == 0])).sum(0)
    assert found.low.means[0, 2] == found.low.probabilities[3][0, 2] == 0 == found.n_indefinite
    assert found.high.means[0, 2] == pytest.approx(-np.log(0.05) / seen[2], rel=0.01)
    assert found.high.probabilities[3][0, 2] == pytest.approx(1 - 0.05 ** (1 / seen[3]), rel=0.01)


@pytest.mark.slow
def test_tails_and_noise_that_are_not_there_get_one_sided_intervals():
    even = np.random.default_rng(0).uniform(size=(75, 2)) + 3 * ODD[:, None]
    holed = np.where(np.isnan(case("t").X), np.nan, even)
    low, high = jm.intervals(jm.fit(holed, 2, family="t"), replicates=120)
    assert 3 < low.df[0] < 100 and high.df[0] == pytest.approx(1e6)
    low, high = jm.intervals(jm.fit(even, 2, noise=400), replicates=120)
    assert low.noise_proportion == 0
    assert high.noise_proportion == pytest.approx(1 - 0.05 ** (1 / 75), rel=0.05)
