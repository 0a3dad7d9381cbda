"""A GPU against the same machine's CPU: `python -m benchmarks gpu`.

It runs from a bare checkout and needs no peer. Each case has a process of its own on each side.
A rehearsal runs the same cases, small, on a CPU that takes every path that a GPU would.
"""

import tempfile
from contextlib import nullcontext
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

import jax
import numpy as np

from jaxmix._engine import devices, programs

from . import gpu_jobs as jobs
from . import large_fits
from .harness import SkippedError, duration, peak_gigabytes, timed, warm, within

TIME_LIMIT = 150  # seconds for one process
STAND_IN = devices.Device("gpu", 8 << 30)
STEP_SHAPE, SMALL_STEP_SHAPE = (1_000_000, 32, 32), (40_000, 4, 3)
COLUMNS = "Case, Ran on, First, Warm, Programs, Peak memory, CPU first, CPU warm, Gain, Difference"


class Case(NamedTuple):
    title: str
    job: partial
    named: bool = True  # whether the GPU is named, or the job is left to find its own place
    again: bool = False  # whether to run it once more, from the programs that it stored
    tolerance: float = 1e-6  # of the answers, relative to the largest


def _large(n, p, g, covariance, dtype="float64", again=False):
    title = f"default fit, {n:,} x {p}, g={g}, {covariance}, {dtype}"
    return Case(title, partial(jobs.large_fit, n, p, g, covariance, dtype), False, again)


CASES = [
    Case("default fit of iris", partial(jobs.iris_fit), named=False, again=True),
    Case("select on iris", partial(jobs.iris_select), named=False, again=True),
    Case("default fit of iris, GPU named", partial(jobs.iris_fit), again=True),
    _large(100_000, 128, 100, "diag", again=True),
    _large(50_000, 64, 20, "full"),
    _large(50_000, 64, 20, "full", "float32"),
    Case("20,000 starts", partial(jobs.starts, 20_000, "float64")),
    Case("99 replicates", partial(jobs.replicates, 99, "float64")),
    Case("50,000 replicates", partial(jobs.replicates, 50_000, "float64")),
    Case("50,000 replicates, float32", partial(jobs.replicates, 50_000, "float32"), tolerance=1e-5),
    Case("Hessian, 100,000 x 20, g=4", partial(jobs.information, "hessian")),
    Case("outer product, the same", partial(jobs.information, "outer_product")),
    Case("intervals, 10,000 replicates", partial(jobs.intervals), tolerance=1e-5),
    Case("500 starts, t with gaps", partial(jobs.gaps_with_t)),
    Case("500 starts, mixed with a covariate", partial(jobs.mixed_with_covariates)),
    Case("500 starts, a user's density", partial(jobs.own_density)),
    *(Case(f"500 starts, a panel's {kind}", partial(jobs.panel, kind)) for kind in jobs.OPTIONS),
]


class Measured(NamedTuple):
    answer: np.ndarray
    used_gpu: bool
    first: float
    warm: float
    programs: int
    gigabytes: float  # the peak on the GPU if that was used, and otherwise the process's


def _watch(rehearse):
    """Returns two lists that grow: of compilations, and of whether each call went to the GPU."""
    if rehearse:
        devices.describe, devices.WORTH_A_GPU = lambda _: STAND_IN, 0.6  # iris stays below
    compiled, calls, call = [], [], programs.Program.__call__

    def note(event, *_, **__):
        if "backend_compile" in event:
            compiled.append(event)

    def watched(program, *arguments, **level):
        calls.append(devices.on_gpu())
        return call(program, *arguments, **level)

    jax.monitoring.register_event_duration_secs_listener(note)
    programs.Program.__call__ = watched
    return compiled, calls


def _measure(case, small, rehearse=False):
    """The clock starts after JAX has opened its devices, which it does for any program."""
    (compiled, calls), device, work = _watch(rehearse), jax.devices()[0], case.job(small)
    compiled.clear(), calls.clear()
    with jax.default_device(device) if case.named and (rehearse or _is_gpu()) else nullcontext():
        first, answer = timed(work)
        count, again = len(compiled), warm(work, 1 if first > 20 or small else 3)
    peak = (device.memory_stats() or {}).get("peak_bytes_in_use") if any(calls) else None
    gigabytes = peak / 1e9 if peak else peak_gigabytes()
    return Measured(np.asarray(answer), any(calls), first, again, count, gigabytes)


def _is_gpu():
    return jax.default_backend() != "cpu"


def _description():
    return _is_gpu() and f"{jax.devices()[0].device_kind}, against {devices.cores()} CPU cores"


