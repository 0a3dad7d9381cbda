import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
JOB = Path(__file__).with_name("device_job.py")


def assert_same_answers(output, expected):
    for name, value in json.loads(output.splitlines()[-1])["answers"].items():
        assert_allclose(value, expected[name], rtol=1e-7, err_msg=name)


@pytest.fixture(scope="module")
def one_device():
    from device_job import answers

    return answers()


def test_several_devices(python, one_device):
    done = python(JOB, env={"JAX_NUM_CPU_DEVICES": "3"})
    assert_same_answers(done.stdout, one_device)
    used = json.loads(done.stdout)
    assert used["devices"] == 3 and used["sharded"]


def test_two_processes(one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy named in the environment must not take the loopback traffic.
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    processes = [
        subprocess.Popen(
            [sys.executable, JOB, address, str(rank)],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        assert_same_answers(output, one_device)
        used = json.loads(output.splitlines()[-1])
        assert used["sharded"] and used["replicates"] == 100
