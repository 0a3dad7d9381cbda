import json
import os
import platform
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
from jaxmix._engine import devices, tiling
from jaxmix._engine.distributed import messages

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
JOB = Path(__file__).parents[1] / "device_job.py"


def assert_same_answers(report, expected):
    for name, value in report["answers"].items():
        assert_allclose(value, expected[name], rtol=1e-7, err_msg=name)


@pytest.fixture(scope="module")
def one_device():
    from device_job import answers, many_fits

    return answers() | many_fits()


@pytest.mark.slow
def test_several_devices(python, one_device):
    done = python(JOB, env={"JAX_NUM_CPU_DEVICES": "3"})
    used = json.loads(done.stdout)
    assert_same_answers(used, one_device)
    assert used["devices"] == 3 and used["sharded"]
    assert used["named"] == [2]


def in_two_processes(*command):
    """Their outputs and errors. The second rounds as an older processor would."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy named in the environment must not take the loopback traffic.
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment["JAXMIX_THREADS"] = "2"
    older = {"OPENBLAS_CORETYPE": "Sandybridge"} if platform.machine() == "x86_64" else {}
    running = [
        subprocess.Popen(
            [sys.executable, *command, address, str(rank)],
            env=environment | own,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank, own in enumerate([{}, older])
    ]
    try:
        return [process.communicate(timeout=200) for process in running]
    finally:
        for process in running:
            process.kill()


def reports(*command):
    ends = in_two_processes(*command)
    assert all(output.strip().endswith("}") for output, _ in ends), ends
    return [json.loads(output.splitlines()[-1]) for output, _ in ends]


@pytest.mark.slow
def test_two_processes(one_device, hemophilia_fit):
    both = reports(JOB)
    assert both[0]["answers"] == both[1]["answers"], "to the last bit"
    for rank, used in enumerate(both):
        assert_same_answers(used, one_device)
        assert used["replicates"] == 100 and used["long"] == [True, True]
        assert used["spans"] == [[[0, 20], [40, 60]], [[20, 40], [60, 80]]][rank], "two cores each"
        *differing, failed, infinite, too_few, interrupted = used["errors"]
        assert "X has infinity" in infinite and ("In process 1" in infinite) == (rank == 0)
        assert "replicates must" in too_few and ("In process 0" in too_few) == (rank == 1)
        assert interrupted == ["", "In process 0, KeyboardInterrupt"][rank]
        assert len(differing) == 8 and all("the same data" in error for error in differing)
        assert "number of components" in failed
        expected = jm.bootstrap(hemophilia_fit, 300).replicates.means[:, 0, 0]
        assert_allclose(used["cards"], expected, atol=1e-5)


@pytest.mark.slow
def test_rows_sharded_between_two_processes(capsys):
    import sharded_job

    with warnings.catch_warnings():
        sharded_job.main(60_000)
    expected = json.loads(capsys.readouterr().out)
    assert expected.pop("refusals") == [] and expected["sizes"][2] == 6
    both = reports(sharded_job.__file__, "60000")
    assert both[0]["means"] == both[1]["means"] and both[0]["figures"] == both[1]["figures"]
    for found in both:
        causes = (
            "NaN at row 7",
            "all the rows in one",
            "only the rows for jm.fit",
            "sample_weight",
            "50 rows in process 0, 51 rows in process 1",
        )
        assert all(c in text for c, text in zip(causes, found.pop("refusals"), strict=True))
        for name, value in found.items():
            assert_allclose(value, expected[name], rtol=1e-5, atol=2e-5, err_msg=name)


LATE_AND_FAILING = """
import sys, time
import jax
import jaxmix

rank = int(sys.argv[2])
jax.distributed.initialize(sys.argv[1], 2, rank, coordinator_bind_address=sys.argv[1])
jax.devices()
if rank:
    time.sleep(2)
    open("absent.npy")
jaxmix.fit(jaxmix.datasets.hemophilia().data, 2)
"""


def test_a_late_process_is_awaited_and_its_scripts_error_stops_the_others():
    (_, first), (_, second) = in_two_processes("-c", LATE_AND_FAILING)
    assert "In process 1, FileNotFoundError" in first and "absent.npy" in second


def test_results_travel_as_arrays_and_name_no_foreign_type(hemophilia_fit):
    value = [hemophilia_fit.params, {"a": (np.int32(3), None, np.zeros((0, 2), bool))}, 1.5]
    params, rest, number = messages.decoded(messages.encoded(value))
    assert type(params) is jm.Params and repr(rest) == repr(value[1]) and number == 1.5
    assert_allclose(params.covariances, hemophilia_fit.covariances, rtol=0)
    for kind in (["collections", "OrderedDict"], ["jaxmix._fitting.storage", "load"]):
        with pytest.raises(jm.InputError, match="Another process sent"):
            messages.decoded(json.dumps({"tuple": [], "kind": kind}).encode() + b"\n")
    with pytest.raises(TypeError):
        messages.encoded(np.array([object()]))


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
    monkeypatch.setattr(devices, "local_devices", lambda: [OddDevice()])
    with devices.placed_by_work(np.inf):
        assert tiling.choose_tiling(tiling.Workload(80, 6, False, 6, 2, 16), 1000).lanes > 100
    tiling.require_memory(1e8, "This", "", on_device=1e8)


def test_a_back_end_without_float64_gives_way_to_the_cpu(monkeypatch, hemophilia):
    real, odd = jax.local_devices, [OddDevice()]
    monkeypatch.setattr(
        jax, "local_devices", lambda backend=None: real(backend=backend) if backend else odd
    )
    monkeypatch.setattr(devices, "WORTH_A_GPU", 0)
    with pytest.warns(jm.FitWarning, match="METAL back end has no float64"):
        assert jm.fit(hemophilia.data, 2).log_likelihood == pytest.approx(77.03046, abs=1e-5)
