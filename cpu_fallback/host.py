"""The scheduling and the memory of the two CPU back ends."""

from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager, nullcontext

from gpu_rbergomi.backends.sums import Sums
from gpu_rbergomi.backends.threads import Item, in_order
from gpu_rbergomi.backends.workload import BatchSize, Poll, Workload
from gpu_rbergomi.common.arrays import slices

_TOTALS_MEMORY = 64 << 20
_BATCH_INTEGRALS = 3 << 15  # samples, counted once for each grid and scenario
_MOST_SCENARIOS, _MOST_OPTIONS = 256, 4096


class ThreadScheduling:
    """Implements `Scheduling`, on Python's threads."""

    tile_size: int

    def batch_size(self, workload: Workload) -> BatchSize:
        # More scenarios would share the random numbers better, and take more memory a thread.
        return BatchSize(24 // workload.grids, options=1024, scenario_blocks=1, option_blocks=1)

    def run(
        self, work: Callable[[Item, Poll], Sums], items: Iterable[Item], threads: int
    ) -> Generator[tuple[Item, Sums], None, None]:
        return in_order(work, items, threads)

    def in_tiles(self, work: Callable[[slice], None], rows: int, width: int, threads: int) -> None:
        tiles = slices(rows, self.tile_size // width)
        for _ in in_order(lambda tile, _: work(tile), tiles, threads):
            pass


class HostMemory:
    """Implements `Memory`."""

    def totals_memory(self, threads: int) -> int:
        return _TOTALS_MEMORY // threads  # as each may hold a chunk

    def at_home(self) -> AbstractContextManager[object]:
        return nullcontext()

    def release_memory(self) -> None:
        """Nothing is cached."""


class NativeScheduling(ThreadScheduling):
    """For kernels that start threads of their own."""

    def batch_size(self, workload: Workload) -> BatchSize:
        size = super().batch_size(workload)
        threads = workload.threads
        if workload.is_fused:
            # The more scenarios, the better they share their normals and factors. On a coarse grid
            # that gains less than it costs to have their integrals outgrow the cache, unless
            # one thread has it all.
            room = _BATCH_INTEGRALS * min(max(workload.steps // 64, 4 if threads == 1 else 1), 4)
            most = min(max(room // (workload.grids * workload.block_samples), 1), _MOST_SCENARIOS)
            size = BatchSize(most, _MOST_OPTIONS, 1, 1)
            if workload.blocks == 1 and workload.scenarios <= most * min(threads, 8):
                size = size._replace(scenarios=workload.scenarios)  # our own threads start sooner
            elif workload.blocks == 1:
                size = size._replace(ways=threads)  # so that they finish together
        # Threads take turns in Python once a batch, so a run that is long enough for them to
        # finish together anyway has larger ones. Larger still would show in the peak memory.
        blocks = 2 if workload.blocks >= 16 * threads and workload.grids == 1 else 1
        return size._replace(scenario_blocks=blocks, option_blocks=size.options)

    def in_tiles(self, work: Callable[[slice], None], rows: int, width: int, threads: int) -> None:
        """One tile, which the library's own threads share more evenly and start on sooner."""
        for _ in in_order(lambda tile, _: work(tile), [slice(0, rows)], threads):
            pass
