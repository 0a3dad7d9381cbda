"""scikit-learn's own tests of GaussianMixture, from the installed package, run on the adapter."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.mixture.tests import test_gaussian_mixture as theirs

from jaxmix.sklearn import GaussianMixture

# docs/migrating.md explains each of these.
DIFFERENCES = {
    "test_gaussian_mixture_fit_convergence_warning": "the warning is worded differently",
    "test_regularisation": "the error is worded differently",
    "test_multiple_init": "the default is a whole search, and chooses by evidence",
    "test_gaussian_mixture_precisions_init_diag": "n_iter_ is that of another start",
    "test_gaussian_mixture_precisions_init": "it calls a private step of scikit-learn's",
    "test_gaussian_mixture_all_init_does_not_estimate_gaussian_parameters": "it counts such steps",
}
pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxmix.FitWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]


@pytest.fixture(params=[np.float64])
def global_dtype(request):
    return request.param


@pytest.fixture
def global_random_seed():
    return 42


def _their_tests():
    """From a private copy of the module, in which the class is ours."""
    names = {"__name__": theirs.__name__}
    exec(compile(Path(theirs.__file__).read_text(), theirs.__file__, "exec"), names)
    names["GaussianMixture"] = GaussianMixture
    for name, test in names.items():
        if name.startswith("test_") and "array_api" not in name:
            reason = DIFFERENCES.get(name)
            yield name, pytest.mark.xfail(reason=reason)(test) if reason else test


globals().update(_their_tests())
