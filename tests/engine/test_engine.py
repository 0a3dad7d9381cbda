import math
import os
import re
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import jaxmix as jm
from jaxmix import _loops
from jaxmix._engine import all_cores, programs, solver, tiling, workers
from jaxmix._inference.information import matrices
from jaxmix._inference.resampling import resamples

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


@pytest.fixture
def calls(monkeypatch):
    """Each distinct program that runs, with arguments that it ran on."""
    seen, run = {}, programs.Program.__call__

    def recording(program, *arguments, **level):
        static, operands = arguments[: program.n_static], arguments[program.n_static :]
        leaves, structure = jax.tree.flatten(operands)
        shapes = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        seen.setdefault((program, static, structure, shapes), operands)
        return run(program, *arguments, **level)

    monkeypatch.setattr(programs.Program, "__call__", recording)
    return seen


def lowered(calls, platform):
    for (program, static, *_), operands in calls.items():
        leaves, structure = jax.tree.flatten(operands)

        @_loops.inlined
        def flat(*leaves, program=program, static=static, structure=structure):
            return jax.tree.leaves(
                program.function(*static, *jax.tree.unflatten(structure, leaves))
            )

        with programs.numerical_scope():
            text = jax.jit(flat).trace(*leaves).lower(lowering_platforms=(platform,)).as_text()
        yield text


