import numpy as np
import pytest
from scipy import stats

import jaxmix as jm

GROUPS = np.repeat([0, 1, 2], [15, 20, 25])


def test_tail_areas_are_the_leave_one_out_f_tests():
    rng = np.random.default_rng(0)
    groups = rng.permutation(GROUPS)
    X = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 3)) + groups[:, None]
    result = jm.hawkins_test(X, groups, replicates=9)
    for row in (0, 17, 59):
        rest, labels = np.delete(X, row, 0), np.delete(groups, row)
        residuals = rest - np.array([rest[labels == k].mean(0) for k in range(3)])[labels]
        peers, df = rest[labels == groups[row]], 59 - 3
        gap = X[row] - peers.mean(0)
        t2 = (
            gap @ np.linalg.solve(residuals.T @ residuals / df, gap) * len(peers) / (len(peers) + 1)
        )
        assert result.tail_areas[row] == pytest.approx(
            stats.f.sf(t2 * (df - 2) / (3 * df), 3, df - 2)
        )
    known = {"loc": 0, "scale": 1}
    peer = stats.goodness_of_fit(
        stats.uniform, result.tail_areas, known_params=known, n_mc_samples=2
    )
    assert result.pooled_statistic == pytest.approx(peer.statistic)


@pytest.mark.slow
def test_it_holds_its_level_and_detects_unequal_covariances():
    rng = np.random.default_rng(1)

    def rejections(scales, trials):
        datasets = (
            rng.normal(size=(trials, 60, 2)) * np.array(scales)[GROUPS, None] + 3 * GROUPS[:, None]
        )
        results = [
            jm.hawkins_test(X, GROUPS, replicates=99, seed=k) for k, X in enumerate(datasets)
        ]
        return np.mean(
            [np.array([r.p_value, r.pooled_p_value, *r.p_values]) <= 0.05 for r in results], 0
        )

    assert np.abs(rejections([1, 1, 1], 1000) - 0.05).max() < 3 * np.sqrt(0.05 * 0.95 / 1000)
    assert rejections([1, 1, 2], 100)[0] > 0.85


def test_it_holds_its_level_when_the_null_is_simulated_at_a_smaller_size():
    rng, groups = np.random.default_rng(2), np.arange(6000) % 2
    p_values = [
        jm.hawkins_test(rng.normal(size=(6000, 2)), groups, replicates=19, seed=k).p_value
        for k in range(150)
    ]
    assert np.mean(p_values) == pytest.approx(0.525, abs=0.07)


def test_iris_is_heteroscedastic(iris, iris_fit):
    given, fitted = jm.hawkins_test(iris.data, iris.target), jm.hawkins_test(iris_fit)
    assert given.p_value == fitted.p_value == 0.001
    assert given.spread[0] < -3 and given.spread[2] > 2
    assert "rough guide" in str(fitted) and "rough guide" not in str(given)


def test_unusable_groups_are_named(iris):
    with pytest.raises(jm.InputError, match="Group 'lone' has fewer than two rows"):
        jm.hawkins_test(iris.data, ["lone"] + ["rest"] * 149)
    with pytest.raises(jm.InputError, match="constant or collinear"):
        jm.hawkins_test(np.c_[iris.data, iris.target], iris.target)
