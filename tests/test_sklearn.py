import inspect

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import mixture
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxmix as jm
from jaxmix.sklearn import GaussianMixture


@pytest.mark.filterwarnings(
    "ignore::jaxmix.FitWarning", "ignore::sklearn.exceptions.SkipTestWarning"
)
def test_scikit_learns_estimator_checks():
    statuses = [result["status"] for result in check_estimator(GaussianMixture())]
    assert statuses.count("passed") > 35 and "failed" not in statuses


def test_it_takes_the_same_arguments():
    ours, theirs = (
        list(inspect.signature(kind).parameters)
        for kind in (GaussianMixture, mixture.GaussianMixture)
    )
    assert ours == theirs


@pytest.mark.parametrize(
    ("kind", "ridge"), [("full", 0), ("tied", 0), ("diag", 1e-3), ("spherical", 0)]
)
def test_it_agrees_with_scikit_learn_from_the_same_start(kind, ridge, hemophilia):
    X = hemophilia.data
    rough = mixture.GaussianMixture(2, covariance_type=kind, random_state=0).fit(X)
    start = {
        "weights_init": rough.weights_,
        "means_init": rough.means_,
        "precisions_init": rough.precisions_,
    }
    settings = {
        "covariance_type": kind,
        "tol": 1e-13,
        "max_iter": 5000,
        "reg_covar": ridge,
        **start,
    }
    ours, theirs = (
        GaussianMixture(2, **settings).fit(X),
        mixture.GaussianMixture(2, **settings).fit(X),
    )
    for name in (name for name in vars(theirs) if name.endswith("_")):
        assert hasattr(ours, name), name
        if name not in ("n_iter_", "lower_bounds_"):
            assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name))
            assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-3, atol=1e-6)
    assert ours.bic(X) == pytest.approx(theirs.bic(X), abs=1e-4) == ours.fit_.bic
    assert_array_equal(ours.predict(X), ours.fit_.labels)


def test_pipeline_and_grid_search():
    X = oracle.random_problem(0, 150, gap=5)[1]
    pipeline = make_pipeline(StandardScaler(), GaussianMixture(n_init=6, random_state=0))
    search = GridSearchCV(pipeline, {"gaussianmixture__n_components": [1, 2]}, cv=2).fit(X)
    assert search.best_params_ == {"gaussianmixture__n_components": 2}


def test_warm_starts_partial_starts_and_warnings(hemophilia):
    X, means = hemophilia.data, [[-0.1, 0], [-0.4, 0]]
    assert GaussianMixture(2, means_init=means).fit(X).means_[0, 0] == pytest.approx(
        -0.115, abs=1e-3
    )
    model = GaussianMixture(2, means_init=means, warm_start=True, max_iter=2)
    with pytest.warns(ConvergenceWarning):
        heights = [model.fit(X).lower_bound_ for _ in range(3)]
    assert heights[0] < heights[1] < heights[2]
    with pytest.warns(jm.FitWarning, match="constant.*ridge"):
        assert np.isfinite(GaussianMixture(2).fit(np.c_[X[:, 0], np.ones(75)]).precisions_).all()
