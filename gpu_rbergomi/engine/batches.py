"""The unit of work: some blocks of paths for some scenarios, turned into sums."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

from gpu_rbergomi.arrays import Flags, Integers, ranges
from gpu_rbergomi.backends import Backend, translated
from gpu_rbergomi.backends.types import BLOCK_PATHS, BatchSize, Poll, Sums, Workload
from gpu_rbergomi.engine.accuracy import Effort
from gpu_rbergomi.engine.plan import Plan
from gpu_rbergomi.engine.pricer import Pricer, Sampler

Sizer = Callable[[Workload, int], BatchSize]
"""Takes the cost of a block, and how many blocks the longest scenario still needs."""


class Job:
    """Scenarios that are simulated together, on one grid, and share their Brownian paths.

    `scenarios` and `options` are their numbers in the whole plan. `plan` has them alone, and of
    their options only those that are `open`.
    """

    def __init__(
        self, pricer: Pricer[Any], whole: Plan, is_open: Flags, scenarios: list[int], steps: int
    ) -> None:
        self.pricer, self.scenarios, self.steps = pricer, scenarios, steps
        self._whole, self._is_open, options = whole, is_open, whole.options_of(scenarios)
        self.options = options[is_open[options]]
        self.plan = whole.only(self.options)
        self._sampler: Sampler | None = None
        self._lock = threading.Lock()

    def sampler(self) -> Sampler:
        """Made once, by the first thread that needs it."""
        with self._lock:
            self._sampler = self._sampler or self.pricer.sampler(self.plan, self.steps)
            return self._sampler

    def halves(self) -> list["Job"]:
        middle = len(self.scenarios) // 2
        halves = self.scenarios[:middle], self.scenarios[middle:]
        return [Job(self.pricer, self._whole, self._is_open, half, self.steps) for half in halves]


class Batch(NamedTuple):
    job: Job
    paths: range
    """Whole blocks, or a piece of one."""


def batches(
    pricer: Pricer[Any], plan: Plan, is_open: Flags, done: Integers, wanted: Effort, sizer: Sizer
) -> Iterator[Batch]:
    """The work that takes each scenario from `done` paths to those wanted, earlier paths first."""
    begins, ends, unfinished = done.tolist(), wanted.paths.tolist(), defaultdict(list)
    for scenario, steps in enumerate(wanted.steps.tolist()):
        if begins[scenario] < ends[scenario]:
            unfinished[steps].append(scenario)
    for steps, scenarios in sorted(unfinished.items()):
        longest = max(ends[s] - begins[s] for s in scenarios) // BLOCK_PATHS
        size = sizer(pricer.workload(steps), longest)
        most = min(size.scenarios, -(-len(scenarios) // size.ways))
        for group in plan.groups(scenarios, most, size.options):
            job = None
            for paths, members in _shared_paths({s: range(begins[s], ends[s]) for s in group}):
                if job is None or job.scenarios != members:
                    job = Job(pricer, plan, is_open, members, steps)
                yield from _cut(job, paths, size)


def _shared_paths(wanted: Mapping[int, range]) -> list[tuple[range, list[int]]]:
    """Ranges of paths, each with the scenarios that want it. A block is cut only at a scenario's
    own ends, so that its rounding does not depend on the others."""
    own_edges = {paths: _block_edges(paths) for paths in wanted.values()}
    cuts = sorted({edge for pair in own_edges.values() for edge in pair})
    members = defaultdict(list)
    for scenario, paths in wanted.items():
        first, last = own_edges[paths]
        own = {paths.start, paths.stop, *(cut for cut in cuts if first <= cut <= last)}
        for ends in pairwise(sorted(own)):
            members[ends].append(scenario)
    return [(range(*ends), members[ends]) for ends in sorted(members)]


def _block_edges(paths: range) -> tuple[int, int]:
    """The first and the last that lie within these paths. If there is none, they cross."""
    return paths.start + -paths.start % BLOCK_PATHS, paths.stop - paths.stop % BLOCK_PATHS


def run_batch(backend: Backend, batch: Batch, poll: Poll) -> Sums:
    """The batch's sums, on the back end. If memory runs out, it is done in halves."""
    job, paths = batch
    with suppress(MemoryError), translated():
        return job.sampler()(backend, paths, poll)
    backend.release_memory()
    if (blocks := len(paths) // BLOCK_PATHS) > 1:
        middle = blocks // 2 * BLOCK_PATHS
        halves, axis = [Batch(job, paths[:middle]), Batch(job, paths[middle:])], 1
    elif len(job.scenarios) > 1:
        halves, axis = [Batch(half, paths) for half in job.halves()], 0
    else:
        return job.sampler()(backend, paths, poll)
    pairs = zip(*(run_batch(backend, half, poll) for half in halves), strict=True)
    return Sums._make(backend.xp.concatenate(pair, axis) for pair in pairs)


def _cut(job: Job, paths: range, size: BatchSize) -> Iterator[Batch]:
    blocks = min(
        size.scenario_blocks // len(job.scenarios),
        size.option_blocks // len(job.options),
        -(-len(paths) // (BLOCK_PATHS * size.ways)),
    )
    for piece in ranges(paths.start, paths.stop, max(blocks, 1) * BLOCK_PATHS):
        yield Batch(job, piece)
