"""How work is sized for CUDA devices, spread over them and brought back."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from itertools import cycle
from typing import Any

import cupy
import cupyx

from gpu_rbergomi.backends.cuda import paths
from gpu_rbergomi.backends.cuda.card import Card
from gpu_rbergomi.backends.cuda.failures import translated
from gpu_rbergomi.backends.cuda.launch import on_device
from gpu_rbergomi.backends.cuda.memory import DeviceMemory, free_memory, without_cub
from gpu_rbergomi.backends.cuda.source import RUN
from gpu_rbergomi.backends.sums import SCRAMBLES, Sums
from gpu_rbergomi.backends.threads import Item
from gpu_rbergomi.backends.workload import BatchSize, Poll, Workload
from gpu_rbergomi.common.arrays import Array, slices

# A step that `simulate` writes out takes about as long as this many that only add to integrals.
_WRITTEN_STEP_COST = 8

# Beyond these a card is full already. The first is in samples, over all scenarios.
_MOST_SAMPLES, _MOST_SCENARIO_BLOCKS, _MOST_OPTION_BLOCKS = 2**22, 2**12, 2**15
_MEMORY_SHARE = 0.6  # of the free memory, for a batch
# The most that the sums of a block take: of a scenario, of an option, and of each of its runs.
_SCENARIO_BYTES, _OPTION_BYTES, _RUN_BYTES = 25_000, 11_000, 10_500


class DeviceScheduling(DeviceMemory):
    """Implements `Scheduling`, within the memory that is free."""

    card: Card

    @translated()
    def batch_size(self, workload: Workload) -> BatchSize:
        steps, grids, samples = workload.steps, workload.grids, workload.block_samples
        memory = _MEMORY_SHARE * min(map(free_memory, self.devices))
        memory -= 2 * steps * (32 * SCRAMBLES + 4 * 32)  # the scrambles' keys and the directions
        if workload.convolution == "fft":
            # Increments, two spectra, the result, and a work area for each of the two plans.
            memory -= 8 * 8 * min(max(paths.FFT_TILE, 4 * steps * SCRAMBLES), 4 * steps * samples)
        # Of the rest, a third is for options. A sample has its integrals, its estimator's arrays,
        # its row of the table in summands.cu, and its Sobol point.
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

    def run(
        self, work: Callable[[Item, Poll], Sums], items: Iterable[Item], threads: int
    ) -> Generator[tuple[Item, Sums], None, None]:
        """One host thread keeps two batches queued on each device. The first device's sums stay
        where they are, and those of the others go by way of the host."""
        queued: deque[tuple[Item, Sums, Any]] = deque()
        try:
            for item, device in zip(items, cycle(self.devices)):
                with translated(), on_device(device), without_cub:
                    sums = work(item, lambda: None)
                    if device != self.devices[0]:
                        sums = Sums._make(map(_start_copy, sums))
                    queued.append((item, sums, cupy.cuda.get_current_stream().record()))
                    del sums
                if len(queued) >= 2 * len(self.devices):
                    yield _take_oldest(queued)
            while queued:
                yield _take_oldest(queued)
        finally:
            # A copy that is still on its way must not land in memory that has been reused.
            for _, _, event in queued:
                with suppress(RuntimeError):  # after a fault the device writes nothing more
                    event.synchronize()

    def in_tiles(self, work: Callable[[slice], None], rows: int, width: int, threads: int) -> None:
        """The work keeps nothing of its own in memory, so a tile is as long as a launch may be."""
        steps = self.card.steps_in_a_launch("float64") // _WRITTEN_STEP_COST
        waiting = deque(slices(rows, steps // width))
        while waiting:
            tile = waiting.popleft()
            try:
                with translated(), without_cub:
                    work(tile)
            except MemoryError:
                middle = (tile.start + tile.stop) // 2
                if middle == tile.start:
                    raise
                self.release_memory()
                waiting += slice(tile.start, middle), slice(middle, tile.stop)


def _start_copy(array: Array) -> Array:
    """Without pinned memory, the copy is waited for."""
    with suppress(MemoryError), translated():
        return array.get(out=cupyx.empty_pinned(array.shape, array.dtype), blocking=False)
    return array.get()


@translated()
def _take_oldest(queued: deque[tuple[Item, Sums, Any]]) -> tuple[Item, Sums]:
    queued[0][2].synchronize()
    return queued.popleft()[:2]
