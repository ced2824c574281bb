"""The unit of work: some blocks of paths for some scenarios, turned into sums.

A block is a fixed range of samples, so its sums are the same whoever computes it, and whatever
else is in its batch.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cpu_fallback.inputs import Floats, Integers, Poll, Simulation
from gpu_rbergomi import scheme
from gpu_rbergomi.estimators import ESTIMATORS
from gpu_rbergomi.exponentials import fit_exponentials
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.sample import Sample
from gpu_rbergomi.settings import Settings

BLOCK_PATHS = 2**14
"""Changing this changes the answer for a given seed. docs/method.md says how it was chosen."""

# More scenarios in a batch would share the random numbers better, and take more memory.
_BATCH_SCENARIOS = 32


@dataclass(frozen=True)
class Job:
    """Scenarios that share a Volterra process, and their options."""

    simulation: Simulation
    rho: Floats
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


class BlockSums(NamedTuple):
    products: Floats
    """Σ v vᵀ for v = (1, X, *controls), of shape (blocks, options, size, size)."""
    forward: Floats
    """Σ e and Σ e² for e = spot − 1, of shape (blocks, scenarios, 2)."""


def batches(plan: Plan, settings: Settings, done: Integers, wanted: Integers) -> Iterator[Batch]:
    """The work that takes each scenario from `done` paths to `wanted`, earlier paths first."""
    stride = settings.backend.batch_blocks * BLOCK_PATHS
    for group in plan.sharing_paths(np.flatnonzero(done < wanted), _BATCH_SCENARIOS):
        for start, stop in pairwise(sorted({*done[group].tolist(), *wanted[group].tolist()})):
            members = group[(done[group] <= start) & (stop <= wanted[group])]
            if not len(members):
                continue
            job = _job(plan, settings, members)
            whole = stop - stop % BLOCK_PATHS
            for first in range(start, whole, stride):
                yield Batch(job, range(first, min(first + stride, whole)))
            if whole < stop:
                yield Batch(job, range(whole, stop))


def run_batch(batch: Batch, settings: Settings, poll: Poll) -> BlockSums:
    job, backend, estimator = batch.job, settings.backend, ESTIMATORS[settings.estimator]
    xp, legs = backend.xp, estimator.legs
    samples = range(batch.paths.start // legs, batch.paths.stop // legs)
    blocks = -(-len(batch.paths) // BLOCK_PATHS)
    sample = Sample(backend, job.simulation, job.rho, samples, blocks, legs, poll)
    terms = [term(sample) for term in (estimator.x, *estimator.controls)]
    products = backend.black_sums(terms, job.option_scenario, job.log_strike, settings.dtype, poll)
    excess = xp.exp(terms[0].log_spot).sum(axis=1) / legs - 1
    forward = xp.stack([excess.sum(axis=2).T, (excess * excess).sum(axis=2).T], axis=2)
    return BlockSums(backend.to_host(products), backend.to_host(forward))


def _job(plan: Plan, settings: Settings, members: Integers) -> Job:
    scenarios = [plan.scenarios[member] for member in members]
    hurst, steps = scenarios[0].model.hurst, settings.steps
    scales, levels = scheme.scales_and_levels(scenarios, steps)
    recursive = settings.convolution == "recursive"
    simulation = Simulation(
        seed=settings.seed,
        dtype=settings.dtype,
        weights=scheme.weights(hurst, steps),
        residual_weight=scheme.residual_weight(hurst),
        exponentials=fit_exponentials(hurst, steps, settings.dtype) if recursive else None,
        scales=scales,
        levels=levels,
    )
    rho = np.array([scenario.model.rho for scenario in scenarios])
    options, option_scenario = plan.options_of(members)
    return Job(simulation, rho, members, options, option_scenario, plan.log_strike[options])
