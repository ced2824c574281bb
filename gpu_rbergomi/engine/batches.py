"""The unit of work: some blocks of paths for some scenarios, turned into sums."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.backends import Backend, translated
from gpu_rbergomi.backends.sums import Sums
from gpu_rbergomi.backends.workload import BLOCK_PATHS, BatchSize, Poll, Workload, blocks_in
from gpu_rbergomi.common.arrays import Integers, ranges
from gpu_rbergomi.engine.pricer import Pricer, Sampler
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.schemes.maps import step_cost
from gpu_rbergomi.schemes.scenarios import Scenarios

Sizer = Callable[[Workload], BatchSize]


@dataclass(eq=False)
class GridGroup:
    """Scenarios of one form on one grid. They are discretised once, for all their batches."""

    pricer: Pricer[Any]
    scenarios: Scenarios
    steps: int
    _sampler: Sampler | None = None

    @property
    def sampler(self) -> Sampler:
        """Not a `cached_property`, which in Python 3.11 lets only one thread work at a time."""
        self._sampler = self._sampler or self.pricer.sampler(self.scenarios, self.steps)
        return self._sampler


class Batch(NamedTuple):
    """Its scenarios share their Brownian paths."""

    grid_group: GridGroup
    rows: Integers
    """Its scenarios, in the grid group."""
    worklist: Worklist
    """Those alone, with the options that are to be priced."""
    scenarios: Integers
    options: Integers
    """The same, as their owner numbers them."""
    paths: range
    """Whole blocks, or part of one."""

    def between(self, scenarios: slice) -> "Batch":
        if scenarios.stop - scenarios.start == len(self.rows):
            return self
        rows = self.rows[scenarios]
        worklist = self.worklist
        options = self.worklist.span(scenarios)
        narrowed = worklist.between(scenarios), self.scenarios[scenarios], self.options[options]
        return Batch(self.grid_group, rows, *narrowed, self.paths)


def next_paths(done: int, wanted: Integers) -> Integers:
    """Where the next stage ends, for scenarios that have all had `done` paths.

    They go on together as far as the first of them needs, and so share all that they can. But a
    block is cut only at a scenario's own ends, so that its rounding does not depend on the others.
    """
    stops = np.minimum(wanted, done + BLOCK_PATHS - done % BLOCK_PATHS)
    is_whole = stops - done == BLOCK_PATHS
    if is_whole.any():
        stops[is_whole] = wanted[is_whole].min() // BLOCK_PATHS * BLOCK_PATHS
    return stops


def cut(whole: Batch, sizer: Sizer) -> Iterator[Batch]:
    """Into batches of a size that suits the hardware, with each scenario's paths in order."""
    grid_group = whole.grid_group
    count = len(whole.rows)
    paths = whole.paths
    workload = grid_group.pricer.workload(grid_group.steps)
    samples = max(workload.block_samples * min(len(paths), BLOCK_PATHS) // BLOCK_PATHS, 1)
    blocks = blocks_in(paths)
    workload = workload._replace(block_samples=samples, scenarios=count, blocks=blocks)
    size = sizer(workload._replace(step_cost=step_cost(grid_group.scenarios)))
    groups = max(-(-count // size.scenarios), -(-len(whole.options) // size.options))
    most = -(-count // (groups + -groups % size.ways))
    for group in whole.worklist.groups(most, size.options):
        batch = whole.between(group)
        at_once = min(
            size.scenario_blocks // len(batch.rows),
            size.option_blocks // len(batch.options),
            -(-blocks // size.ways),
        )
        for some_paths in ranges(paths.start, paths.stop, max(at_once, 1) * BLOCK_PATHS):
            yield batch._replace(paths=some_paths)


def run_batch(backend: Backend, batch: Batch, poll: Poll) -> Sums:
    """The batch's sums, on the back end. If memory runs out, it is done in halves."""
    grid_group, rows, worklist, _, _, paths = batch
    with suppress(MemoryError), translated():
        return grid_group.sampler(backend, rows, worklist, paths, poll)
    backend.release_memory()
    blocks = blocks_in(paths)
    if blocks > 1:
        middle = blocks // 2 * BLOCK_PATHS
        halves = [batch._replace(paths=half) for half in (paths[:middle], paths[middle:])]
        axis = 1
    elif middle := len(rows) // 2:
        halves = [batch.between(half) for half in (slice(0, middle), slice(middle, len(rows)))]
        axis = 0
    else:
        return grid_group.sampler(backend, rows, worklist, paths, poll)
    pairs = zip(*(run_batch(backend, half, poll) for half in halves), strict=True)
    return Sums._make(backend.xp.concatenate(pair, axis) for pair in pairs)
