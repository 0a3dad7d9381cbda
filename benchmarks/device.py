"""A GPU against the same machine's CPU. It needs no peer: `python -m benchmarks gpu`."""

import jaxmix as jm

from .harness import (
    SkippedError,
    agreement,
    at_least,
    blobs,
    in_fresh_process,
    seconds,
    small_problem,
    timed,
    warm,
)


def _backend():
    import jax

    return jax.default_backend()


def measure(dtype, scale=1.0):
    """The first call, its answer and the warm time of each job, on this process's device."""
    (X, g, start), rows = small_problem("iris"), blobs(int(4_000_000 * scale), 8, 8, spread=6)[0]
    fit, count = jm.fit(X, g, init=start, dtype=dtype), int(50_000 * scale)
    jobs = {
        "restarts": lambda: jm.fit(X, g, starts=count, dtype=dtype).log_likelihood,
        "replicates": lambda: jm.bootstrap(fit, count).standard_errors.means.sum(),
        "large fit": lambda: jm.fit(rows, 8, dtype=dtype).log_likelihood,
    }
    return {name: (*timed(job), warm(job, 3)) for name, job in jobs.items()}


def gpu():
    if in_fresh_process(_backend) == "cpu":
        raise SkippedError("JAX sees no GPU. Install the cuda extra: pip install '.[cuda]'")
    cpu, rows = in_fresh_process(measure, "float64", JAX_PLATFORMS="cpu"), []
    for dtype in ("float64", "float32"):
        for name, (first, answer, elapsed) in in_fresh_process(measure, dtype).items():
            rows += [seconds(f"{name}, {dtype}, first call", first), seconds("  warm", elapsed)]
            rows += [
                at_least("  against the CPU", cpu[name][2] / elapsed, None),
                agreement("the CPU", answer, cpu[name][1]),
            ]
    return rows