@pytest.mark.slow
def test_nothing_is_rebuilt_for_another_seed_tolerance_count_or_nearby_n(hemophilia, calls):
    jm.bootstrap(jm.fit(hemophilia.data, 2, starts=200), 100)
    assert len(calls) == 5
    for k in range(1, 6):
        settings = {"seed": k, "tol": 10.0 ** -(5 + k), "starts": 7**k // 3, "max_iter": 1000 + k}
        fit = jm.fit(hemophilia.data[k:], 2, proportions=["free", "equal"][k % 2], **settings)
        jm.bootstrap(fit, 5**k, seed=k)
    assert len(calls) == 5
    for k in range(6):
        jm.fit(hemophilia.data[k:], 2, seed=k, tol=10.0 ** -(5 + k))
    assert len(calls) == 6, "the default search is one program"


@pytest.mark.slow
def test_a_loop_over_g_shares_programs(iris, calls):
    for g in range(1, 7):
        jm.fit(iris.data, g)
    assert len(calls) == 2


@pytest.mark.parametrize("proportions", ["free", "equal"])
def test_a_gpus_arithmetic_takes_the_textbook_steps(proportions, gpu):
    params, X, _ = oracle.random_problem(3, 150, 3, 2)
    settings = {"proportions": proportions, "max_iter": 3, "accelerate": False, "spurious": None}
    start = (np.full(2, 0.5), *params[1:])
    with gpu():
        fit = jm.fit(X, 2, init=jm.Params(*start), **settings)
        with pytest.raises(jm.FitError, match="emptied"):
            jm.fit(X, 2, init=jm.Params(start[0], start[1] + [[0], [1e3]], start[2]), **settings)
    expected = oracle.em(start, X, 3, equal=proportions == "equal")
    for actual, wanted in zip(fit.params, expected, strict=True):
        assert_allclose(actual, wanted, rtol=1e-10)
    assert fit.log_likelihood == pytest.approx(oracle.log_likelihood(expected, X), rel=1e-12)


def test_the_masses_of_a_weighted_resample_add_up_alike_in_any_order(x64):
    rng = np.random.default_rng(0)
    drawn = rng.exponential(size=5000)
    masses = np.asarray(resamples._summable(drawn))
    assert_allclose(masses, drawn, atol=1e-10)
    assert {rng.permutation(masses).cumsum()[-1] for _ in range(9)} == {math.fsum(masses)}


def test_a_gpus_draws_are_the_cpus(gpu):
    params, X, _ = oracle.random_problem(0, 5000)
    fit = jm.fit(X, 2, init=jm.Params(*params))
    expected = jm.bootstrap(fit, 3).replicates.means
    with gpu(64 << 20):
        assert_allclose(jm.bootstrap(fit, 3).replicates.means, expected, atol=1e-7)


def test_float32_starts_that_meet_are_finished_once(hemophilia):
    single, double = (
        jm.fit(hemophilia.data, 2, starts=200, dtype=t) for t in ("float32", "float64")
    )
    assert single.log_likelihood == pytest.approx(double.log_likelihood, abs=1e-6)
    hits = [
        {round(m.objective, 3): m.hits for m in f.maxima if m.hits > 9} for f in (single, double)
    ]
    assert hits[0] == pytest.approx(hits[1], abs=4)


def test_rows_are_padded_to_a_few_sizes():
    sizes = np.array([tiling.padded_rows(n) for n in range(1, 100_000, 7)])
    assert (sizes >= np.arange(1, 100_000, 7)).all() and len(set(sizes)) < 70
    assert tiling.padded_rows(10**7) < 1.07e7


def test_blas_is_held_to_one_thread_only_while_workers_run():
    def threads(_=None):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        assert workers.spread(threads, range(2)) == [{1}, {1}] and threads() == {2}


def test_a_float32_search_is_finished_in_float64(iris, iris_fit):
    fit = jm.fit(iris.data, 3, dtype="float32")
    assert fit.log_likelihood == pytest.approx(iris_fit.log_likelihood, abs=1e-7)
    single, double = (jm.bootstrap(each, 100).replicates.means for each in (fit, iris_fit))
    assert np.median(np.abs(single - double)) < 1e-5


@pytest.mark.slow
def test_the_gpu_tile_policy_gives_the_same_answers(hemophilia, hemophilia_fit, gpu):
    expected = jm.bootstrap(hemophilia_fit, 300).replicates.means
    work = tiling.Workload(80, 6, False, 6, 2, 16)
    lanes = []
    for memory in (64 << 20, 256 << 20, 16 << 30):
        with gpu(memory):
            lanes.append(tiling.choose_tiling(work, 100_000).lanes)
    assert 16 < lanes[0] < lanes[1] < lanes[2]
    with gpu(256 << 20):
        assert jm.fit(hemophilia.data, 2).log_likelihood == pytest.approx(77.03046, abs=1e-5)
        assert_allclose(jm.bootstrap(hemophilia_fit, 300).replicates.means, expected, atol=1e-5)
    with gpu(256 << 20, named=False), pytest.raises(jm.InputError, match="device memory"):
        jm.fit(np.broadcast_to(1.0, (10**7, 8)), 2)


@pytest.mark.parametrize("on_gpu", [False, True], ids=["cpu", "gpu"])
def test_fits_that_wait_in_the_table_between_calls_end_as_the_others_do(
    on_gpu, hemophilia_fit, monkeypatch, gpu
):
    with gpu(256 << 20, named=on_gpu):
        expected = jm.bootstrap(hemophilia_fit, 40).replicates.means
        monkeypatch.setattr(solver, "SECONDS_BETWEEN_CHECKS", 0)
        assert_array_equal(jm.bootstrap(hemophilia_fit, 40).replicates.means, expected)


@pytest.mark.slow
def test_every_program_lowers_for_cuda_with_full_precision_products(hemophilia, calls, monkeypatch):
    X, labels = hemophilia.data, hemophilia.target
    fit = jm.fit(X, 2, init=labels, prior=True)
    for kind in ("parametric", "nonparametric", "weighted"):
        jm.bootstrap(jm.fit(X, 2, init=labels), 2, kind=kind)
    jm.jackknife(jm.fit(X, 2, method="cem", init=labels))
    jm.intervals(fit, replicates=2)
    jm.information_test(fit, 2)
    jm.compare_information(fit, methods=["sandwich", "separated"])
    jm.profile_interval(jm.fit(X, 2, init=labels), "proportion", 0)
    jm.fit(X, 2, method="sem", dtype="float32", starts=2)
    jm.select(X[:, 0], 2, covariance=oracle.CODES)
    jm.standard_errors(jm.fit(X, 2, init=labels, survey=jm.Survey()))
    jm.bootstrap(jm.fit(np.exp(X), 2, family="lognormal", init=labels), 2)
    jm.standard_errors(jm.fit(np.exp(X[:, 0]), 2, family="gamma", predictors=X[:, 1], init=labels))
    lines = jm.fit(X[:, 0], 2, predictors=X[:, 1], covariates=np.arange(75) % 3, init=labels)
    jm.relate(lines, outcomes=X[:, 1], method="bch")
    monkeypatch.setattr(matrices, "BRIEF_FLOPS", 0)
    jm.standard_errors(fit)
    monkeypatch.setenv("JAXMIX_THREADS", "3")
    monkeypatch.setattr(all_cores, "LEAST_SECONDS", 0)
    params, large, _ = oracle.random_problem(0, 40_000, 6, 3)
    jm.fit(large, 3, init=jm.Params(*params), max_iter=2, accelerate=False)

    modules = [module for name, module in sys.modules.items() if name.startswith("jaxmix.")]
    defined = {
        value
        for module in modules
        for value in vars(module).values()
        if isinstance(value, programs.Program)
    }
    assert {program for program, *_ in calls} == defined
    for text in lowered(calls, "cuda"):
        products = [line for line in text.splitlines() if "dot_general" in line and "xf32>" in line]
        assert all("HIGHEST" in line for line in products) and "callback" not in text


@pytest.mark.slow
def test_no_lapack_call_is_large_enough_to_deadlock_the_thread_pool(calls):
    _, X, labels = oracle.random_problem(0, 250, 10, 3, gap=5)
    for covariance in ("EEV", "EVV"):
        fit = jm.fit(X, 3, covariance=covariance, init=labels)
        assert np.isfinite(jm.standard_errors(fit).means).all()
    stacks = []
    for text in lowered(calls, "cpu"):
        stacks += re.findall(r"@lapack_.*: \(tensor<([\dx]+)xf64>", text)
    assert stacks and all(np.prod(np.int_(shape.split("x"))) * 10 <= 10_000 for shape in stacks)


def test_calls_from_several_threads(hemophilia):
    def job(seed):
        return jm.bootstrap(jm.fit(hemophilia.data, 2, seed=seed), 200, seed=seed).replicates.means

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(job, range(8)))
    for seed, means in enumerate(together):
        assert_array_equal(means, job(seed))


def test_ctrl_c_stops_the_workers_and_leaves_the_library_usable(hemophilia_fit):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    counts, before = [], set(threading.enumerate())

    def interrupt(done, _):
        counts.append(done)
        os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        jm.bootstrap(hemophilia_fit, 2_000_000, progress=interrupt)
    for thread in set(threading.enumerate()) - before:
        thread.join()
    assert max(counts) < 10_000
    assert jm.bootstrap(hemophilia_fit, 10).n_replicates == 10
