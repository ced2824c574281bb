"""The run of one part of a plan: rounds of batches, merged in order, until it has had enough.

Its state is a few arrays. It can stop after any batch, and carry on in another process.
"""

from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.inputs import Sums
from gpu_rbergomi import tolerance
from gpu_rbergomi.batches import Batch, Effort, batches, run_batch
from gpu_rbergomi.estimates import Estimates, estimate
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.settings import Settings

State = Mapping[str, NDArray[Any]]


class Part:
    """`found` is None until the part is finished."""

    def __init__(self, plan: Plan, settings: Settings, state: State | None = None) -> None:
        self.plan = plan
        self.found: Estimates | None = None
        self.effort = tolerance.first_effort(settings, len(plan.scenarios))
        self._done = np.zeros(len(plan.scenarios), np.int64)
        self._abandoned = 0.0  # the work on grids that proved too coarse
        self._totals: Sums | None = None
        if state:
            self.effort, self._done = Effort(state["steps"], state["paths"]), state["done"].copy()
            self._abandoned = float(state["abandoned"])
            if "price" in state:
                self.found = Estimates._make(state[name] for name in Estimates._fields)
            elif "options" in state:
                self._totals = Sums._make(state[name].copy() for name in Sums._fields)

    def state(self) -> State:
        kept = self.found or self._totals
        progress = {"done": self._done, "abandoned": np.array(self._abandoned)}
        return {**self.effort._asdict(), **progress, **(kept._asdict() if kept else {})}

    def work(self) -> tuple[int, int]:
        """The time steps simulated so far, and those planned so far, over all paths."""
        steps = self.effort.steps.astype(float)
        done, planned = (self._abandoned + steps @ p for p in (self._done, self.effort.paths))
        return int(done), int(planned)

    def advance(self, settings: Settings, should_pause: Callable[[], bool]) -> None:
        """Until it is finished, or `should_pause`, which is asked after each batch, says so."""
        while self.found is None:
            work = batches(self.plan, settings, self._done, self.effort)
            with closing(settings.backend.run(run_batch, work, settings.threads)) as outcomes:
                for batch, sums in outcomes:
                    self._add(batch, sums)
                    if should_pause():
                        return
            self._end_round(settings)

    def _add(self, batch: Batch, sums: Sums) -> None:
        if self._totals is None:
            sizes = len(self.plan.log_strike), len(self.plan.scenarios)
            shapes = ((size, *each.shape[2:]) for size, each in zip(sizes, sums, strict=True))
            self._totals = Sums._make(map(np.zeros, shapes))
        scenarios = np.array(batch.job.scenarios)
        owners = batch.job.options, scenarios
        for totals, places, blocks in zip(self._totals, owners, sums, strict=True):
            has_all = len(places) == len(totals)
            running = totals if has_all else totals[places]
            for block in range(blocks.shape[1]):
                running += blocks[:, block]
            if not has_all:
                totals[places] = running
        self._done[scenarios] = batch.paths.stop

    def _end_round(self, settings: Settings) -> None:
        assert self._totals is not None
        found = estimate(self._totals, self.plan, settings)
        wanted = tolerance.next_effort(found, self.plan, self.effort, settings)
        if wanted is None:
            tolerance.mark_misses(found, self.plan, settings)
            self.found, self._totals = found, None
            return
        refined = wanted.steps != self.effort.steps
        self._abandoned += float(self.effort.steps[refined].astype(float) @ self._done[refined])
        self._done[refined] = self._totals.scenarios[refined] = 0
        self._totals.options[refined[self.plan.option_scenario]] = 0
        self.effort = wanted