def _line(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def _difference(ours, theirs, tolerance):
    """The text for the table, and whether the answers agree."""
    gap = np.abs(ours - theirs).max() / np.abs(theirs).max()
    return f"{gap:.0e}" + ("" if gap <= tolerance else " ANSWERS DIFFER"), gap <= tolerance


def _compare(case, rehearse):
    """Print the case's lines, and say whether the answers agreed."""
    agreed = True
    with tempfile.TemporaryDirectory() as folder:
        run = partial(within, TIME_LIMIT, _measure, JAXMIX_NO_CACHE="0", JAXMIX_CACHE_DIR=folder)
        for title in [case.title, "the same, from stored programs"][: 1 + case.again]:
            # Each side has its own store, or a job that stays on the CPU would use the other's.
            ours = run(case, rehearse, rehearse)
            cpu = run(case, rehearse, JAX_PLATFORMS="cpu", JAXMIX_CACHE_DIR=f"{folder}/cpu")
            difference, same = _difference(ours.answer, cpu.answer, case.tolerance)
            _line(
                title,
                "GPU" if ours.used_gpu else "CPU",
                *map(duration, (ours.first, ours.warm)),
                ours.programs,
                f"{ours.gigabytes:.2g} GB",
                *map(duration, (cpu.first, cpu.warm)),
                f"{cpu.warm / ours.warm:.1f}x",
                difference,
            )
            agreed &= same
    return agreed


def _our_step(shape, rehearse):
    """A step's seconds in each precision, and the log-likelihood of a row after five steps."""
    _watch(rehearse)
    with jax.default_device(jax.devices()[0]):
        _, double, single, height = large_fits.time_step(*shape, "diag", 13 if rehearse else 101)
    return double, single, height / shape[0]


def _torch_step(shape, steps=100):
    """The same, as one would write it in PyTorch: two products each way, in float32."""
    import torch

    where = "cuda" if torch.cuda.is_available() else "cpu"
    X, start = large_fits.step_problem(*shape)
    x, shares, means = (torch.tensor(a, dtype=torch.float32, device=where) for a in (X, *start[:2]))

    def run(count, shares=shares, means=means, variances=0 * means + 1):
        for _ in range(count):
            precisions, squares = 1 / variances, x * x
            offsets = (means * means * precisions + torch.log(2 * torch.pi * variances)).sum(1)
            joint = x @ (means * precisions).T - (squares @ precisions.T + offsets) / 2
            joint += shares.log()
            totals = torch.logsumexp(joint, 1, keepdim=True)
            posterior = torch.exp(joint - totals)
            counts = posterior.sum(0)[:, None]
            shares, means = counts[:, 0] / len(x), posterior.T @ x / counts
            variances = posterior.T @ squares / counts - means * means
        return totals.mean().item()

    height = run(large_fits.peers.STEPS + 1)
    return warm(partial(run, steps), 3) / steps, height


def _compare_steps(rehearse):
    shape = SMALL_STEP_SHAPE if rehearse else STEP_SHAPE
    double, single, height = within(TIME_LIMIT, _our_step, shape, rehearse)
    print(f"\nOne step on {shape[0]:,} x {shape[1]}, g={shape[2]}, diagonal: ", end="")
    print(f"{duration(double)} in float64, and {duration(single)} in float32.", flush=True)
    if not find_spec("torch"):
        print("PyTorch is not installed, so there is nothing to set beside that.")
        return True
    theirs, their_height = within(TIME_LIMIT, _torch_step, shape)
    difference, same = _difference(height, their_height, 1e-5)
    print(f"Plain PyTorch takes {duration(theirs)} in float32, or {theirs / single:.1f}x as long.")
    print(f"Difference: {difference}", flush=True)
    return same


def prove(rehearse):
    """Print a line as each case ends. Returns whether all of them ran, and agreed with the CPU."""
    description = "A rehearsal on the CPU" if rehearse else within(TIME_LIMIT, _description)
    if not description:
        raise SkippedError("JAX sees no GPU. Install the extra cuda13 or cuda, or add --rehearse")
    print(f"{description}.\n")
    _line(*COLUMNS.split(", "))
    _line(*["---"] * len(COLUMNS.split(", ")))
    checks = {case.title: partial(_compare, case) for case in CASES} | {"step": _compare_steps}
    passed = True
    for title, check in checks.items():
        try:
            passed &= check(rehearse)
        except Exception as error:  # one failure must not cost the other cases
            _line(title, f"FAILED: {type(error).__name__}: {error}")
            passed = False
    return passed
