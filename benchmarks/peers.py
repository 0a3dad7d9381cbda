"""The same fits in mclust, scikit-learn and gmmx. Each returns (seconds, log-likelihoods)."""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

from .harness import SkippedError, timed

TOL = 1e-10


def rscript(*arguments):
    if shutil.which("Rscript") is None:
        raise SkippedError("it needs R with mclust (Debian: r-cran-mclust)")
    return subprocess.run(
        ["Rscript", *map(str, arguments)], check=True, capture_output=True, text=True
    ).stdout


def mclust(datasets, starts, typical_log_likelihood, tied=False):
    """Each data set takes an equal run of the starts. Reading the input is not timed."""
    sets, n, p = np.shape(datasets)
    sizes = [
        len(starts),
        sets,
        n,
        p,
        len(starts[0][0]),
        TOL * n / (1 + abs(typical_log_likelihood)),
    ]
    fields = [sizes, datasets, *(field for start in starts for field in start)]
    model = ("E" if tied else "V") * (1 if p == 1 else 3)
    with tempfile.TemporaryDirectory() as folder:
        np.concatenate([np.ravel(field) for field in fields]).tofile(Path(folder, "fits"))
        output = rscript(Path(__file__).with_name("mclust.R"), Path(folder, "fits"), model)
    elapsed, *heights = map(float, output.split())
    return elapsed, np.array(heights)


def sklearn(datasets, start, covariance="full", tol=TOL, max_iter=5000):
    from sklearn.mixture import GaussianMixture

    precisions = np.linalg.inv(start.covariances)
    model = GaussianMixture(
        len(start.means),
        covariance_type=covariance,
        tol=tol,
        max_iter=max_iter,
        reg_covar=0,
        init_params="random_from_data",
        weights_init=start.proportions,
        means_init=start.means,
        precisions_init=precisions if covariance == "full" else np.diagonal(precisions, 0, 1, 2),
    )
    total, heights = 0, []
    for X in datasets:
        try:
            with warnings.catch_warnings(action="ignore"):
                total += timed(lambda X=X: model.fit(X))[0]
            heights.append(model.score(X) * len(X))
        except ValueError:
            heights.append(np.nan)
    return total, np.array(heights)


def gmmx(datasets, start, covariance="full", tol=1e-6, max_iter=5000):
    """Warm: a loop of compiled fits or one vmap, whichever is faster.

    gmmx works only in float32, so it gets the tightest tolerance that float32 can resolve.
    """
    import jax
    from gmmx import EMFitter, GaussianMixtureModelJax

    shares, means, covariances = (np.float32(field) for field in start)
    covariances = covariances if covariance == "full" else np.diagonal(covariances, 0, 1, 2)
    model = GaussianMixtureModelJax.from_squeezed(means, covariances, shares, covariance)
    fitter, data = EMFitter(max_iter=max_iter, tol=tol, reg_covar=0.0), jax.numpy.asarray(datasets)
    one = jax.jit(lambda X: fitter.fit(X, model).gmm)
    every, singles = jax.jit(jax.vmap(lambda X: jax.tree.leaves(one(X)))), list(data)
    ways = [lambda: [one(X) for X in singles]] + [lambda: every(data)] * (len(data) > 1)
    fitted = jax.block_until_ready([way() for way in ways])[0]
    elapsed = min(timed(lambda way=way: jax.block_until_ready(way()))[0] for way in ways)
    score = jax.jit(lambda model, X: model.score_samples(X))
    return elapsed, np.array(
        [np.sum(np.float64(score(*pair))) for pair in zip(fitted, singles, strict=True)]
    )
