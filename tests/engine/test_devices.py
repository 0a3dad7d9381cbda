import json
import os
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmix as jm
from jaxmix._engine import processes, tiling

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
JOB = Path(__file__).parents[1] / "device_job.py"


def assert_same_answers(output, expected):
    for name, value in json.loads(output.splitlines()[-1])["answers"].items():
        assert_allclose(value, expected[name], rtol=1e-7, err_msg=name)


@pytest.fixture(scope="module")
def one_device():
    from device_job import answers, many_fits

    return answers() | many_fits()


def test_several_devices(python, one_device):
    done = python(JOB, env={"JAX_NUM_CPU_DEVICES": "3"})
    assert_same_answers(done.stdout, one_device)
    used = json.loads(done.stdout)
    assert used["devices"] == 3 and used["sharded"]
    assert used["named"] == [2]


def in_two_processes(*command):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy named in the environment must not take the loopback traffic.
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment["JAXMIX_THREADS"] = "2"
    running = [
        subprocess.Popen(
            [sys.executable, *command, address, str(rank)],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        return [process.communicate(timeout=300)[0] for process in running]
    finally:
        for process in running:
            process.kill()


def test_two_processes(one_device, hemophilia_fit):
    for rank, output in enumerate(in_two_processes(JOB)):
        assert_same_answers(output, one_device)
        used = json.loads(output.splitlines()[-1])
        assert used["replicates"] == 100
        assert used["spans"] == [[[0, 20], [40, 60]], [[20, 40], [60, 80]]][rank], "two cores each"
        *differing, failed = used["errors"]
        assert len(differing) == 8 and all("the same data" in error for error in differing)
        assert "number of components" in failed
        expected = jm.bootstrap(hemophilia_fit, 300).replicates.means[:, 0, 0]
        assert_allclose(used["cards"], expected, atol=1e-5)


def test_rows_sharded_between_two_processes(capsys):
    import sharded_job

    with warnings.catch_warnings():
        sharded_job.main(60_000)
    expected = json.loads(capsys.readouterr().out)
    assert expected.pop("refusals") == [] and expected["sizes"][2] == 6
    for output in in_two_processes(sharded_job.__file__, "60000"):
        found = json.loads(output.splitlines()[-1])
        causes = (
            "NaN at row 7",
            "all the rows in one",
            "only the rows for jm.fit",
            "sample_weight",
        )
        assert all(map(str.__contains__, found.pop("refusals"), causes)) and "sizes" in found
        assert len(json.loads(output.splitlines()[-1])["refusals"]) == len(causes)
        for name, value in found.items():
            assert_allclose(value, expected[name], rtol=1e-5, atol=2e-5, err_msg=name)


def test_results_travel_as_arrays_and_name_no_foreign_type(hemophilia_fit):
    value = [hemophilia_fit.params, {"a": (np.int32(3), None, np.zeros((0, 2), bool))}, 1.5]
    params, rest, number = processes.decoded(processes.encoded(value))
    assert type(params) is jm.Params and repr(rest) == repr(value[1]) and number == 1.5
    assert_allclose(params.covariances, hemophilia_fit.covariances, rtol=0)
    for kind in (["collections", "OrderedDict"], ["jaxmix._result.storage", "load"]):
        with pytest.raises(jm.InputError, match="Another process sent"):
            processes.decoded(json.dumps({"tuple": [], "kind": kind}).encode() + b"\n")
    with pytest.raises(TypeError):
        processes.encoded(np.array([object()]))


FORKED = """
import multiprocessing, sys
import jaxmix as jm

X = jm.datasets.hemophilia().data

def child():
    try:
        print(round(jm.fit(X, 2).log_likelihood, 2), flush=True)
    except RuntimeError as error:
        print("spawn" in str(error), fit.predict(X).sum(), flush=True)

for _ in range(2):
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(60)
    fit = jm.fit(X, 2)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_child_fits_or_names_spawn_and_can_still_predict(python):
    assert python("-c", FORKED).stdout.split() == ["77.03", "True", "39"]


def test_the_callers_guards_do_not_reach_our_programs(python, hemophilia_csv):
    settings = {"JAX_TRANSFER_GUARD": "disallow", "JAX_DISABLE_JIT": "1"}
    done = python("-m", "jaxmix", "fit", hemophilia_csv, "-g", 2, "--bootstrap", 50, env=settings)
    assert "log-likelihood 77.030" in done.stdout


class OddDevice:
    """Reports no memory, and is nothing that JAX can put a float64 on."""

    platform = "METAL"

    def memory_stats(self):
        return None


def test_a_device_that_reports_no_memory_is_not_taken_to_have_none(monkeypatch):
    monkeypatch.setattr(tiling, "local_devices", lambda: [OddDevice()])
    assert tiling.choose_tiling(tiling.Workload(80, 6, False, 6, 2, 16)).lanes > 100
    tiling.require_memory(1e8, "This", "", on_device=1e8)


def test_a_back_end_without_float64_gives_way_to_the_cpu(monkeypatch, hemophilia):
    real, odd = jax.local_devices, [OddDevice()]
    monkeypatch.setattr(
        jax, "local_devices", lambda backend=None: real(backend=backend) if backend else odd
    )
    with pytest.warns(jm.FitWarning, match="METAL back end has no float64"):
        assert jm.fit(hemophilia.data, 2).log_likelihood == pytest.approx(77.03046, abs=1e-5)
