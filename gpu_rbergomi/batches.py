"""The unit of work: some blocks of paths for some scenarios, turned into sums.

A block is a fixed range of samples, so its sums are the same whoever computes it, and whatever
else is in its batch.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cpu_fallback.inputs import Floats, Integers, PlainTerm, Poll, Simulation, Sums, Terms
from gpu_rbergomi import controls, extrapolation
from gpu_rbergomi.estimators import ESTIMATORS
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.sample import Sample
from gpu_rbergomi.scheme import Discretisation, discretise
from gpu_rbergomi.settings import Settings
from gpu_rbergomi.sobol import sobol_design

BLOCK_PATHS = 2**14
"""Changing this changes the answer for a given seed. docs/method.md says how it was chosen."""


class Effort(NamedTuple):
    """How finely and how often each scenario is simulated."""

    steps: Integers
    paths: Integers


@dataclass(frozen=True)
class Job:
    """Scenarios that share their Brownian paths, and their options."""

    simulation: Simulation
    scheme: Discretisation
    plain_terms: list[PlainTerm]
    blends: Floats
    scenarios: Integers
    """Their numbers in the plan."""
    options: Integers
    """Their numbers in the plan."""
    option_scenario: Integers
    """Counted within this job."""
    log_strike: Floats


class Batch(NamedTuple):
    job: Job
    paths: range
    """Whole blocks, or the one short block that ends a run."""


def batches(plan: Plan, settings: Settings, done: Integers, wanted: Effort) -> Iterator[Batch]:
    """The work that takes each scenario from `done` paths to those wanted, earlier paths first."""
    for steps in np.unique(wanted.steps).tolist():
        unfinished = np.flatnonzero((wanted.steps == steps) & (done < wanted.paths))
        room = settings.backend.batch_size(steps, 3 if settings.continuous else 1)
        for group in plan.groups(unfinished, room.scenarios, room.options):
            edges = sorted({*done[group].tolist(), *wanted.paths[group].tolist()})
            for start, stop in pairwise(edges):
                members = group[(done[group] <= start) & (stop <= wanted.paths[group])]
                if len(members):
                    job = _job(plan, settings, members, steps)
                    stride = max(room.blocks // len(members), 1) * BLOCK_PATHS
                    yield from (Batch(job, paths) for paths in _cut(start, stop, stride))


def run_batch(batch: Batch, settings: Settings, poll: Poll) -> Sums:
    """The batch's sums, on the host."""
    job, backend, estimator = batch.job, settings.backend, ESTIMATORS[settings.estimator]
    legs, blocks = estimator.legs, -(-len(batch.paths) // BLOCK_PATHS)
    samples = range(batch.paths.start // legs, batch.paths.stop // legs)
    sample = Sample(backend, job.simulation, job.scheme, samples, blocks, legs, poll)
    terms = Terms(
        black=[term(sample) for term in (estimator.x, *estimator.y)],
        plain=job.plain_terms,
        integrals=sample.integrals,
        likelihood=sample.likelihood,
        blends=job.blends,
        dtype=settings.dtype,
    )
    return backend.sums(terms, job.option_scenario, job.log_strike, poll)


def _cut(start: int, stop: int, stride: int) -> Iterator[range]:
    whole = stop - stop % BLOCK_PATHS
    yield from (range(first, min(first + stride, whole)) for first in range(start, whole, stride))
    if whole < stop:
        yield range(whole, stop)


def _job(plan: Plan, settings: Settings, members: Integers, steps: int) -> Job:
    scenarios = [plan.scenarios[member] for member in members]
    continuous = settings.continuous
    grids = extrapolation.grid_steps(steps) if continuous else (steps,)
    blends = extrapolation.blends(scenarios, steps) if continuous else np.ones((len(members), 1, 1))
    scheme = discretise(scenarios, grids, continuous, settings.convolution, settings.dtype)
    # Every estimator sums the forward, which shows whether the paths are a fair sample.
    plain_terms, sobol = [controls.forward(scheme)], None
    if ESTIMATORS[settings.estimator].quasi_random:
        plain_terms += controls.further_controls(scheme)
        sobol = sobol_design(steps, with_residuals=not continuous)
    simulation = Simulation(settings.seed, settings.dtype, scheme.processes, scheme.grids, sobol)
    options, option_scenario = plan.options_of(members)
    log_strike = plan.log_strike[options]
    return Job(
        simulation, scheme, plain_terms, blends, members, options, option_scenario, log_strike
    )
