"""What is done differently for a GPU, with the CPU standing in for one."""

import gc
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import jaxmix as jm
from jaxmix._core import linalg
from jaxmix._engine import devices, programs, tiling, transfers, workers

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


@pytest.fixture
def calls(monkeypatch):
    """For each program that runs, whether it went to the GPU, and the bytes of its results."""
    seen, run = [], programs.Program.__call__

    def recording(program, *arguments, **level):
        results = run(program, *arguments, **level)
        seen.append((devices.on_gpu(), sum(leaf.nbytes for leaf in jax.tree.leaves(results))))
        return results

    monkeypatch.setattr(programs.Program, "__call__", recording)
    return seen


@pytest.mark.slow
def test_a_job_goes_to_the_gpu_only_if_it_is_large_or_the_gpu_is_named(
    hemophilia, hemophilia_fit, gpu, calls, monkeypatch
):
    def places(job, named=False):
        calls.clear()
        with gpu(named=named):
            job()
        return {place for place, _ in calls}

    def few():
        return jm.bootstrap(hemophilia_fit, 99)

    assert places(lambda: jm.fit(hemophilia.data, 2)) == places(few) == {False}
    assert places(few, named=True) == {True}
    monkeypatch.setattr(devices, "WORTH_A_GPU", devices.WORTH_A_GPU / 1000)
    assert places(lambda: jm.bootstrap(hemophilia_fit, 5)) == {False}
    assert True in places(lambda: jm.bootstrap(hemophilia_fit, 3000))
    assert True in places(lambda: jm.fit(hemophilia.data, 2, starts=3000))


def test_a_few_replicates_get_few_places(hemophilia_fit, gpu, calls):
    with gpu(80 << 30):
        jm.bootstrap(hemophilia_fit, 99)
    assert sum(size for _, size in calls) < 3e6


@pytest.mark.slow
def test_the_rows_are_sent_once(gpu, monkeypatch):
    sent, send = [], transfers._sent
    monkeypatch.setattr(transfers, "_sent", lambda *given: sent.append(given[0]) or send(*given))
    X = oracle.random_problem(0, 6000, 2, 2, gap=4)[1]
    expected = jm.fit(X, 2).log_likelihood
    sent.clear()
    with gpu():
        assert jm.fit(X, 2).log_likelihood == pytest.approx(expected, abs=1e-6)
    assert [array.shape for array in sent].count((2, tiling.padded_rows(len(X)))) == 1


def test_a_gpus_copy_lasts_as_long_as_the_hosts(gpu):
    rows = np.ones((4, 5000))
    with gpu():
        copy = weakref.ref(transfers.resident(rows, np.dtype("f4")))
        assert transfers.resident(rows[:], np.dtype("f4")) is copy()
    del rows
    gc.collect()
    assert copy() is None


def test_the_hosts_work_has_all_its_cores(gpu, monkeypatch):
    monkeypatch.setenv("JAXMIX_THREADS", "6")
    together = threading.Barrier(6, timeout=20)
    with gpu():
        assert workers.width() == 1
        assert sorted(workers.on_host(lambda _: together.wait(), range(6))) == [*range(6)]


def test_no_matrix_that_is_not_finite_reaches_a_decomposition(monkeypatch, x64):
    """LAPACK gives NaN for one, but a GPU's library may stop the whole batch."""
    seen, eigh = [], jnp.linalg.eigh

    def watched(matrices, **options):
        jax.debug.callback(lambda given: seen.append(np.isfinite(given).all()), matrices)
        return eigh(matrices, **options)

    monkeypatch.setattr(jnp.linalg, "eigh", watched)
    matrices = np.stack([np.diag(np.arange(1.0, 13))] * 3)
    matrices[1, 0, 0], matrices[2, 3, 3] = np.nan, np.inf
    values = np.asarray(linalg.eigh(jnp.asarray(matrices))[0])
    assert seen and all(seen) and np.isnan(values[1:]).all()
    assert_allclose(values[0], np.arange(1, 13))
