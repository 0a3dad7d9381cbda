"""Whatever a release offered or stored still works."""

import json
import pickle
from functools import cache
from pathlib import Path

import joblib
import pytest
import surface
from numpy.testing import assert_allclose, assert_array_equal

import jaxmix as jm

FIXTURES = Path(__file__).parent / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
# The default search took the place of the veto and of a fixed number of starts.
NEW_DEFAULTS = {("jaxmix.fit", "spurious"), ("jaxmix.select", "starts")}
# None now chooses for itself, and gives the old value wherever that was right.
NEW_DEFAULTS |= {("jaxmix.intervals", "starts"), ("jaxmix.information", "method")}
NEW_DEFAULTS |= {("jaxmix.standard_errors", "method"), ("jaxmix.fit", "prior")}
NEW_DEFAULTS |= {("jaxmix.sklearn.GaussianMixture", "keep_rows")}
NEW_DEFAULTS |= {
    (f"jaxmix.studies.{name}", "covariance") for name in ("allocation", "standard_errors")
}

current_names, current_keys = cache(surface.names), cache(surface.json_keys)


@pytest.fixture(params=["0.1.0", "format_4"])
def released(request):
    return json.loads((FIXTURES / f"surface_{request.param}.json").read_text())


def test_every_released_name_takes_its_released_arguments(released):
    current = current_names()
    assert sorted(released["names"].keys() - current.keys()) == []
    for name, old in released["names"].items():
        if old is None:
            continue
        new = {argument: (kind, default) for argument, kind, default in current[name]}
        for argument, kind, default in old:
            assert new[argument][0] == kind, (name, argument)
            assert new[argument][1] == default or (name, argument) in NEW_DEFAULTS, (name, argument)
        positional = [argument for argument, kind, _ in old if kind.startswith("POSITIONAL")]
        assert list(new)[: len(positional)] == positional, name
        added = new.keys() - {argument for argument, *_ in old}
        assert all("_empty" not in new[argument][1] for argument in added), name


def test_every_released_flag_is_kept(released):
    current = surface.flags()
    for flag, (count, default, choices) in released["flags"].items():
        chosen_now = flag.endswith("--bootstrap-starts")
        assert current[flag][:2] == [count, "None" if chosen_now else default], flag
        assert set(choices) <= set(current[flag][2]), flag


def test_every_released_json_key_is_kept(released):
    assert sorted(released["json"].keys() - set(current_keys())) == []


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
