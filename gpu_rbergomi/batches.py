"""The unit of work: some blocks of paths for some scenarios, turned into sums.

A block is a fixed range of samples, so its sums are the same whoever computes it, and whatever
else is in its batch.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

from cpu_fallback.inputs import BatchSize, Integers, Poll, Sums, Terms, Workload
from cpu_fallback.threads import ranges
from gpu_rbergomi import extrapolation
from gpu_rbergomi.estimators import ESTIMATORS
from gpu_rbergomi.job import Job
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.sample import Sample
from gpu_rbergomi.settings import Settings

BLOCK_PATHS = 2**14
"""Changing this changes the answer for a given seed. docs/method.md says how it was chosen."""


class Effort(NamedTuple):
    """How finely and how often each scenario is simulated."""

    steps: Integers
    paths: Integers


class Batch(NamedTuple):
    job: Job
    paths: range
    """Whole blocks, or the one short block that ends a run."""


def batches(plan: Plan, settings: Settings, done: Integers, wanted: Effort) -> Iterator[Batch]:
    """The work that takes each scenario from `done` paths to those wanted, earlier paths first."""
    grids = extrapolation.GRIDS if settings.continuous else 1
    samples = BLOCK_PATHS // ESTIMATORS[settings.estimator].legs
    begins, ends, unfinished = done.tolist(), wanted.paths.tolist(), defaultdict(list)
    for scenario, steps in enumerate(wanted.steps.tolist()):
        if begins[scenario] < ends[scenario]:
            unfinished[steps].append(scenario)
    for steps, scenarios in sorted(unfinished.items()):
        waiting = max(ends[s] - begins[s] for s in scenarios) // (BLOCK_PATHS * settings.threads)
        workload = Workload(steps, grids, samples, settings.convolution, settings.dtype, waiting)
        room = settings.backend.batch_size(workload)
        most = min(room.scenarios, -(-len(scenarios) // room.ways))
        for group in plan.groups(scenarios, most, room.options):
            edges = {edge[scenario] for scenario in group for edge in (begins, ends)}
            for start, stop in pairwise(sorted(edges)):
                if members := [s for s in group if begins[s] <= start and stop <= ends[s]]:
                    yield from _cut(Job(plan, settings, members, steps), start, stop, room)


def run_batch(batch: Batch, poll: Poll) -> Sums:
    """The batch's sums, on the back end. If memory runs out, it is done in halves."""
    job, backend = batch.job, batch.job.settings.backend
    with suppress(MemoryError):
        return _simulate(batch, poll)
    backend.release_memory()
    if (blocks := len(batch.paths) // BLOCK_PATHS) > 1:
        middle = blocks // 2 * BLOCK_PATHS
        halves, axis = [Batch(job, batch.paths[:middle]), Batch(job, batch.paths[middle:])], 1
    elif len(job.scenarios) > 1:
        halves, axis = [Batch(half, batch.paths) for half in job.halves()], 0
    else:
        return _simulate(batch, poll)
    parts = zip(*(run_batch(half, poll) for half in halves), strict=True)
    return Sums._make(backend.xp.concatenate(pair, axis) for pair in parts)


def _simulate(batch: Batch, poll: Poll) -> Sums:
    job, settings = batch.job, batch.job.settings
    backend, estimator = settings.backend, ESTIMATORS[settings.estimator]
    legs, blocks = estimator.legs, -(-len(batch.paths) // BLOCK_PATHS)
    samples = range(batch.paths.start // legs, batch.paths.stop // legs)
    simulation, scheme, plain_terms, blends = job.prepared()
    sample = Sample(backend, simulation, scheme, samples, blocks, legs, poll)
    terms = Terms(
        black=[term(sample) for term in (estimator.x, *estimator.y)],
        plain=plain_terms,
        integrals=sample.integrals,
        likelihood=sample.likelihood,
        blends=blends,
        dtype=settings.dtype,
    )
    return backend.sums(terms, job.option_scenario, job.log_strike, poll)


def _cut(job: Job, start: int, stop: int, room: BatchSize) -> Iterator[Batch]:
    blocks = min(
        room.scenario_blocks // len(job.scenarios),
        room.option_blocks // len(job.options),
        -(-(stop - start) // (BLOCK_PATHS * room.ways)),
    )
    whole = stop - stop % BLOCK_PATHS
    for paths in ranges(start, whole, max(blocks, 1) * BLOCK_PATHS):
        yield Batch(job, paths)
    if whole < stop:
        yield Batch(job, range(whole, stop))
