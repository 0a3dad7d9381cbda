import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmix as jm
from jaxmix._app import cache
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


def test_two_processes(one_device, hemophilia_fit):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy named in the environment must not take the loopback traffic.
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    running = [
        subprocess.Popen(
            [sys.executable, JOB, address, str(rank)],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in running]
    finally:
        for process in running:
            process.kill()
    for output in outputs:
        assert_same_answers(output, one_device)
        used = json.loads(output.splitlines()[-1])
        assert used["sharded"] and used["replicates"] == 100
        *differing, failed = used["errors"]
        assert len(differing) == 8 and all("the same data" in error for error in differing)
        assert "number of components" in failed
        expected = jm.bootstrap(hemophilia_fit, 300).replicates.means[:, 0, 0]
        assert_allclose(used["cards"], expected, atol=1e-5)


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


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="this system has no owners and modes")
def test_programs_are_kept_only_where_no_one_else_can_write(tmp_path):
    folder = tmp_path / "a" / "programs"
    assert cache._prepared(folder) and folder.stat().st_mode & 0o777 == 0o700
    entry = folder / "jit_drain-cache"
    entry.touch()
    folder.chmod(0o755)
    for path, mode in ((folder, 0o775), (folder, 0o1777), (folder.parent, 0o757), (entry, 0o666)):
        before = path.stat().st_mode
        path.chmod(mode)
        with pytest.warns(jm.FitWarning, match=f"Other users can write to {path},"):
            assert not cache._prepared(folder)
        path.chmod(before)
    folder.parent.chmod(0o1777)
    assert cache._prepared(folder)
    if os.geteuid() == 0:
        os.chown(folder, 12345, -1)
        assert cache._exposed(folder) == folder
