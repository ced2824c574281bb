"""Runs a plan: rounds of batches, merged in a fixed order, until every scenario has enough."""

from collections.abc import Callable
from contextlib import closing

import numpy as np

from cpu_fallback.inputs import Integers
from gpu_rbergomi import tolerance
from gpu_rbergomi.batches import BLOCK_PATHS, batches, run_batch
from gpu_rbergomi.estimates import Estimates, estimate
from gpu_rbergomi.estimators import ESTIMATORS
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.settings import Settings
from gpu_rbergomi.workers import in_order

Progress = Callable[[int, int], None]
"""Takes the paths simulated and the paths planned, over all scenarios. The second can grow."""


def run(plan: Plan, settings: Settings, progress: Progress | None) -> tuple[Estimates, Integers]:
    """The estimates for the plan's options, and the paths that each used."""
    estimator = ESTIMATORS[settings.estimator]
    size, legs = 2 + len(estimator.controls), estimator.legs
    products = np.zeros((len(plan.log_strike), size, size))
    forward = np.zeros((len(plan.scenarios), 2))

    cap = settings.max_paths - settings.max_paths % legs
    first = settings.paths + -settings.paths % legs if settings.paths else min(BLOCK_PATHS, cap)
    done = np.zeros(len(plan.scenarios), np.int64)
    wanted = np.full_like(done, first)
    while True:
        simulated, planned = int(done.sum()), int(wanted.sum())
        outcomes = in_order(
            lambda batch, poll: run_batch(batch, settings, poll),
            batches(plan, settings, done, wanted),
            settings.threads,
        )
        with closing(outcomes):
            for (job, paths), sums in outcomes:
                for block_products, block_forward in zip(*sums, strict=True):
                    products[job.options] += block_products
                    forward[job.scenarios] += block_forward
                simulated += len(paths) * len(job.scenarios)
                if progress:
                    progress(simulated, planned)

        done, used = wanted.copy(), wanted[plan.option_scenario]
        by_option = forward[plan.option_scenario]
        found = estimate(products, by_option, BLOCK_PATHS // legs, plan.maturity, plan.log_strike)
        if settings.tol is None:
            return found, used
        needs = tolerance.paths_wanted(found, used, settings.tol, cap)
        np.maximum.at(wanted, plan.option_scenario, needs)
        if (wanted == done).all():
            tolerance.mark_misses(found, used, settings.tol, cap)
            return found, used
