import inspect
import pickle
import tracemalloc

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

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_estimator_checks():
    statuses = [result["status"] for result in check_estimator(GaussianMixture())]
    assert statuses.count("passed") > 35 and "failed" not in statuses


def test_it_takes_the_same_arguments():
    ours, theirs = (
        list(inspect.signature(kind).parameters)
        for kind in (GaussianMixture, mixture.GaussianMixture)
    )
    assert ours == [*theirs, "keep_rows"]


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
    with pytest.warns(jm.FitWarning, match="ridge.*constant"):
        assert np.isfinite(GaussianMixture(2).fit(np.c_[X[:, 0], np.ones(75)]).precisions_).all()


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_every_method_agrees_with_the_fit_for_every_numeric_type(kind):
    X = (oracle.random_problem(0, gap=4)[1] * 6 + 70).round().clip(0, 127)
    model = GaussianMixture(2, covariance_type=kind).fit(X.astype("uint8"))
    fit = model.fit_
    for dtype in ("uint8", "int8", "int32", "int64", "uint64", "float16", "float32", object):
        typed = X.astype(dtype)
        assert_array_equal(model.predict(typed), fit.labels)
        assert_allclose(model.predict_proba(typed), oracle.posterior(fit.params, X), atol=1e-12)
        assert_array_equal(model.score_samples(typed), fit.score_samples(X))
        assert model.score(typed) * 75 == pytest.approx(fit.log_likelihood)
        assert (model.aic(typed), model.bic(typed)) == pytest.approx((fit.aic, fit.bic))
    far = GaussianMixture(2, covariance_type=kind).fit(X.astype("int64") + 10**12)
    assert_array_equal(far.predict(X.astype("int64") + 10**12), fit.labels)
    del model.covariances_
    assert_allclose(model.score_samples(X), fit.score_samples(X))


def test_it_fits_what_scikit_learn_fits():
    X = oracle.random_problem(0, gap=6)[1]
    warm = GaussianMixture(2, warm_start=True).fit(X)
    expected = warm.means_ + 1000
    with pytest.warns(jm.FitWarning, match="afresh"):
        assert_allclose(warm.fit(X + 1000).means_, expected)
    with pytest.warns(jm.FitWarning, match="afresh"):
        assert_allclose(GaussianMixture(2, means_init=expected).fit(X).means_, expected - 1000)
    assert GaussianMixture(2, weights_init=[1, 0]).fit(X).weights_.sum() == pytest.approx(1)
    points = np.repeat([[0.0], [1], [2]], 25, axis=0)
    for ridge in (None, 1e-6):
        model = GaussianMixture(5, reg_covar=ridge).fit(points)
        assert_allclose(model.means_[model.predict(points)], points, atol=1e-6)
        assert model.means_.shape == model.fit_.means.shape == (5, 1)


def test_max_iter_zero_keeps_the_start_in_the_fit_too(hemophilia, hemophilia_fit):
    shares, means, covariances = hemophilia_fit.params
    start = {"weights_init": shares, "precisions_init": np.linalg.inv(covariances)}
    model = GaussianMixture(2, means_init=means + 3, max_iter=0, **start).fit(hemophilia.data)
    assert_allclose(model.fit_.means, means + 3)
    expected = oracle.log_likelihood((shares, means + 3, covariances), hemophilia.data)
    assert model.lower_bound_ * 75 == pytest.approx(expected) and not model.converged_


def test_weights_are_frequencies(hemophilia):
    counts = np.arange(75) % 3
    weighted = GaussianMixture(2)
    labels = weighted.fit_predict(hemophilia.data, sample_weight=counts)
    copied = GaussianMixture(2).fit(np.repeat(hemophilia.data, counts, axis=0))
    assert_allclose(weighted.means_, copied.means_, atol=1e-4)
    assert weighted.lower_bound_ == pytest.approx(copied.lower_bound_)
    assert_array_equal(labels, copied.predict(hemophilia.data))


def test_the_rows_can_be_left_out_of_a_pickle(hemophilia):
    X, row = hemophilia.data, hemophilia.data[11].tobytes()
    kept, light = (GaussianMixture(2, keep_rows=keep).fit(X) for keep in (True, False))
    assert row in pickle.dumps(kept) and row not in pickle.dumps(light)
    restored = pickle.loads(pickle.dumps(light))
    assert_array_equal(restored.predict_proba(X), kept.predict_proba(X))
    assert str(restored.fit_) == str(kept.fit_)
    with pytest.raises(jm.InputError, match="keep_rows=False"):
        jm.bootstrap(restored.fit_)


def test_prediction_makes_no_copy_of_the_rows(hemophilia):
    model, X = GaussianMixture(2).fit(hemophilia.data), np.zeros((2_000_000, 2), "int8")
    tracemalloc.start()
    labels = model.predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < labels.nbytes + X.size * 4


@pytest.mark.parametrize("keep_rows", [None, True, False])
def test_a_pickle_holds_the_rows_only_on_request(hemophilia, keep_rows):
    X = np.ascontiguousarray(hemophilia.data)
    model = GaussianMixture(2, keep_rows=keep_rows).fit(X)
    stored = pickle.dumps(model)
    assert (X[17:20].tobytes() in stored) == bool(keep_rows)
    assert_allclose(pickle.loads(stored).predict_proba(X), model.predict_proba(X))
    if keep_rows is not False:
        assert jm.bootstrap(model.fit_, 20).n_replicates == 20
