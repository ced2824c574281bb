"""The back end for CUDA devices: how work is sized, spread over them and brought back."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from itertools import cycle
from types import ModuleType
from typing import Any, TypeVar

import cupy
import cupyx

from gpu_rbergomi.arrays import Array, Floats, Integers, Precision, slices
from gpu_rbergomi.backends.cuda import draws, paths, sums
from gpu_rbergomi.backends.types import (
    SCRAMBLES,
    BatchSize,
    Convolution,
    Functionals,
    Poll,
    Simulation,
    Sums,
    Terms,
    Workload,
)

Item = TypeVar("Item")

# Limits on one launch, in steps and in Black prices of a pair. By their instruction counts they
# take a few tenths of a second on a T4, well short of a display's watchdog.
_LAUNCH_STEPS = {"float32": 2**32, "float64": 2**27}
_LAUNCH_PRICES = {"float32": 2**28, "float64": 2**26}

# Beyond these a card is full already, and only the sums that go back to the host would grow.
_MOST_SCENARIO_BLOCKS, _MOST_OPTION_BLOCKS = 512, 8192

_MEMORY_SHARE = 0.6
_TILE_SIZE = 2**24  # numbers in one array: enough to fill a card


class CupyBackend:
    """Implements `gpu_rbergomi.backends.Backend`. `probe.open_backend` makes one that works."""

    name: str = "cupy"
    xp: ModuleType = cupy
    default_convolution: Convolution = "recursive"

    def __init__(self, devices: Sequence[int]) -> None:
        self.devices = tuple(devices)

    def describe(self) -> str:
        runtime = cupy.cuda.runtime
        cards = []
        for device in self.devices:
            card = runtime.getDeviceProperties(device)
            cards.append(
                f"{card['name'].decode()} (sm_{card['major']}{card['minor']}, "
                f"{card['totalGlobalMem'] / 2**30:.0f} GiB)"
            )
        driver, nvrtc = runtime.driverGetVersion(), cupy.cuda.nvrtc.getVersion()
        return (
            f"{', '.join(cards)}; CuPy {cupy.__version__}, NVRTC {nvrtc[0]}.{nvrtc[1]}, "
            f"driver for CUDA {driver // 1000}.{driver % 1000 // 10}"
        )

    def batch_size(self, workload: Workload) -> BatchSize:
        steps, grids, samples = workload.steps, workload.grids, workload.block_samples
        memory = _MEMORY_SHARE * min(map(_free_memory, self.devices))
        memory -= 2 * steps * (32 * SCRAMBLES + 4 * 32)  # the scrambles' keys and the directions
        if workload.convolution == "fft":
            # Increments, two spectra, the result, and a work area for each of the two plans.
            memory -= 8 * 8 * min(max(paths.FFT_TILE, 4 * steps * SCRAMBLES), 4 * steps * samples)
        # A sample's integrals, its estimator's arrays and its plain columns; then its Sobol point.
        per_block = samples * (600 * grids + 200 + 32 * steps // SCRAMBLES)
        by_time = _LAUNCH_STEPS[workload.dtype] // (steps * samples)
        blocks = max(min(int(memory // per_block), by_time, _MOST_SCENARIO_BLOCKS), 1)
        prices = _LAUNCH_PRICES[workload.dtype] // (4 * grids * samples)
        options = max(min(int(memory // 2**15), prices, _MOST_OPTION_BLOCKS), 1)
        return BatchSize(blocks, options, blocks, options, ways=len(self.devices))

    def run(
        self, work: Callable[[Item, Poll], Sums], items: Iterable[Item], threads: int
    ) -> Generator[tuple[Item, Sums], None, None]:
        """One host thread keeps two batches queued on each device, and waits only for the copy
        of the oldest batch's sums."""
        queued: deque[tuple[Item, Sums, Any]] = deque()
        try:
            for item, device in zip(items, cycle(self.devices)):
                with cupy.cuda.Device(device):
                    copies = Sums._make(map(_start_copy, work(item, lambda: None)))
                    queued.append((item, copies, cupy.cuda.get_current_stream().record()))
                if len(queued) >= 2 * len(self.devices):
                    yield _take_oldest(queued)
            while queued:
                yield _take_oldest(queued)
        finally:
            # A copy that is still on its way must not land in memory that has been reused.
            for _, _, event in queued:
                event.synchronize()

    def in_tiles(self, work: Callable[[slice], None], rows: int, width: int, threads: int) -> None:
        for tile in slices(rows, _TILE_SIZE // width):
            work(tile)

    def release_memory(self) -> None:
        cupy.fft.config.get_plan_cache().clear()
        cupy.get_default_memory_pool().free_all_blocks()

    def philox(self, counter: tuple[int, int, int, int], key: int) -> list[int]:
        return draws.philox(counter, key)

    def normals(
        self, seed: int, stream: int, samples: range, steps: int, dtype: Precision
    ) -> Array:
        return draws.normals(seed, stream, samples, steps, dtype)

    def path_functionals(self, simulation: Simulation, samples: range, poll: Poll) -> Functionals:
        return paths.path_functionals(simulation, samples, poll)

    def sums(self, terms: Terms, scenarios: Integers, log_strikes: Floats, poll: Poll) -> Sums:
        return sums.sum_terms(terms, scenarios, log_strikes)


def _free_memory(device: int) -> int:
    with cupy.cuda.Device(device):
        pool = cupy.get_default_memory_pool()
        free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)


def _start_copy(array: Array) -> Array:
    return array.get(out=cupyx.empty_pinned(array.shape, array.dtype), blocking=False)


def _take_oldest(queued: deque[tuple[Item, Sums, Any]]) -> tuple[Item, Sums]:
    queued[0][2].synchronize()
    return queued.popleft()[:2]
