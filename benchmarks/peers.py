"""The same fits in other libraries. Each returns (seconds, log-likelihoods)."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from .harness import SkippedError, timed

TOL, STEPS = 1e-10, 5


def _output(*command):
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True
    ).stdout


def rscript(*arguments):
    if shutil.which("Rscript") is None:
        raise SkippedError("it needs R with mclust (Debian: r-cran-mclust)")
    try:
        return _output("Rscript", *arguments)
    except subprocess.CalledProcessError as error:
        if absent := re.search(r"no package called .(\w+)", error.stderr):
            raise SkippedError(f"it needs R's {absent[1]} (Debian: r-cran-{absent[1]})") from None
        raise


def python(*arguments):
    return _output(sys.executable, *arguments)


def polca(*arguments):
    """Run an interpreter that has it: POLCA_PYTHON, or this one."""
    interpreter = os.environ.get("POLCA_PYTHON", sys.executable)
    try:
        return _output(interpreter, *arguments)
    except subprocess.CalledProcessError as error:
        if "ModuleNotFoundError" not in error.stderr:
            raise
        raise SkippedError("it needs polca, in a Python of 3.12 or later (POLCA_PYTHON)") from None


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

    variances = np.diagonal(start.covariances, 0, 1, 2)
    model = GaussianMixture(
        len(start.means),
        covariance_type=covariance,
        tol=tol,
        max_iter=max_iter,
        reg_covar=0,
        init_params="random_from_data",
        weights_init=start.proportions,
        means_init=start.means,
        precisions_init=np.linalg.inv(start.covariances) if covariance == "full" else 1 / variances,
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


def _steps_in(command, X, start, covariance):
    """The seconds for a step, and the log-likelihood after STEPS, from identity covariances."""
    fields = [*X.shape, len(start.means), covariance == "diag"], X, start.means
    with tempfile.TemporaryDirectory() as folder:
        np.concatenate([np.ravel(field) for field in fields]).tofile(Path(folder, "rows"))
        (long, height), (short, _) = (
            map(float, _output(*command, Path(folder, "rows"), steps).split()[-2:])
            for steps in (STEPS, 1)
        )
    return (long - short) / (STEPS - 1), height


def armadillo(X, start, covariance):
    if shutil.which("g++") is None or not Path("/usr/include/armadillo").exists():
        raise SkippedError("it needs g++ and Armadillo (Debian: libarmadillo-dev)")
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder, "steps"), Path(__file__).with_name("armadillo.cpp")
        options = "-O3", "-march=native", "-fopenmp", "-DARMA_NO_DEBUG"
        _output("g++", *options, source, "-o", program, "-larmadillo")
        # Its own threads fill the cores, so BLAS's would only get in their way.
        return _steps_in(["env", "OPENBLAS_NUM_THREADS=1", program], X, start, covariance)


def torchgmm(X, start, covariance):
    """TORCH_PYTHON may name an interpreter that has it, to keep PyTorch out of this one."""
    python = os.environ.get("TORCH_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import torchgmm"], capture_output=True).returncode:
        raise SkippedError("it needs torchgmm, here or in TORCH_PYTHON")
    return _steps_in([python, Path(__file__).with_name("torch_steps.py")], X, start, covariance)
