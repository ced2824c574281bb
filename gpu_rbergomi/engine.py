"""Runs a plan: rounds of batches, merged in a fixed order, until every scenario has enough."""

from collections.abc import Callable
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.inputs import Sums
from gpu_rbergomi import tolerance
from gpu_rbergomi.batches import Effort, batches, run_batch
from gpu_rbergomi.estimates import Estimates, estimate
from gpu_rbergomi.estimators import ESTIMATORS
from gpu_rbergomi.job import Job
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.settings import Settings

Progress = Callable[[int, int], None]
"""Takes the time steps simulated and those planned, over all paths. The second can grow."""

# Sums are held for this much of a plan at a time, which keeps memory flat in the size of a book.
_PART_SCENARIOS, _PART_OPTIONS = 256, 4096


def run(plan: Plan, settings: Settings, progress: Progress | None) -> tuple[Estimates, Effort]:
    """The estimates for the plan's options, and the effort spent on each scenario."""
    meter = _Meter(progress, tolerance.first_effort(settings, len(plan.scenarios)))
    everything = np.arange(len(plan.scenarios))
    parts = [
        _run_part(plan.part(group), settings, meter)
        for group in plan.groups(everything, _PART_SCENARIOS, _PART_OPTIONS)
    ]
    if not parts:
        return Estimates.empty(), tolerance.first_effort(settings, 0)
    found, spent = zip(*parts, strict=True)
    return (
        Estimates._make(map(np.concatenate, zip(*found, strict=True))),
        Effort._make(map(np.concatenate, zip(*spent, strict=True))),
    )


class _Meter:
    def __init__(self, progress: Progress | None, first: Effort) -> None:
        self._progress, self._done = progress, 0
        self.planned = int((first.steps * first.paths.astype(float)).sum())

    def advance(self, work: int) -> None:
        self._done += work
        if self._progress:
            self._progress(self._done, self.planned)


class _Totals:
    """The running sums of a plan's options and scenarios."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.sums = Sums(None, None)

    def add(self, job: Job, batch: Sums) -> None:
        if self.sums.options is None:
            sizes = len(self._plan.log_strike), len(self._plan.scenarios)
            self.sums = Sums._make(
                np.zeros((size, *sums.shape[2:])) for size, sums in zip(sizes, batch, strict=True)
            )
        for totals, places, sums in zip(
            self.sums, (job.options, job.scenarios), batch, strict=True
        ):
            running = totals[places]
            for block in range(sums.shape[1]):
                running += sums[:, block]
            totals[places] = running

    def forget(self, scenarios: NDArray[np.bool_]) -> None:
        self.sums.scenarios[scenarios] = 0
        self.sums.options[scenarios[self._plan.option_scenario]] = 0


def _run_part(plan: Plan, settings: Settings, meter: _Meter) -> tuple[Estimates, Effort]:
    totals, effort = _Totals(plan), tolerance.first_effort(settings, len(plan.scenarios))
    done = np.zeros_like(effort.paths)
    while True:
        outcomes = settings.backend.run(
            run_batch,
            batches(plan, settings, done, effort),
            settings.threads,
        )
        with closing(outcomes):
            for (job, paths), sums in outcomes:
                totals.add(job, sums)
                meter.advance(len(paths) * len(job.scenarios) * job.steps)

        found = estimate(totals.sums, plan, ESTIMATORS[settings.estimator])
        wanted = tolerance.next_effort(found, plan, effort, settings)
        refined = wanted.steps != effort.steps
        totals.forget(refined)
        done = np.where(refined, 0, effort.paths)
        if (done == wanted.paths).all():
            tolerance.mark_misses(found, plan, settings)
            return found, effort
        meter.planned += int((wanted.steps * (wanted.paths - done).astype(float)).sum())
        effort = wanted
