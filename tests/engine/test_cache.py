"""Compiled programs are kept between runs."""

import gc
import json
import os
import shutil
import sys
import threading
from functools import lru_cache
from unittest import mock

import jax
import numpy as np
import pytest
from conftest import ROOT

from jaxmix import _loops
from jaxmix._engine import cache, programs, workers
from jaxmix._input.options import checked_options
from jaxmix._input.posing import pose
from jaxmix._input.samples import read_sample
from jaxmix._progress import tracking
from jaxmix._search import run
from jaxmix._search.batch import Pool

SCRIPT = """
import gc, json, sys, jax, numpy as np, jaxmix as jm
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: seen.append(name))
X = np.random.default_rng(0).normal(size=(60, 9))  # wide enough to need LAPACK
fit = jm.fit(X, 1, init=jm.Params([1.0], np.zeros((1, 9)), [np.eye(9)]), max_iter=3)
ours = sum("backend_compile" in name for name in seen), sum("jaxpr_trace" in name for name in seen)
assert gc.isenabled()
import scipy.linalg
assert scipy.linalg.cython_lapack and scipy.linalg.det(2 * np.eye(3)) == 8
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


@pytest.mark.slow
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


def test_the_key_follows_jaxs_settings_for_compiling():
    def key():
        return cache.entry_for("a program", jax.devices()[0])

    usual = key()
    for name, alters in (("jax_disable_most_optimizations", True), ("jax_log_compiles", False)):
        jax.config.update(name, True)
        try:
            assert (key() != usual) == alters
        finally:
            jax.config.update(name, False)


def test_an_upgrade_under_a_running_process_stores_nothing(python, tmp_path):
    shutil.copytree(ROOT / "jaxmix", tmp_path / "jaxmix")
    upgrade = "import jaxmix; open(jaxmix.__file__, 'a').write('# a later release')\n"
    python("-c", upgrade + SCRIPT, cwd=tmp_path, env={"JAXMIX_CACHE_DIR": str(tmp_path)})
    assert "later release" in (tmp_path / "jaxmix" / "__init__.py").read_text()
    assert not list((tmp_path / "programs").iterdir())


def test_a_failed_write_leaves_nothing(tmp_path):
    compiled, entry = jax.jit(lambda x: x).lower(1.0).compile(), tmp_path / "jit_entry"
    (entry / "in the way").mkdir(parents=True)
    cache.store_program(entry, compiled)
    assert list(tmp_path.iterdir()) == [entry]
    cache.store_program(tmp_path / "jit_other", compiled)
    assert cache.load_program(tmp_path / "jit_other", jax.devices()[0])


def test_the_oldest_programs_make_room(tmp_path, monkeypatch):
    compiled = jax.jit(lambda x: x).lower(1.0).compile()
    names = [f"jit_{i:x}" for i in range(1, 17)]
    for age, name in enumerate(names):
        cache.store_program(tmp_path / name, compiled)
        os.utime(tmp_path / name, (age, age))
        monkeypatch.setattr(cache, "LARGEST_CACHE", 3.5 * (tmp_path / name).stat().st_size)
    assert {entry.name for entry in tmp_path.iterdir()} == set(names[-3:])


def test_a_program_that_is_no_longer_kept_frees_its_code(monkeypatch):
    """Or a long session would use up the memory maps that a process may have."""
    monkeypatch.setattr(programs, "_slot", lru_cache(2)(programs._slot.__wrapped__))
    double, live = programs.Program(lambda x: 2 * x, 0), jax.devices()[0].client.live_executables
    counts = []
    for length in range(1, 7):
        assert double(np.ones(length)).tolist() == [2] * length
        gc.collect()
        counts.append(len(live()))
    assert counts[-1] <= counts[1]


def test_tracing_may_need_a_program_that_is_waiting_for_its_turn(monkeypatch):
    monkeypatch.setattr(programs, "LONGEST_TURN", 0.2)
    inner = programs.Program(lambda x: x + 1, 0)
    other = threading.Thread(target=inner, args=(np.ones(2),))

    def outer(x):
        other.start()
        other.join(60)
        with jax.ensure_compile_time_eval():
            return x * inner(np.ones(2)) * (not other.is_alive())

    assert programs.Program(outer, 0)(np.arange(2.0)).tolist() == [0, 2]


def test_a_program_compiled_ahead_is_traced_once_and_not_run():
    traces, results = [], []
    double = programs.Program(lambda x: traces.append(1) or 2 * x, 0)
    with mock.patch.dict(os.environ, JAXMIX_THREADS="2", JAXMIX_NO_CACHE="1"):
        workers.compile_ahead(lambda: results.append(double(np.ones(2))), lambda: 1 / 0)
        for thread in threading.enumerate():
            if thread.name == "jaxmix-compiler":
                thread.join()
        assert (traces, results) == ([1], [])
        assert double(np.arange(2.0)).tolist() == [0, 2] and traces == [1]


@pytest.mark.parametrize(("terminal", "progress"), [(True, None), (True, False), (False, None)])
def test_a_terminal_is_told_what_it_waits_for(terminal, progress, capsys, monkeypatch):
    monkeypatch.setenv("JAXMIX_NO_CACHE", "1")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    fresh = programs.Program(lambda x: -x, 0)
    for compiles in (True, False):
        with tracking(progress, 1, "steps"):
            fresh(1.0)
        assert ("Compiling" in capsys.readouterr().err) == (
            compiles and terminal and progress is None
        )


def test_the_level_of_compilation_follows_the_work_foreseen(iris):
    def level(rows, **options):
        problem = pose(read_sample(np.tile(iris.data, (rows, 1))), checked_options(3, **options))
        return run._setup_alone(problem, Pool.of(problem)).level

    assert level(1) == level(1, starts=8) == programs.Level.BRIEF
    assert level(40) == level(1, starts=200) == level(1, effort=10) == programs.Level.USUAL
    assert programs.level_for(40_000) == programs.Level.FULL > programs.level_for(20_000)


def test_a_program_keeps_its_loops_and_traces_a_repeated_part_once():
    traces = []
    halved = _loops.traced_once(lambda x: traces.append("part") or jax.numpy.where(x > 0, x / 2, x))

    def body(_, x):
        traces.append("body")
        return halved(halved(x))

    def whole(x):
        x = _loops.fori_loop(0, 3, body, x)
        return _loops.map_loop(lambda entry: traces.append("entry") or entry + 1, x)

    assert programs.Program(whole, 0)(np.array([64.0, -1])).tolist() == [2, 0]
    assert traces == ["body", "part", "entry"]
