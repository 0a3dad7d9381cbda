"""The default search, against EM started from the known classes and against scikit-learn."""

import json

import numpy as np
import oracle
import pytest
from conftest import unshipped
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits, load_wine
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture

import jaxmix as jm
from jaxmix._app.main import main
from jaxmix._arrays import concatenate, pick, stack
from jaxmix._input.options import checked_options
from jaxmix._input.posing import pose
from jaxmix._input.samples import read_sample
from jaxmix._records.mixture import Moments
from jaxmix._search import run
from jaxmix._search.adaptive import entries, opening
from jaxmix._search.batch import Pool, Setup
from jaxmix._search.proposals import annealing, crossing, groups
from jaxmix._search.proposals.moves import Allocation, Origin
from jaxmix._search.proposals.points import points_of
from jaxmix._search.proposals.proposer import Proposer

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxmix.FitWarning"),
    pytest.mark.usefixtures("optimised"),
]


def blobs(sizes, p, spread, seed=0):
    rng, classes = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    centres = spread * rng.normal(size=(len(sizes), p))
    return centres[classes] + rng.normal(size=(len(classes), p)), classes


def height_from(classes, X, steps=30):
    start = oracle.m_step(np.eye(classes.max() + 1)[classes], X)
    return oracle.log_likelihood(oracle.em(start, X, steps), X)


