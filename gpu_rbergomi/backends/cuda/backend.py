"""The back end for CUDA devices: how work is sized, spread over them and brought back."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate, cycle, pairwise
from types import ModuleType
from typing import Any

import cupy
import cupyx
import numpy as np

from gpu_rbergomi.backends.cuda import dated, draws, paths, teams
from gpu_rbergomi.backends.cuda.card import card_of
from gpu_rbergomi.backends.cuda.draws import forget
from gpu_rbergomi.backends.cuda.failures import translated
from gpu_rbergomi.backends.cuda.launch import on_device
from gpu_rbergomi.backends.cuda.source import RUN
from gpu_rbergomi.backends.cuda.sums import add_blocks, matmul, sum_terms, summarise
from gpu_rbergomi.backends.recording import Recording
from gpu_rbergomi.backends.threads import Item
from gpu_rbergomi.backends.types import (
    SCRAMBLES,
    BatchSize,
    Convolution,
    Poll,
    Summary,
    Sums,
    Workload,
)
from gpu_rbergomi.common.arrays import Array, Floats, slices

# A step that `simulate` writes out takes about as long as this many that only add to integrals.
_WRITTEN_STEP_COST = 8

# Beyond these a card is full already. The first is in samples, over all scenarios.
_MOST_SAMPLES, _MOST_SCENARIO_BLOCKS, _MOST_OPTION_BLOCKS = 2**22, 2**12, 2**15

# Of the free memory: for a batch, and for the totals of each part in hand.
_MEMORY_SHARE, _TOTALS_SHARE, _MOST_TOTALS_MEMORY = 0.6, 0.08, 2**30
# The most that the sums of a block take: of a scenario, of an option, and of each of its runs.
_SCENARIO_BYTES, _OPTION_BYTES, _RUN_BYTES = 25_000, 11_000, 10_500


class CupyBackend:
    """Implements `gpu_rbergomi.backends.Backend`. `probe.open_backend` makes one that works."""

    name: str = "cupy"
    xp: ModuleType = cupy
    default_convolution: Convolution = "recursive"
    tile_size: int = 2**24

    philox, normals = staticmethod(draws.philox), staticmethod(draws.normals)
    increments, discretise = staticmethod(paths.increments), staticmethod(teams.discretise)
    path_functionals = staticmethod(paths.path_functionals)
    dated_paths = staticmethod(dated.dated_paths)
    forecasts = staticmethod(dated.forecasts)
    sums = staticmethod(sum_terms)
    add_payoffs, matmul = staticmethod(dated.add_payoffs), staticmethod(matmul)
    evaluate, output_products = staticmethod(dated.evaluate), staticmethod(dated.output_products)
    add_blocks = staticmethod(add_blocks)
    summarise = staticmethod(summarise)

    def __init__(self, devices: Sequence[int]) -> None:
        self.devices = tuple(devices)
        self.card = card_of(self.devices)
        self.compiled = self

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

    @translated()
    def batch_size(self, workload: Workload) -> BatchSize:
        steps, grids, samples = workload.steps, workload.grids, workload.block_samples
        memory = _MEMORY_SHARE * min(map(_free_memory, self.devices))
        memory -= 2 * steps * (32 * SCRAMBLES + 4 * 32)  # the scrambles' keys and the directions
        if workload.convolution == "fft":
            # Increments, two spectra, the result, and a work area for each of the two plans.
            memory -= 8 * 8 * min(max(paths.FFT_TILE, 4 * steps * SCRAMBLES), 4 * steps * samples)
        # Of the rest, a third is for options. A sample has its integrals, its estimator's arrays,
        # its row of the table in terms.cu, and its Sobol point.
        per_block = _SCENARIO_BYTES + samples * (600 * grids + 250 + 32 * steps // SCRAMBLES)
        all_steps = steps if grids == 1 else 2 * steps  # one launch has the coarser grids too
        block_steps = all_steps * samples * workload.step_cost
        by_time = self.card.steps_in_a_launch(workload.dtype) // block_steps
        enough = min(_MOST_SAMPLES // samples, _MOST_SCENARIO_BLOCKS)
        blocks = max(min(int(memory * 2 / 3 // per_block), by_time, enough), 1)
        per_option = _OPTION_BYTES + _RUN_BYTES * -(-samples // (RUN * SCRAMBLES))
        option_prices = (2 if workload.is_fused else 4) * grids * samples
        prices = self.card.prices_in_a_launch(workload.dtype) // option_prices
        options = max(min(int(memory / 3 // per_option), prices, _MOST_OPTION_BLOCKS), 1)
        return BatchSize(blocks, options, blocks, options, ways=len(self.devices))

    @translated()
    def totals_memory(self, threads: int) -> int:
        return min(int(_TOTALS_SHARE * _free_memory(self.devices[0])), _MOST_TOTALS_MEMORY)

    @contextmanager
    def at_home(self) -> Iterator[None]:
        """On the first device."""
        with translated(), on_device(self.devices[0]), _without_cub:
            yield

    def run(
        self, work: Callable[[Item, Poll], Sums], items: Iterable[Item], threads: int
    ) -> Generator[tuple[Item, Sums], None, None]:
        """One host thread keeps two batches queued on each device. The first device's sums stay
        where they are, and those of the others go by way of the host."""
        queued: deque[tuple[Item, Sums, Any]] = deque()
        try:
            for item, device in zip(items, cycle(self.devices)):
                with translated(), on_device(device), _without_cub:
                    found = work(item, lambda: None)
                    if device != self.devices[0]:
                        found = Sums._make(map(_start_copy, found))
                    queued.append((item, found, cupy.cuda.get_current_stream().record()))
                    del found
                if len(queued) >= 2 * len(self.devices):
                    yield _take_oldest(queued)
            while queued:
                yield _take_oldest(queued)
        finally:
            # A copy that is still on its way must not land in memory that has been reused.
            for _, _, event in queued:
                with suppress(RuntimeError):  # after a fault the device writes nothing more
                    event.synchronize()

    def record(
        self, work: Callable[[Sequence[Array]], Summary], inputs: Sequence[Floats], threads: int
    ) -> tuple[Recording, Summary]:
        """On the first device. The inputs go up in one copy."""

        def joined(arrays: Sequence[Floats]) -> Floats:
            return np.concatenate([each.ravel() for each in arrays])

        def at_home(replay: Callable[[], Summary]) -> Summary:
            with translated(), on_device(self.devices[0]):
                return replay()

        with self.at_home():
            parcel = cupy.asarray(joined(inputs))
            ends = pairwise(accumulate((each.size for each in inputs), initial=0))
            own = [parcel[a:b].reshape(x.shape) for (a, b), x in zip(ends, inputs, strict=True)]
            with (made := Recording(lambda new: parcel.set(joined(new)), at_home)).listening():
                return made, work(own)

    def in_tiles(self, work: Callable[[slice], None], rows: int, width: int, threads: int) -> None:
        """The work keeps nothing of its own in memory, so a tile is as long as a launch may be."""
        steps = self.card.steps_in_a_launch("float64") // _WRITTEN_STEP_COST
        waiting = deque(slices(rows, steps // width))
        while waiting:
            tile = waiting.popleft()
            try:
                with translated(), _without_cub:
                    work(tile)
            except MemoryError:
                if (middle := (tile.start + tile.stop) // 2) == tile.start:
                    raise
                self.release_memory()
                waiting += slice(tile.start, middle), slice(middle, tile.stop)

    @translated()
    def release_memory(self) -> None:
        """A kept table may lie in a large block of the pool, and would hold on to all of it."""
        forget()
        for device in self.devices:
            with on_device(device):
                cupy.fft.config.get_plan_cache().clear()
                cupy.get_default_memory_pool().free_all_blocks()
        cupy.get_default_pinned_memory_pool().free_all_blocks()


class _WithoutCub:
    """CuPy's CUB kernels come compiled, so the tests cannot run them, and they add in an order of
    their own. The switch is global, so it is put back when the last thread leaves."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._before: tuple[list[int], list[int]] = [], []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                core = cupy._core
                self._before = core.get_routine_accelerators(), core.get_reduction_accelerators()
                self._choose([], [])
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._choose(*self._before)

    @staticmethod
    def _choose(routines: list[int], reductions: list[int]) -> None:
        cupy._core.set_routine_accelerators(routines)
        cupy._core.set_reduction_accelerators(reductions)


_without_cub = _WithoutCub()


def _free_memory(device: int) -> int:
    with on_device(device):
        pool = cupy.get_default_memory_pool()
        free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)


def _start_copy(array: Array) -> Array:
    """Without pinned memory, the copy is waited for."""
    with suppress(MemoryError), translated():
        return array.get(out=cupyx.empty_pinned(array.shape, array.dtype), blocking=False)
    return array.get()


@translated()
def _take_oldest(queued: deque[tuple[Item, Sums, Any]]) -> tuple[Item, Sums]:
    queued[0][2].synchronize()
    return queued.popleft()[:2]
