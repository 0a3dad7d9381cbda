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
from jaxmix._input.options import checked_options
from jaxmix._input.posing import pose
from jaxmix._input.samples import read_sample
from jaxmix._search import run
from jaxmix._search.proposals import merging, transfers

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


def blobs(sizes, p, spread, seed=0):
    rng, classes = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    centres = spread * rng.normal(size=(len(sizes), p))
    return centres[classes] + rng.normal(size=(len(classes), p)), classes


def height_from(classes, X, steps=30):
    start = oracle.m_step(np.eye(classes.max() + 1)[classes], X)
    return oracle.log_likelihood(oracle.em(start, X, steps), X)


def explorer_on(X, g):
    return run.explorer_for(pose(read_sample(X)[0], checked_options(g)))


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
    explorer = explorer_on(X, 40)
    explorer.round(0, given=[explorer.rows.start_from(faulty, 40, 1)])
    assert jm.apparent_error(explorer.around.labels, classes) > 0.1
    for _ in range(6):
        explorer.round(0, 4)
    assert jm.apparent_error(explorer.around.labels, classes) < 0.01


def test_hopeless_starts_get_few_steps_and_easy_data_few_starts():
    X, _ = blobs([400] * 4 + [25] * 36, 3, 25)
    explorer = explorer_on(X, 40)
    explorer.round(16)
    dropped = explorer.race.runs.sound & ~np.isfinite(explorer.race.score)
    assert dropped.sum() >= 4 and np.median(explorer.race.runs.n_iter[dropped]) <= 16
    easy, hard = (jm.fit(blobs([40, 35], 2, spread, 1)[0], 2) for spread in (20, 0))
    assert easy.starts.total == 8 < hard.starts.total


@pytest.mark.usefixtures("optimised")
def test_the_same_fit_on_any_number_of_cores(monkeypatch):
    fits = []
    for threads in ("1", "2", "5"):
        monkeypatch.setenv("JAXMIX_THREADS", threads)
        fits.append(
            [
                jm.fit(blobs([400] * 4 + [25] * 36, 3, 6)[0], 40, max_iter=40),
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


@pytest.mark.usefixtures("optimised")
def test_many_columns_and_few_rows():
    X, classes = load_wine(return_X_y=True)
    for seed in range(5):
        assert jm.fit(X, 3, seed=seed).log_likelihood > height_from(classes, X) - 0.01
    X = PCA(20, svd_solver="full").fit_transform(load_digits().data)
    peer = GaussianMixture(10, n_init=10, random_state=0).fit(X)
    assert jm.fit(X, 10).log_likelihood > peer.score(X) * len(X)


def test_a_transfer_is_priced_as_refitting_would_price_it():
    X, classes = blobs([20, 25], 5, 0.5)
    rows = explorer_on(X, 2).rows

    def height(labels):
        params = oracle.m_step(np.eye(2)[labels], rows.values)
        joint = oracle.log_joint((np.bincount(classes) / 45, *params[1:]), rows.values)
        return joint[np.arange(45), labels].sum()

    worths = transfers._worths(rows, rows.start_from(classes, 2, 0), classes, np.arange(45))
    for row in range(45):
        gain = height(np.where(np.arange(45) == row, 1 - classes, classes)) - height(classes)
        assert worths[1 - classes[row], row] - worths[classes[row], row] == pytest.approx(
            gain, abs=1e-8
        )


def test_merging_follows_shapes_rather_than_distances():
    rng, classes = np.random.default_rng(0), np.arange(600) % 2
    X = np.c_[rng.normal(0, 30, 600), rng.normal(0, 0.1, 600) + classes] @ [[1, 1], [-1, 1]]
    pieces = classes * 10 + np.digitize(X.sum(1), [-60, -20, 20, 60])
    assert_array_equal(merging.merged_down(explorer_on(X, 2).rows, pieces, 2), classes)


def test_a_cluster_too_rare_for_the_subsample_is_found(monkeypatch):
    monkeypatch.setattr(run, "SUBSAMPLE_ROWS", 160)
    for seed in range(3):
        X, classes = blobs([15_000, 14_990, 10], 2, 20, seed + 1)
        fit = jm.fit(X, 3)
        assert sorted(fit.sizes)[0] == 10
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


@pytest.mark.parametrize(("name", "g", "height"), [("thyroid", 3, -2238.39), ("a3", 50, -158955.6)])
def test_the_command_needs_only_g(name, g, height, capsys):
    assert main(["fit", str(unshipped(f"{name}.csv")), "-g", str(g), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["log_likelihood"] == pytest.approx(height, abs=0.06)
    assert result["warnings"] == [] and "evidence" in result["maxima"][0]
