import itertools

import numpy as np
import oracle
import pytest
from family_cases import case
from scipy import stats

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


@pytest.mark.slow
def test_the_whole_grid_on_iris(iris):
    selection = jm.select(iris.data)
    best, table = selection.best, selection.table
    assert (best.covariance, best.n_components) == ("VEV", 2)
    assert best.bic <= 561.73 and best.warnings == ()
    assert len(table) == 126 and table.bic.min() == best.bic
    assert ((table.status == "failed") == (table.reason != "")).all()
    # Masked components and the shared program must leave no trace in any cell.
    for (code, g), fit in selection.fits.items():
        assert fit.means.shape == (g, 4) and fit.proportions.sum() == pytest.approx(1)
        assert oracle.constraint_violation(code, fit.covariances) < 1e-7
        assert fit.log_likelihood == pytest.approx(
            oracle.log_likelihood(fit.params, iris.data), abs=1e-6
        )
    assert selection.fits["VVV", 3].log_likelihood == pytest.approx(-180.18548, abs=1e-4)
    assert "Best first: VEV with 2 (561.73)" in str(selection)
    brief = table[table.note.str.contains("brief search")]
    assert len(brief) > 50 and brief.bic.min() > best.bic + 10 and "~ marks" in str(selection)
    # A start from a nested model is the fourth of these cells, and beat the other three.
    lifted = [fit for fit in selection.fits.values() if fit.starts.independent == 4]
    assert lifted and all("Only one of 4 independent" in " ".join(fit.warnings) for fit in lifted)


def test_criteria_and_failed_cells():
    X = oracle.random_problem(0, 14, gap=12)[1]
    for criterion in ("bic", "icl", "aic"):
        selection = jm.select(X, [1, 2, 5], covariance="full", criterion=criterion)
        assert selection.best.n_components == 2
        assert "distinct rows" in selection.failures["VVV", 5]
    assert np.isnan(selection.table.aic[2]) and selection.table.status[2] == "failed"
    with pytest.raises(jm.FitError, match="No model"):
        jm.select(X, [20])
    with pytest.raises(jm.InputError, match="'bic', 'icl', 'aic'"):
        jm.select(X, criterion="dic")
    with pytest.raises(jm.InputError, match="Unknown option 'n_init'"):
        jm.select(X, n_init=3)


def nested_pairs(fits):
    for small, large in itertools.permutations(fits, 2):
        letters = zip(small[0], large[0], strict=True)
        if small[1] <= large[1] and all("IEV".index(a) <= "IEV".index(b) for a, b in letters):
            yield small, large


@pytest.mark.slow
def test_every_cell_is_filled_and_none_is_silently_below_a_nested_one(iris):
    selection = jm.select(iris.data, range(1, 7))
    fits, notes = selection.fits, selection.table.set_index(["covariance", "n_components"]).note
    assert len(fits) == 84
    for small, large in nested_pairs(fits):
        if fits[large].log_likelihood < fits[small].log_likelihood - 1e-3:
            assert large[1] > 4 and "spurious" in notes[large] + notes[small]


@pytest.mark.slow
def test_a_cell_below_a_nested_one_is_marked(iris):
    selection = jm.select(iris.data, range(1, 7), starts=1, init="partition")
    marked = selection.table[selection.table.note.str.contains("nested in it")]
    below = {
        large
        for small, large in nested_pairs(selection.fits)
        if selection.fits[large].objective < selection.fits[small].objective - 1e-3
        and not any("spurious" in warning for warning in selection.fits[small].warnings)
    }
    assert below and below == set(zip(marked.covariance, marked.n_components, strict=True))
    assert "< marks a fit below" in str(selection)


def test_collapsed_components_do_not_win_on_few_rows():
    for seed in range(3):
        _, X, _ = oracle.random_problem(seed, 30, gap=12)
        selection = jm.select(X, covariance="VVI")
        assert len(selection.fits) == 9 and selection.best.sizes.min() > 5
        assert "! marks a fit that looks spurious" in str(selection)


