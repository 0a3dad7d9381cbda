"""Whatever a release stored still opens."""

import pickle
from pathlib import Path

import joblib
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmix as jm

FIXTURES = Path(__file__).parent / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


@pytest.mark.parametrize("release", ["0.1.0", "format_2", "format_3", "format_4", "format_6"])
def test_old_pickles_open_whole_and_can_be_pickled_again(release):
    """Beside each model, the file holds what the release that made it answered."""
    for case in joblib.load(FIXTURES / f"joblib_{release}.pkl").values():
        for model in (case["model"], pickle.loads(pickle.dumps(case["model"]))):
            fit = getattr(model, "fit_", model)
            assert type(fit) is jm.Fit
            assert_allclose(model.predict_proba(case["rows"]), case["posterior"], atol=1e-12)
            assert_array_equal(fit.covariances, case["covariances"])
            assert_array_equal(fit.sizes, case["sizes"])
            assert_allclose([fit.bic, fit.icl], [case["bic"], case["icl"]], rtol=1e-12)
            assert_allclose([m.objective for m in fit.maxima], case["heights"], rtol=1e-12)
            assert [m.hits for m in fit.maxima] == case["hits"]
            if case["errors"] is not None:
                assert_allclose(jm.standard_errors(fit).means, case["errors"], rtol=1e-9)
