"""What a GPU would be asked to do, from XLA's GPU compiler and no GPU. Counts only, never times.

It needs ../shared/tools/gpu_compile.py, and CUDA set to the folder that that file describes.
"""

import os
import re
import runpy
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxmix as jm
from jaxmix._engine import programs, solver, tiling
from jaxmix._search.starts import LLOYD_STEPS

from .harness import SHARED, Row, SkippedError, at_least, at_most, blobs

CARD = tiling.Device("gpu", 38 << 30)
UNROLLED = 2  # steps in the body of a burst
BOOKKEEPING = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while")


class _CaughtError(Exception):
    pass


def _register_decompositions():
    """Without a card, JAX does not tell the compiler of cuSOLVER's and cuBLAS's routines."""
    sys.path.append(os.environ["CUDA"])
    from jax._src.lib import xla_client
    from jax_cuda12_plugin import _solver, cuda_plugin_extension

    library = Path(os.environ["CUDA"], "jax_plugins/xla_cuda12/xla_cuda_plugin.so")
    plugin = xla_client.load_pjrt_plugin_dynamically("cuda-routines", str(library))
    for name, routine in _solver.registrations().items():
        cuda_plugin_extension.register_custom_call_target(
            plugin, name, routine, "CUDA", int(name.endswith("_ffi"))
        )


def compiler():
    tool = SHARED.parent / "tools" / "gpu_compile.py"
    if not (tool.exists() and os.environ.get("CUDA")):
        raise SkippedError("it needs ../shared/tools/gpu_compile.py, and CUDA set as that says")
    compiled = runpy.run_path(str(tool))["compiled"]
    _register_decompositions()

    def for_the_card(program, arguments):
        static, operands = arguments[: program.n_static], arguments[program.n_static :]
        with programs.numerical_scope():
            return compiled(lambda *operands: program.function(*static, *operands), *operands)

    return for_the_card


@contextmanager
def on_the_cards_tiles(stop_at=None):
    """Run on the CPU as the card would be driven, and yield each program call with its result."""
    calls, run = [], programs.Program.__call__

    def watched(program, *arguments, **level):
        kept = arguments[: program.n_static] + jax.tree.map(np.array, arguments[program.n_static :])
        if program.function.__name__ == stop_at:
            calls.append((program, kept, None))
            raise _CaughtError
        result = run(program, *arguments, **level)
        calls.append((program, kept, jax.tree.map(np.array, result)))
        return result

    with (
        mock.patch.object(tiling, "current_device", lambda: CARD),
        mock.patch.object(programs.Program, "__call__", watched),
    ):
        try:
            yield calls
        except _CaughtError:
            return


