import numpy as np
import pandas as pd
import pytest

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
GOOD = np.random.default_rng(0).normal(size=(75, 2))
EYES = np.tile(np.eye(2), (2, 1, 1))


def with_cell(value):
    X = GOOD.astype(type(value) if isinstance(value, float) else object)
    X[17, 1] = value
    return X


BAD_DATA = {
    "NaN at row 17, column 1": with_cell(np.nan),
    "infinity at row 17, column 1": with_cell(-np.inf),
    "row 17, column 'b'": pd.DataFrame(with_cell(None), columns=["a", "b"]),
    "NaN at row 3": np.ma.masked_array(GOOD, np.arange(150).reshape(75, 2) == 6),
    "'oops' at row 17, column 1": with_cell("oops").tolist(),
    "Column 'kind' holds 'x'": pd.DataFrame({"a": GOOD[:, 0], "kind": "x"}),
    "Column 2 is constant": np.c_[GOOD, np.full(75, 0.1)],
    "column 2 is a linear function of columns 0, 1": np.c_[GOOD, GOOD @ [2, -3] + 1e5],
    "column 2 is a linear function of column 0": np.c_[GOOD, GOOD[:, 0] * 1.1].astype(np.float32),
    "only 3 distinct rows": np.repeat(GOOD[:3], 25, axis=0),
    r"shape is \(5, 15, 2\)": GOOD.reshape(5, 15, 2),
    r"shape is \(0, 2\)": GOOD[:0],
    r"shape is \(\)": 3.0,
    "differ in length": [[1, 2], [3]],
    "complex": GOOD + 1j,
    "too large": GOOD * 1e200,
    "too small": GOOD * 1e-200,
    r"need about [\d,.]+ GB": np.broadcast_to(1.0, (10**11, 8)),
}
BAD_OPTIONS = {
    "'full', 'tied', 'diag'": {"covariance": "ful"},
    "'free', 'equal'": {"proportions": "same"},
    "'em', 'cem', 'sem'": {"method": "EM"},
    "'mixed', 'kmeans": {"init": "best"},
    "'mixture', 'separate'": {"sampling": None},
    "'float64', 'float32'": {"dtype": "float16"},
    "'fit', 'refuse'": {"missing": "drop"},
    "df is for": {"df": 4},
    "df must be": {"family": "t", "df": 0},
    "noise must be": {"noise": -1},
    "starts must be a whole number": {"starts": 0},
    "seed must be": {"seed": -1},
    "tol must be": {"tol": np.nan},
    "max_iter must be": {"max_iter": 1.5},
    "prior must be": {"prior": -1},
    "progress must be": {"progress": "yes"},
    "GB of memory": {"starts": 2_000_000_000},
    "one start, but starts=5": {"init": np.arange(75) % 2, "starts": 5},
    "init must have one entry": {"init": [0, 1]},
    "init has 1 groups": {"init": np.zeros(75)},
    "3 different labels": {"known_labels": np.arange(75) % 3},
    "none in component 1": {"known_labels": np.zeros(75)},
    "must have shapes": {"init": jm.Params([0.5, 0.5], np.zeros((2, 3)), EYES)},
    "sum to 1": {"init": jm.Params([0.5, 0.6], np.zeros((2, 2)), EYES)},
    "positive definite": {"init": jm.Params([0.5, 0.5], np.zeros((2, 2)), -EYES)},
    "sample_weight is -1.0 at row 0": {"sample_weight": -np.ones(75)},
    "each of 75 rows": {"sample_weight": np.ones(74)},
    "Every sample_weight is zero": {"sample_weight": np.zeros(75)},
}


@pytest.mark.parametrize("message", BAD_DATA)
def test_bad_data_are_named(message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(BAD_DATA[message], 2, missing="refuse")


@pytest.mark.parametrize("message", BAD_OPTIONS)
def test_bad_options_are_named(message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(GOOD, 2, **BAD_OPTIONS[message])


@pytest.mark.parametrize("g", [0, -1, 2.0, "2", True])
def test_the_number_of_components_is_checked(g):
    with pytest.raises(jm.InputError, match="number of components"):
        jm.fit(GOOD, g)


def test_bad_arguments_to_a_fit(hemophilia_fit):
    fit = hemophilia_fit
    for message, call in {
        "fitted to 2": lambda: fit.predict(np.zeros((4, 3))),
        "infinity at row 17": lambda: fit.predict(with_cell(np.inf)),
        "sum to 1": lambda: fit.predict_proba(GOOD, priors=[0.5, 0.7]),
        "at most 0": lambda: fit.at_maximum(3),
        "'parametric'": lambda: jm.bootstrap(fit, kind="wild"),
        "at least 2": lambda: jm.bootstrap(fit, 1),
        "GB of memory": lambda: jm.bootstrap(fit, 2_000_000_000),
        "'hessian'": lambda: jm.information(fit, "fisher"),
        "Expected a Fit": lambda: jm.standard_errors(GOOD),
        "common covariance": lambda: jm.discriminant(fit),
    }.items():
        with pytest.raises(jm.InputError, match=message):
            call()


@pytest.mark.slow
def test_heavily_tied_data_always_give_a_finite_fit():
    rng = np.random.default_rng(0)
    for trial in range(24):
        X = rng.integers(0, 2 + trial % 4, size=(75, 2)) * 0.1 + rng.normal(size=(75, 2)) * (
            rng.random((75, 1)) < 0.05 * (trial % 3 + 1)
        )
        for fit in (jm.fit(X, 2), jm.fit(X, 2, starts=24)):
            assert all(np.isfinite(field).all() for field in (*fit.params, fit.posterior, fit.bic))
            assert np.linalg.eigvalsh(fit.covariances).min() > 1e-12


def test_a_refusal_names_every_column_and_its_cures_work():
    rng = np.random.default_rng(0)
    with pytest.raises(jm.InputError, match=r"Columns 0, 3 are constant\. Leave them out"):
        jm.fit(np.c_[np.ones(75), GOOD, np.zeros(75)], 2)
    derived = np.c_[GOOD, GOOD.sum(1), rng.normal(size=75), 2 * GOOD[:, 0]]
    with pytest.raises(jm.InputError, match=r"column 2 is .* also determine 4\. Leave .*'diag'"):
        jm.fit(derived, 2)
    wide = rng.normal(size=(30, 40)) + 3 * (np.arange(30) < 15)[:, None]
    with pytest.raises(jm.InputError, match=r"40 columns .* Use covariance='diag', or more rows"):
        jm.fit(wide, 2)
    assert jm.fit(wide, 2, covariance="diag").sizes.tolist() == [15, 15]
    with pytest.raises(jm.InputError, match="'tied', or covariance='diag', or at most 4 comp"):
        jm.fit(GOOD[:14], 5)
    for g, covariance in [(5, "tied"), (5, "diag"), (4, "full")]:
        assert jm.fit(GOOD[:14], g, covariance=covariance).converged