def test_the_figures_that_papers_report(hemophilia, hemophilia_fit, tmp_path):
    fit, posterior = hemophilia_fit, oracle.posterior(hemophilia_fit.params, hemophilia.data)
    assert fit.entropy == pytest.approx(1 - stats.entropy(posterior, axis=1).mean() / np.log(2))
    assert fit.sabic == pytest.approx(-2 * 77.03046 + 11 * np.log(77 / 24), abs=1e-4)
    assert fit.caic == pytest.approx(-2 * 77.03046 + 11 * (np.log(75) + 1), abs=1e-4)
    assert all(word in str(fit) for word in ("entropy 0.706", "SABIC -141.24", "CAIC -95.57"))
    jm.save(fit, tmp_path / "model.json")
    assert jm.load(tmp_path / "model.json").entropy == fit.entropy
    assert jm.fit(hemophilia.data, 2, known_labels=hemophilia.target).entropy == 1
    for criterion, best in (("sabic", "idxmin"), ("caic", "idxmin"), ("entropy", "idxmax")):
        found = jm.select(hemophilia.data, [1, 2, 3], covariance="full", criterion=criterion)
        table = found.table.set_index("n_components")
        ranked = table[criterion][int(criterion == "entropy") :]
        assert found.best.n_components == getattr(ranked, best)() and table.entropy[1] == 1
    assert table.smallest_share[2] == np.bincount(found.fits["VVV", 2].labels).min() / 75
    assert "Entropy by model and components (higher is better)" in str(found)


def test_each_cell_of_a_small_grid_is_as_good_as_a_fit_of_its_own(hemophilia):
    selection = jm.select(hemophilia.data, range(1, 4), covariance=["full", "tied"])
    assert not selection.table.note.str.contains("brief").any()
    for (code, g), fit in selection.fits.items():
        alone = jm.fit(hemophilia.data, g, covariance=code)
        assert fit.log_likelihood > alone.log_likelihood - 1e-4, (code, g)


def test_the_edge_of_the_grid_and_the_floor_are_pointed_out():
    X = np.random.default_rng(0).normal(size=(75, 2)) + 12 * (np.arange(75) % 3)[:, None]

    def summary(sizes):
        return str(jm.select(X, sizes, covariance="full"))

    assert "edge: 3 is the most" in summary([1, 2, 3]) and "3 is the fewest" in summary([3, 4])
    assert "edge" not in summary([2, 3, 4]) + summary(3) and "_ marks" not in summary([2, 3])
    X[::3, 1] = 0
    floored = jm.select(X.round(1), [1, 3], covariance="full")
    assert floored.table.note.str.contains("lower bound").tolist() == [False, True]
    assert "_ marks" in str(floored)


@pytest.mark.slow
def test_the_table_of_classes_has_sequential_p_values(jaxmix, tmp_path):
    X, options, _ = case("categorical")
    selection = jm.select(X, [1, 2, 3], test=39, **options)
    none, clear, plain = selection.table.p_value
    assert np.isnan(none) and clear == 1 / 40 and "at most 0.025" in str(selection)
    # Besag and Clifford's rule, applied by hand to the whole run of replicates.
    whole = jm.likelihood_ratio_test(X, 2, replicates=39, starts="search", **options)
    assert plain == 10 / (np.flatnonzero(whole.replicates >= whole.statistic)[9] + 1)
    assert len(selection.tests["categorical", 3].replicates) < 39
    np.savetxt(tmp_path / "rows.csv", X, "%g", ",", header="a,b,c,d,e", comments="")
    line = "select rows.csv -g 1,3 --family categorical --header --test --errors none --json"
    record = jaxmix(line)
    assert [row["p_value"] for row in record["selection"]["table"]] == [None, plain]


def test_the_classification_table_holds_mean_posteriors(iris_fit):
    expected = [iris_fit.posterior[iris_fit.labels == k].mean(0) for k in range(3)]
    np.testing.assert_allclose(jm.classification_table(iris_fit), expected, atol=1e-12)
