"""Compiled programs are kept between runs."""

import json
import os

import pytest

from jaxmix._engine import cache

SCRIPT = """
import json, sys, jax, numpy as np, jaxmix as jm
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: seen.append(name))
X = np.random.default_rng(0).normal(size=(60, 9))  # wide enough to need LAPACK
fit = jm.fit(X, 1, init=jm.Params([1.0], np.zeros((1, 9)), [np.eye(9)]), max_iter=3)
ours = sum("backend_compile" in name for name in seen), sum("jaxpr_trace" in name for name in seen)
jax.jit(lambda x: x + 1)(1.0)
print(json.dumps([fit.log_likelihood, *ours, jax.config.jax_compilation_cache_dir]))
"""


def test_a_second_run_neither_traces_nor_compiles(python, tmp_path):
    def run(**more):
        return json.loads(
            python("-c", SCRIPT, env={"JAXMIX_CACHE_DIR": str(tmp_path), **more}).stdout
        )

    height, compiled, traced, theirs = run()
    (entry,) = (tmp_path / "programs").iterdir()  # the caller's own function is not kept
    assert compiled and traced >= 2 and theirs is None
    again, compiled, traced, _ = run()
    assert again == height and compiled == 0 and traced <= 1  # one small trace starts LAPACK
    entry.unlink()
    assert run(JAXMIX_NO_CACHE="1")[1] and not entry.exists()


def test_a_program_that_came_from_jaxs_own_cache_can_be_kept(python, tmp_path):
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    theirs["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    runs = [
        json.loads(
            python("-c", SCRIPT, env=theirs | {"JAXMIX_CACHE_DIR": str(tmp_path / name)}).stdout
        )
        for name in "abb"
    ]
    assert len({run[0] for run in runs}) == 1 and runs[2][3] == str(tmp_path / "jax")


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="this system has no owners and modes")
def test_programs_are_kept_only_where_no_one_else_can_write(tmp_path, caplog):
    folder = tmp_path / "a" / "programs"
    assert cache._prepared(folder) and folder.stat().st_mode & 0o777 == 0o700
    entry = folder / "jit_drain-cache"
    entry.touch()
    folder.chmod(0o755)
    for path, mode in ((folder, 0o775), (folder, 0o1777), (folder.parent, 0o757), (entry, 0o666)):
        before = path.stat().st_mode
        path.chmod(mode)
        assert not cache._prepared(folder)
        assert f"Other users can write to {path}," in caplog.messages[-1]
        path.chmod(before)
    folder.parent.chmod(0o1777)
    assert cache._prepared(folder)
    if os.geteuid() == 0:
        os.chown(folder, 12345, -1)
        assert cache._exposed(folder) == folder
