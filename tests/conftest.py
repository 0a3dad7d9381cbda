import gc
import json
import os
import subprocess
import sys
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmix as jm
from jaxmix._app.main import main
from jaxmix._engine import devices, programs

ROOT = Path(__file__).parent.parent
# The tests spend their time compiling, and these take a third less. The benchmarks, and CI's trial
# of the wheel, check the answers of optimised code.
QUICK = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1"
)
os.environ["XLA_FLAGS"] = f"{QUICK} {os.environ.get('XLA_FLAGS', '')}"
# The workers already fill the cores, and a library's idle threads would spin against them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
jax.config.update("jax_traceback_in_locations_limit", 0)  # lowering would walk pytest's deep stack
gc.set_threshold(50_000)  # tracing makes many short-lived objects


@pytest.fixture(scope="session", autouse=True)
def program_cache(tmp_path_factory):
    """Share compiled programs between test processes, and keep out of the user's own cache."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    os.environ["JAXMIX_CACHE_DIR"] = str(folder)
    os.environ.pop("JAXMIX_NO_CACHE", None)


@pytest.fixture
def optimised(monkeypatch):
    """For a test that spends longer running its programs than compiling them."""
    monkeypatch.setattr(programs, "_chosen_level", lambda *_: programs.Level.USUAL)


@pytest.fixture
def gpu(monkeypatch):
    """A context in which the CPU stands in for a GPU, which is named unless told otherwise."""

    @contextmanager
    def standing_in(memory=1 << 30, named=True):
        with (
            monkeypatch.context() as patch,
            jax.default_device(jax.devices()[0] if named else None),
        ):
            patch.setattr(devices, "describe", lambda _: devices.Device("gpu", memory))
            yield

    return standing_in


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def iris():
    return jm.datasets.iris()


@pytest.fixture(scope="session")
def hemophilia():
    return jm.datasets.hemophilia()


@pytest.fixture(scope="session")
def iris_fit(iris):
    return jm.fit(iris.data, 3, init=iris.target)


@pytest.fixture(scope="session")
def hemophilia_fit(hemophilia):
    return jm.fit(hemophilia.data, 2, init=hemophilia.target)


@pytest.fixture(scope="session")
def tied_fit(hemophilia):
    return jm.fit(hemophilia.data, 2, covariance="tied", init=hemophilia.target)


def unshipped(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} may not be shipped, and is not in ../shared/data")
    return path


@pytest.fixture
def stamps_path():
    return unshipped("stamps.csv")


@pytest.fixture
def soybean_path():
    return unshipped("soybean.csv")


@pytest.fixture
def stamps(stamps_path):
    return np.loadtxt(stamps_path, skiprows=1)


@pytest.fixture
def stamps_fit(stamps):
    sizes = np.array([150, 156, 45, 61, 52, 15, 6])
    means = [0.07242, 0.07970, 0.09048, 0.10025, 0.10949, 0.12078, 0.12934]
    return jm.fit(stamps, 7, init=jm.Params(sizes / 485, means, np.full(7, 0.002**2)))


@pytest.fixture
def hemophilia_csv(tmp_path):
    path = tmp_path / "hemophilia.csv"
    path.write_bytes(files("jaxmix.datasets").joinpath("hemophilia.csv").read_bytes())
    return path


@pytest.fixture
def python():
    """Run a fresh interpreter."""

    def run(*arguments, env=None, check=True, **options):
        command = [sys.executable, *map(str, arguments)]
        environment = os.environ | (env or {})
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=400, **options
        )
        assert done.returncode == 0 or not check, done.stderr
        return done

    return run


@pytest.fixture
def jaxmix(capsys, tmp_path, monkeypatch):
    """Run the command in this process, and return its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(line, expect=0):
        status = main(line.split())
        output, errors = capsys.readouterr()
        assert status == expect, errors
        return errors if expect else json.loads(output) if "--json" in line else output

    return run
