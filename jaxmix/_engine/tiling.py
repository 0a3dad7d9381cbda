"""How many fits and rows a device takes at a time.

A CPU wants a tile that stays in its cache; a GPU wants as much as its memory allows. A CPU's tiles
never depend on the number of fits, and a GPU's only coarsely.
"""

from dataclasses import dataclass, replace

import jax
import numpy as np

from .._errors import InputError
from .devices import (
    UNKNOWN_MEMORY,
    cluster,
    current_device,
    on_gpu,
    placed_by_work,
    require_own_threads,
    sharing_count,
)

CPU_CACHE_BYTES = 1 << 20
CPU_BLOCK_BYTES = 32 << 20
CPU_LANES, CPU_FITS_A_LANE = 16, 32
# A round of a search has about this many starts. On a GPU, smaller batches share the program for
# this many.
FEW_LANES = 8
# Rows beyond which one fit is worth splitting between cores and devices.
MANY_ROWS = 1 << 15
# Each of these widths is another program to compile, so there are few.
GPU_LANES = (1, 2, 8, 32, 128, 512, 2048)
GPU_FITS_A_LANE, LEAST_GPU_CAPACITY = 4, 16


@dataclass(frozen=True)
class Workload:
    """The size of one fit, in numbers of floats."""

    rows: int
    features: int  # for each row
    shares_features: bool
    scratch: int  # for each row and fit, during a step
    owned: int  # for each row and fit, stored
    state: int
    whole: bool = False  # whether the rows must not be cut into chunks


@dataclass(frozen=True)
class Tiling:
    lanes: int  # fits that step together
    capacity: int  # fits queued for those lanes in one block
    chunk: int | None  # rows at a time
    burst: int  # steps between looks for finished fits
    accelerator: bool = False

    @property
    def least_block(self) -> int:
        """The fewest fits that are worth a worker. A GPU does best with them all in one block."""
        return self.capacity if self.accelerator else self.lanes


def planned_memory() -> int:
    """The memory that tiles are sized for. A distributed job plans for its smallest GPU."""
    return cluster.memory or current_device().memory or UNKNOWN_MEMORY


def _gpu_budget() -> int:
    """The bytes that one tile may take on a GPU."""
    # Compiled programs need room for copies and temporaries, so plan for a sixteenth. Past a few
    # million entries a step fills the device, and more lanes only slow a small batch.
    return min(planned_memory() // 16, 1 << 28)


def _power_of_two_within(value: float, low: int, high: int) -> int:
    return max(low, min(high, 1 << max(0, int(value).bit_length() - 1)))


def padded_rows(n: int) -> int:
    """n rounded up to one of a few sizes, so that similar data sets share a compiled program."""
    if n <= 32:
        return 32
    step = max(16, 1 << ((n - 1).bit_length() - (3 if n <= 4096 else 4)))
    if n > MANY_ROWS:  # sharded rows must divide evenly between the devices
        require_own_threads()
        step *= jax.device_count()
    return -(-n // step) * step


def dividing_chunk(rows: int, wanted: float) -> int | None:
    """The largest power of two that divides the rows and is at most `wanted`; None for all."""
    return None if rows <= wanted else min(rows & -rows, _power_of_two_within(wanted, 16, 1 << 30))


def choose_tiling(work: Workload, n_fits: int, cpu_lanes: int = CPU_LANES) -> Tiling:
    """Size the tiles and chunks for some fits.

    When no fit is waiting, lanes stand idle until the slowest ends. So a few fits get few lanes.
    """
    own_features = 0 if work.shares_features else work.features
    row_bytes = 8 * (work.scratch + own_features)
    whole_row_bytes = 8 * (work.scratch + work.features)
    stored = 8 * (work.rows * work.owned + 3 * work.state)
    lane_bytes = work.rows * row_bytes + 64 * work.state
    if not on_gpu():
        fits_in_cache = work.rows * whole_row_bytes <= CPU_CACHE_BYTES
        wanted = min(512, max(128, CPU_CACHE_BYTES / whole_row_bytes))
        chunk = None if fits_in_cache or work.whole else dividing_chunk(work.rows, wanted)
        lanes = _power_of_two_within(CPU_CACHE_BYTES / lane_bytes, 1, 1 if chunk else cpu_lanes)
        queued = _power_of_two_within(CPU_BLOCK_BYTES / stored, lanes, CPU_FITS_A_LANE * cpu_lanes)
        return Tiling(lanes, queued, chunk, 1)
    budget = _gpu_budget()
    chunk = None if work.whole else dividing_chunk(work.rows, budget / whole_row_bytes)
    # Fewer lanes would be busier, but would take more steps in sequence.
    most = max(size for size in GPU_LANES if size <= n_fits)
    lanes = _power_of_two_within(budget / (lane_bytes + stored), 1, most)
    queued = max(LEAST_GPU_CAPACITY, GPU_FITS_A_LANE * lanes)
    capacity = _power_of_two_within(planned_memory() / 64 / stored, lanes, queued)
    # A GPU reads a loop's condition back to the host, so look less often.
    return Tiling(lanes, capacity, chunk, 1 if chunk else 6, accelerator=True)


def narrowed(tiling: Tiling, floats: float) -> Tiling:
    """The same blocks, with only as many lanes as suit work that needs `floats` in each."""
    budget = _gpu_budget() if tiling.accelerator else 4 * CPU_CACHE_BYTES
    return replace(tiling, lanes=_power_of_two_within(budget / (8 * floats), 1, tiling.lanes))


def require_memory(needed: float, what: str, cure: str, on_device: float = 0) -> None:
    """Refuse, before any work is done, a request that cannot fit."""
    if needed < 64 << 20:
        return
    import psutil

    limits = [(needed, psutil.virtual_memory().available, "memory")]
    with placed_by_work(np.inf):  # data that could fill a GPU are worth one
        if on_device and on_gpu() and current_device().memory:
            limits.append((on_device / sharing_count(), current_device().memory, "device memory"))
    for wanted, free, where in limits:
        if wanted > free:
            raise InputError(
                f"{what} would need about {wanted / 1e9:,.1f} GB of {where}, "
                f"and {free / 1e9:,.1f} GB is available. {cure}"
            )


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros on a 64-byte boundary. JAX uses such an array in place, and would copy any other."""
    size = int(np.prod(shape))
    buffer = np.zeros(size + 8)
    first = -buffer.ctypes.data % 64 // 8
    return buffer[first : first + size].reshape(shape)


def padded(column: np.ndarray, fill: np.ndarray | float = 0) -> np.ndarray:
    """Entries for each row, on the last axis, padded like the working data."""
    n = column.shape[-1]
    result = np.full((*column.shape[:-1], padded_rows(n)), fill, column.dtype)
    result[..., :n] = column
    return result