def _loops(text):
    """For each computation: its own launches, and the (body, trips) of the loops in it."""
    found = {}
    for name, body in re.findall(r"^(?:ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S):
        kinds = re.findall(r"^ .*? = .*?[\])}] ([a-z][a-z\-]*)\(", body, re.M)
        inner = [
            (re.search(r"body=(%[\w.\-]+)", line)[1], re.search(r'"n":"(\d+)"', line))
            for line in body.splitlines()
            if " while(" in line
        ]
        own = sum(kind not in BOOKKEEPING for kind in kinds)
        found[name] = own, [(loop, trips and int(trips[1])) for loop, trips in inner]
    return found


def _launches(loops, name, unknown=0):
    """A loop of unknown length, such as the floor's, is taken to run `unknown` times."""
    own, inner = loops[name]
    return own + sum((trips or unknown) * _launches(loops, body, unknown) for body, trips in inner)


def launches_in_a_step(compile_, p, **options):
    with on_the_cards_tiles(stop_at="drain") as calls:
        jm.fit(np.random.default_rng(0).normal(size=(150, p)), 3, **options)
    program, arguments, _ = calls[-1]
    loops = _loops(compile_(program, arguments).as_text())
    bursts = (
        body
        for _, inner in loops.values()
        for body, n in inner
        if n == arguments[0].tiling.burst // UNROLLED
    )
    return max(_launches(loops, body) for body in bursts) / UNROLLED


def launches_to_draw(compile_, n):
    X, means = blobs(n, 4, 3, spread=6)
    fit = jm.fit(X, 3, init=jm.Params(np.full(3, 1 / 3), means, np.tile(np.eye(4), (3, 1, 1))))
    with on_the_cards_tiles(stop_at="map_block") as calls:
        jm.bootstrap(fit, 4)
    program, arguments, _ = calls[-1]
    text = compile_(program, arguments).as_text()
    return _launches(
        _loops(text), re.search(r"^ENTRY (%\S+)", text, re.M)[1], -(-4 // arguments[2].lanes)
    )


def _steps(calls):
    """Steps of single fits by precision, steps of lanes, and steps of whole tiles."""
    useful, lanes, tiles = Counter(), 0, 0
    for program, arguments, result in calls:
        if program is solver.drain:
            (plan, before, *_), (after, ticks) = arguments, result
            lanes, tiles = lanes + int(ticks) * plan.tiling.lanes, tiles + int(ticks)
            useful[after.points.dtype.name] += int((after.named.ticks - before.named.ticks).sum())
        elif getattr(arguments[0], "__name__", "") == "_draw_start":
            useful[result[1].dtype.name] += int(arguments[-1]) * (LLOYD_STEPS + 2)
    return useful, lanes, tiles


def sequence():
    """This needs no compiler."""
    X, rows = jm.datasets.iris().data, []
    for name, work in {
        "the default fit": lambda: jm.fit(X, 3),
        "select": lambda: jm.select(X),
    }.items():
        with on_the_cards_tiles() as calls:
            work()
        useful, lanes, tiles = _steps(calls)
        rows.append(at_least(f"useful lanes in {name}", 100 * useful.total() / lanes, 50, "%"))
        verdict = "met" if tiles <= 1500 else "MISSED"
        rows.append(Row("  steps in sequence", f"{tiles:,}", "<= 1,500", verdict))
    return rows


def counts():
    compile_, X, rows, seen = compiler(), jm.datasets.iris().data, [], {}
    for p in (2, 4, 8):
        rows.append(
            at_most(
                f"launches in a step, p={p}", launches_in_a_step(compile_, p, init="random"), 20, ""
            )
        )
        rows.append(Row("  in the default search", f"{launches_in_a_step(compile_, p):g}"))
        with mock.patch.dict(os.environ, JAXMIX_FUSED="1"):
            rows.append(
                Row(
                    "  with the fused kernel", f"{launches_in_a_step(compile_, p, init='random'):g}"
                )
            )
    drawn = [launches_to_draw(compile_, n) for n in (10_000, 100_000)]
    rows.append(
        Row("launches to draw 4 replicates: 10,000 rows, 100,000", f"{drawn[0]}, {drawn[1]}")
    )
    for name in ("hemophilia", "iris"):
        data = getattr(jm.datasets, name)()
        for starts in (None, 200, 2000):
            with on_the_cards_tiles() as calls:
                jm.fit(data.data, len(data.classes), starts=starts, dtype="float32")
            useful = _steps(calls)[0]
            share = 100 * useful["float64"] / useful.total()
            rows.append(
                at_most(f"float64 in a float32 search, {name}, starts={starts}", share, 5, "%")
            )
    with on_the_cards_tiles() as calls:
        fit = jm.fit(X, 3, init=jm.datasets.iris().target, prior=True)
        jm.fit(X, 3, dtype="float32"), jm.fit(X, 3, method="sem", starts=2)
        jm.select(X, 2), jm.bootstrap(jm.fit((10 * X).round(), 2, family="poisson"), 4)
        jm.bootstrap(fit, 4), jm.bootstrap(fit, 4, kind="weighted"), jm.jackknife(fit)
        jm.intervals(fit, replicates=4), jm.information_test(fit, 4)
        jm.compare_information(fit, draws=3000), jm.profile_interval(fit, "mean", 0)
        jm.fit(blobs(2000, 80, 2, 6)[0], 2, starts=2, max_iter=2)
    for program, arguments, _ in calls:
        shapes = jax.tree.map(lambda a: (a.shape, a.dtype), arguments[program.n_static :])
        seen.setdefault((program, arguments[: program.n_static], str(shapes)), (program, arguments))
    sizes = [compile_(*call).memory_analysis() for call in seen.values()]
    most = max(
        m.temp_size_in_bytes + m.argument_size_in_bytes + m.output_size_in_bytes for m in sizes
    )
    return [
        *rows,
        at_most(
            f"most memory of {len(sizes)} programs, all of which compile", most / 1e9, 38, " GB"
        ),
    ]
