"""Whatever has an index or names is matched by them, or refused."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import jaxmix as jm
from jaxmix.sklearn import GaussianMixture

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
N, COUNTS = 120, {"family": "poisson", "starts": 4}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    z, w = rng.integers(2, size=N), rng.integers(1, 4, N)
    columns = {"a": rng.poisson(w * (2 + 6 * z)), "b": rng.poisson(w * (9 - 5 * z)), "z": z, "w": w}
    columns |= {"age": z + rng.normal(size=N), "prior": rng.random(N)}
    return pd.DataFrame(columns, [f"p{i}" for i in range(N)])


def fitted(X, **options):
    return jm.fit(X, 2, **COUNTS | options)


USES = {
    "weights": lambda X, t: fitted(X, sample_weight=t.w).means,
    "labels": lambda X, t: fitted(X, known_labels=t.z, starts=None).means,
    "start": lambda X, t: fitted(X, init=t.z, starts=None, max_iter=1).means,
    "exposure": lambda X, t: fitted(X, exposure={"a": t.w, "b": t.w}).means,
    "survey": lambda X, t: fitted(X, survey=jm.Survey(weights=t.w)).means,
    "covariates": lambda X, t: fitted(X, covariates={"age": t.age}).coefficients,
    "truth": lambda X, t: jm.apparent_error(pickle.loads(pickle.dumps(fitted(X))), t.z),
    "outcomes": lambda X, t: jm.relate(fitted(X), outcomes=t.age, adjust=t.w).estimates,
    "priors": lambda X, t: fitted(X).predict_proba(X, t.prior),
    "new exposure": lambda X, t: fitted(X, exposure=2).score_samples(X, exposure=t.w),
    "new covariates": lambda X, t: fitted(X, covariates=t[["age"]]).predict_proba(
        X, covariates=t[["age"]]
    ),
    "groups": lambda X, t: jm.hawkins_test(X, t.z).to_frame().statistic,
    "adapter": lambda X, t: GaussianMixture(1).fit(X, sample_weight=t.w).means_,
}


@pytest.mark.slow
@pytest.mark.parametrize("use", USES)
def test_named_rows_are_matched_and_counted_ones_refused(table, use):
    X, shuffled = table[["a", "b"]], table.sample(frac=1, random_state=0)
    assert_allclose(USES[use](X, shuffled), USES[use](X, table))
    counted = table.reset_index(drop=True)
    for rows, given in (
        (counted, counted.sample(frac=1, random_state=0)),
        (counted.drop(index=3), counted.drop(index=90)),
        (table, counted),
    ):
        with pytest.raises(jm.InputError, match=r"index of .* \.to_numpy"):
            USES[use](rows[["a", "b"]], given)


def test_a_longer_series_is_looked_up_for_rows_that_kept_their_index(table):
    counted = table.reset_index(drop=True)
    X = counted[["a", "b"]].drop(index=[3, 7])
    assert_allclose(USES["weights"](X, counted), USES["weights"](X, counted.loc[X.index]))


def test_indexes_must_agree_where_the_rows_have_none(table):
    backwards = table[::-1]
    with pytest.raises(jm.InputError, match="different indexes"):
        fitted({"a": table.a, "b": backwards.b})
    with pytest.raises(jm.InputError, match="different indexes"):
        fitted(table[["a", "b"]].to_numpy(), exposure=table.w, sample_weight=backwards.w)


def test_columns_are_matched_by_name(table):
    X, sizes = table[["a", "b"]], pd.DataFrame({"a": table.w, "b": 2 * table.w})
    fits = jm.fit_many([X, X[["b", "a"]]], 2, **COUNTS)
    assert_allclose(fits.means[0], fits.means[1])
    assert_allclose(fitted(X, exposure=sizes[["b", "a"]]).means, fitted(X, exposure=sizes).means)
    with pytest.raises(jm.InputError, match="differ in their columns"):
        _ = jm.fit_many([X, table[["b", "w"]]], 2, **COUNTS).means


def test_the_elements_of_a_long_table_are_matched_by_name():
    rng, kinds = np.random.default_rng(0), pd.Series([0, 0, 0, 1, 1, 1], [60, 50, 40, 30, 20, 10])
    long = pd.DataFrame({"plant": kinds.index.repeat(4)})
    long["y"] = 5 * kinds[long.plant].to_numpy() + rng.normal(size=24)
    fit = jm.fit_treatments(long, 2, treatment="plant", known_labels=kinds.sort_index())
    assert fit.labels.tolist() == kinds.tolist()


def test_an_arrow_dictionary_keeps_its_order():
    order = ["low", "mid", "high"]
    column = pa.DictionaryArray.from_arrays(np.arange(30) % 3, order, ordered=True)
    frame = pa.table({"q": column}).to_pandas(types_mapper=pd.ArrowDtype)
    assert list(jm.fit(frame, 1, family="categorical").levels["q"]) == order