def proposer_on(X, g):
    problem = pose(read_sample(X), checked_options(g))
    setup, pool = Setup(problem.options, problem.layout, bounded=True, searches=1), Pool.of(problem)
    return problem, Proposer(setup, pool, points_of(setup, pool)[0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_many_clusters_of_unequal_sizes(seed):
    X, classes = blobs([400] * 4 + [25] * 36, 3, 25, seed)
    assert jm.fit(X, 40).log_likelihood > height_from(classes, X) - 0.01


def test_clusters_strung_along_one_column_among_noise():
    classes = np.repeat(np.arange(40), 62)
    X = np.random.default_rng(0).normal(size=(len(classes), 3)) + np.outer(classes, [0, 7, 0])
    assert jm.fit(X, 40).log_likelihood > height_from(classes, X) - 0.01


def test_moves_alone_mend_a_start_with_many_faults():
    X, classes = blobs([400] * 4 + [25] * 36, 3, 25)
    # The four large clusters are each cut in four, and twelve pairs of small ones are joined.
    faulty = np.where(
        classes < 4,
        4 * classes + np.arange(len(X)) % 4,
        np.where(classes < 16, classes + 12, classes),
    )
    problem, proposer = proposer_on(X, 40)
    start = problem.to_working(
        problem.family.from_moments(Moments(*oracle.m_step(np.eye(40)[faulty], X)))
    )
    starts, errors = stack([start]), []
    for turn in range(7):
        source = np.zeros(len(starts.proportions), int)
        runs = entries.race(proposer.setup, proposer.pool, starts, source, 100, -np.inf)
        leader = pick(runs.mixture, [np.where(runs.succeeded, runs.objective, -np.inf).argmax()])
        params = problem.family.table.to_params(problem.to_user(pick(leader, 0)))
        errors.append(jm.apparent_error(oracle.posterior(params, X).argmax(1), classes))
        numbers = 4 * turn + np.arange(4)
        nearby = proposer.near(0 * numbers, np.zeros((4, 2), int), numbers, numbers)
        starts = concatenate([leader, proposer.starts(nearby, leader)])
    assert errors[0] > 0.1 and errors[-1] < 0.01


@pytest.mark.parametrize("g", [6, 16])
def test_crossing_two_faulty_partitions_gives_the_true_one(g):
    X, classes = blobs([32] * g, 8, 6)
    proposer, half = proposer_on(X, g)[1], X[:, 0] > np.median(X[:, 0].reshape(g, -1), 1)[classes]
    # Each joins one pair of clusters and halves a third, where the other is right.
    own, other = (
        np.where(classes == k + 1, k, np.where((classes == k + 2) & half, k + 1, classes))[None]
        for k in (0, 3)
    )
    origin = Origin(groups.Spec(np.array([g]), *[None] * 4), Allocation(own, None), other)
    given = proposer.shape, proposer.table, proposer.points, origin
    assert jm.apparent_error(crossing.crossed(*given).labels[0], classes) == 0


def test_shared_axes_do_not_creep_into_the_plane_of_a_few_rows():
    """With a component of under 24 rows, VVE's likelihood rises until it meets the floor."""
    X = np.random.default_rng(0).normal(size=(90, 24)).round(3)
    problem = pose(read_sample(X), checked_options(2, covariance="VVE"))
    setup, pool = Setup(problem.options, problem.layout, bounded=True, searches=1), Pool.of(problem)
    few = oracle.m_step(np.eye(2)[1 * (np.arange(90) < 22)], X)
    cloud = Moments(*few[:2], few[2] + 0.01 * np.eye(24))
    starts, source = (
        stack([problem.to_working(problem.family.from_moments(cloud))]),
        np.zeros(1, int),
    )
    runs = entries.race(setup, pool, starts, source, 200, -np.inf)
    assert entries.are_collapsing(setup, pool, runs, source)[0]
    assert runs.n_iter[0] == entries.LAP_STEPS


def test_hopeless_starts_get_few_steps_and_easy_data_few_starts():
    X, _ = blobs([400] * 4 + [25] * 36, 3, 25)
    runs, _, _, score = opening.initial_runs(proposer_on(X, 40)[1], np.zeros(1, int), 16, 2)
    dropped = runs.succeeded & ~np.isfinite(score)
    assert dropped.sum() >= 4 and np.median(runs.n_iter[dropped]) <= 16
    easy, hard = (jm.fit(blobs([25] * 3, 2, spread, 1)[0], 3) for spread in (20, 0))
    assert easy.starts.total <= 16 < hard.starts.total / 2


@pytest.mark.slow
def test_the_same_fit_on_any_number_of_cores(monkeypatch):
    fits = []
    for threads in ("1", "2", "5"):
        monkeypatch.setenv("JAXMIX_THREADS", threads)
        fits.append(
            [
                jm.fit(blobs([400] * 4 + [25] * 36, 3, 6)[0], 40, max_iter=12),
                jm.fit(load_wine().data, 3),
            ]
        )
    for other in fits[1:]:
        for one, same in zip(fits[0], other, strict=True):
            assert_array_equal(one.covariances, same.covariances)
            assert one.starts == same.starts


def test_no_start_takes_more_than_max_iter_steps(hemophilia):
    for limit in (1, 7, 30):
        assert max(m.n_iter for m in jm.fit(hemophilia.data, 2, max_iter=limit).maxima) <= limit


@pytest.mark.slow
def test_many_columns_and_few_rows():
    X, classes = load_wine(return_X_y=True)
    for seed in range(5):
        assert jm.fit(X, 3, seed=seed).log_likelihood > height_from(classes, X) - 0.01
    X = PCA(20, svd_solver="full").fit_transform(load_digits().data)
    peer = GaussianMixture(10, n_init=10, random_state=0).fit(X)
    assert jm.fit(X, 10).log_likelihood > peer.score(X) * len(X)


@pytest.mark.parametrize("held", [0, 1000], ids=["direct", "from held products"])
def test_a_transfer_is_priced_as_refitting_would_price_it(held, monkeypatch):
    monkeypatch.setattr(annealing, "MOST_PRODUCTS", held)
    X, classes = blobs([20, 25], 5, 0.5)

    def height(labels):
        params = oracle.m_step(np.eye(2)[labels], X)
        joint = oracle.log_joint((np.bincount(classes) / 45, *params[1:]), X)
        return joint[np.arange(45), labels].sum()

    partition = groups.Partition(classes[None], 2)
    found = partition.groups(X.T[None], np.ones((1, 45)), False)
    spreads = found.scatter / found.sizes[..., None, None]
    distances = annealing.distances_to(X.T[None], False)
    (membership_gains,) = annealing.membership_gains(
        distances, partition, found, spreads, found.sizes
    )
    for row in range(45):
        gain = height(np.where(np.arange(45) == row, 1 - classes, classes)) - height(classes)
        assert membership_gains[1 - classes[row], row] - membership_gains[
            classes[row], row
        ] == pytest.approx(gain, abs=1e-8)


@pytest.mark.parametrize("p", [3, 6], ids=["all groups at once", "a group at a time"])
@pytest.mark.parametrize("g", [3, 20], ids=["by products", "by counting"])
def test_the_moments_of_groups_are_the_textbook_ones(g, p):
    rng = np.random.default_rng(g)
    X, weights, labels = rng.normal(size=(400, p)), rng.random(400), rng.integers(-1, g, (2, 400))
    found = groups.Partition(labels, g).groups(X.T[None], weights[None], False)
    for i, k in np.ndindex(2, g):
        rows, own = X[labels[i] == k], weights[labels[i] == k]
        assert_allclose(found.means[i, k], np.average(rows, 0, own))
        assert_allclose(found.scatter[i, k] / own.sum(), np.cov(rows.T, aweights=own, bias=True))


def test_long_parallel_clusters_are_parted_along_their_length():
    rng, classes = np.random.default_rng(0), np.arange(600) % 2
    X = np.c_[rng.normal(0, 30, 600), rng.normal(0, 0.1, 600) + classes] @ [[1, 1], [-1, 1]]
    for seed in range(4):
        assert jm.apparent_error(jm.fit(X, 2, seed=seed), classes) == 0


def test_effort_buys_more_starts_and_the_summary_counts_those_that_agree(jaxmix, hemophilia_csv):
    X = blobs([25] * 3, 2, 20, 1)[0]
    fits = [jm.fit(X, 3, effort=effort) for effort in (0.2, 1, 10)]
    totals = [fit.starts.total for fit in fits]
    assert totals[0] < totals[1] and 4 * totals[1] < totals[2] < 25 * totals[1]
    counts = fits[2].starts
    assert f"found from {counts.agreeing} of {counts.independent} independent" in str(fits[2])
    usual, more = (jaxmix(f"fit hemophilia.csv -g 2 --json --effort {e}") for e in (1, 10))
    assert more["starts"]["independent"] > 2 * usual["starts"]["independent"]


@pytest.mark.parametrize(
    "options",
    [{"effort": bad} for bad in (0, -1, np.nan, np.inf, True, "high", None)]
    + [{"effort": 2} | fixed for fixed in ({"starts": 5}, {"init": "ward"}, {"method": "sem"})],
    ids=str,
)
def test_a_meaningless_effort_is_refused(options, hemophilia):
    with pytest.raises(jm.InputError, match="effort"):
        jm.fit(hemophilia.data, 2, **options)


@pytest.mark.slow
def test_easy_data_draw_no_warning_and_a_doubtful_search_names_effort(iris, hemophilia):
    for seed in range(6):
        assert jm.fit(iris.data, 3, seed=seed).warnings == ()
        assert jm.fit(hemophilia.data, 2, seed=seed).warnings == ()
    formless = jm.fit(np.random.default_rng(0).normal(size=(178, 13)), 3)
    assert formless.starts.agreeing == 1
    assert any("independent starts" in w and "Raise effort: try 10" in w for w in formless.warnings)


def test_agreement_is_with_the_winner_of_a_near_tie():
    """In each, another maximum has the most evidence. Only one lineage found the first's."""
    formless = np.random.default_rng(0).uniform(size=(60, 75, 2))
    often, once = (jm.fit(formless[i], 3) for i in (14, 53))
    for fit, hits in ((often, 18), (once, 1)):
        chosen = next(each for each in fit.maxima if not each.spurious)
        assert 0.5 < max(each.evidence for each in fit.maxima) - chosen.evidence < 1
        assert chosen.hits == pytest.approx(hits, rel=0.3) and fit.starts.agreeing > 2
    assert not any("effort" in warning for warning in often.warnings)
    assert "the best was found" in str(often) and "the best, or one as good, was" in str(once)


@pytest.mark.slow
def test_a_cluster_too_rare_for_the_subsample_is_found(monkeypatch):
    monkeypatch.setattr(run, "SUBSAMPLE_ROWS", 160)
    for seed in range(3):
        X, classes = blobs([15_000, 14_990, 10], 2, 20, seed + 1)
        fit = jm.fit(X, 3)
        assert sorted(fit.sizes)[0] == 10 and fit.starts.agreeing > 1 and not fit.warnings
        assert fit.log_likelihood == pytest.approx(height_from(classes, X, 5), abs=0.01)
    # Now the subsample holds just one row of the rare cluster, and a component closes on it.
    sampled = np.random.default_rng(0).choice(len(X), 240, replace=False)
    others = np.setdiff1d(np.arange(29_990), sampled)[:9]
    order = np.arange(len(X))
    order[np.r_[sampled[0], others]], order[-10:] = (
        np.arange(29_990, 30_000),
        np.r_[sampled[0], others],
    )
    assert jm.apparent_error(jm.fit(X[order], 3), classes[order]) == 0
    X[-10:-1] = X[:9]
    assert "Row 29999" in jm.fit(X, 3).warnings[0]


def test_the_adapters_defaults_are_the_default_search(hemophilia):
    from jaxmix.sklearn import GaussianMixture as Adapter

    assert_allclose(
        Adapter(2).fit(hemophilia.data).means_, jm.fit(hemophilia.data, 2).means, rtol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "g", "height"), [("thyroid", 3, -2238.39), ("a3", 50, -158955.6)])
def test_the_command_needs_only_g(name, g, height, capsys):
    assert main(["fit", str(unshipped(f"{name}.csv")), "-g", str(g), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["log_likelihood"] == pytest.approx(height, abs=0.06)
    assert result["warnings"] == [] and "evidence" in result["maxima"][0]
