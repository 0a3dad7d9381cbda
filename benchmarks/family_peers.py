"""Other libraries' fits of gaps, t, noise and latent classes: (seconds, log-likelihoods)."""

import importlib
import tempfile
import warnings
from pathlib import Path

import numpy as np

from .harness import SkippedError, timed
from .peers import TOL, polca, rscript


def imported(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        raise SkippedError(f"it needs {name}") from None


def in_r(script, fields, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        np.concatenate([np.ravel(field) for field in fields]).tofile(Path(folder, "rows"))
        output = rscript(Path(__file__).with_name(script), Path(folder, "rows"), *arguments)
    elapsed, *heights = map(float, output.split())
    return elapsed, np.array(heights)


def _each(models, samples):
    total, heights = 0, []
    for X in samples:
        for model in models:
            with warnings.catch_warnings(action="ignore"):
                total += timed(lambda model=model, X=X: model.fit(X))[0]
            heights.append(model.score(X) * len(X))
    return total, np.array(heights)


def stepmix_refits(samples, fit):
    """With gaps, it has only diagonal covariances. It takes no start, so one is put in."""

    class Started(imported("stepmix").StepMix):
        def _initialize_parameters(self, X, random_state):
            super()._initialize_parameters(X, random_state)
            self.weights_, variances = fit.proportions, np.diagonal(fit.covariances, 0, 1, 2)
            self._mm.set_parameters({"means": fit.means.copy(), "covariances": variances.copy()})

    model = Started(
        fit.n_components, measurement="gaussian_diag_nan", max_iter=5000, progress_bar=0
    )
    return _each([model], samples)


def student_refits(samples, fit):
    class Started(imported("studenttmixture").EMStudentMixture):
        def initialize_params(self, *_):
            scales = (fit.covariances, np.linalg.cholesky(fit.covariances))
            scale, root = (np.ascontiguousarray(np.moveaxis(each, 0, -1)) for each in scales)
            return fit.means.copy(), scale, fit.proportions.copy(), root

    return _each([Started(fit.n_components, TOL, 1e-12, 5000, df=fit.df[0])], samples)


def mclust_noise_refits(samples, fit):
    sets, n, p = samples.shape
    # Far from every cluster, only the noise is left.
    density = np.exp(fit.score_samples(np.full((1, p), 1e9))[0]) / fit.noise_proportion
    sizes = [sets, n, p, fit.n_components, TOL * n / (1 + abs(fit.log_likelihood)), density]
    start = fit.proportions, fit.noise_proportion, fit.means, fit.covariances
    return in_r("noise.R", [sizes, samples, *start])


def mixtools_refits(samples, fit):
    start = fit.proportions, fit.parameters["shape"], 1 / fit.parameters["rate"]
    return in_r("mixtools.R", [[*samples.shape[:2], fit.n_components], *start, samples])


def stepmix_classes(samples, starts, classes):
    make = imported("stepmix").StepMix
    settings = {"measurement": "binary", "n_init": starts, "random_state": 0, "progress_bar": 0}
    return _each([make(g, **settings) for g in classes], samples)


POLCA = """
import sys, time, numpy as np, polars as pl, pypolca
path, starts, *classes = sys.argv[1:]
tables = [pl.DataFrame(sample.astype(int) + 1, orient="row") for sample in np.load(path)]
formula, began = f"cbind({', '.join(tables[0].columns)}) ~ 1", time.perf_counter()
settings = {"nrep": int(starts), "seed": 0, "calc_se": False}
fits = [pypolca.fit(formula, table, int(g), **settings) for table in tables for g in classes]
print(time.perf_counter() - began, *(fit.loglik for fit in fits))
"""


def polca_classes(samples, starts, classes):
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "samples.npy"), samples)
        elapsed, *heights = map(float, polca("-c", POLCA, path, starts, *classes).split())
    return elapsed, np.array(heights)


def flexmix_classes(samples, starts, classes):
    return in_r("flexmix.R", [np.shape(samples), samples], starts, *classes)
