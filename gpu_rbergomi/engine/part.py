"""The run of one part of a plan: rounds of batches, merged in order, until it has had enough.

Its state is a few arrays. It can stop after any batch, and carry on in another process.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Integers, take
from gpu_rbergomi.backends.types import Sums
from gpu_rbergomi.engine import tolerance
from gpu_rbergomi.engine.accuracy import Effort
from gpu_rbergomi.engine.batches import Batch, Sizer, batches
from gpu_rbergomi.engine.pricer import Task

State = Mapping[str, NDArray[Any]]
"""Saved work holds this as it is. docs/batches.md lists the arrays."""


class Work(NamedTuple):
    """In time steps, over all paths."""

    done: int
    planned: int


class Part:
    """`done` has the paths that each scenario has had so far, out of those in `effort`."""

    def __init__(self, task: Task) -> None:
        scenarios = len(task.plan.scenarios)
        self.task = task
        self.effort = task.accuracy.first_effort(scenarios)
        self.done = np.zeros(scenarios, np.int64)
        self.finished = np.zeros(scenarios, bool)
        self._abandoned = 0.0  # the work on grids that proved too coarse
        self._totals: Sums | None = None

    @cached_property
    def found(self) -> Any:
        """The pricer's estimates. They are final for the scenarios that are `finished`."""
        return self.task.pricer.blank(len(self.task.plan.term))

    @property
    def is_finished(self) -> bool:
        return int(np.count_nonzero(self.finished)) == len(self.finished)

    def work(self) -> Work:
        steps = self.effort.steps.astype(float)
        return Work(*(int(self._abandoned + steps @ p) for p in (self.done, self.effort.paths)))

    def batches(self, sizer: Sizer) -> Iterator[Batch]:
        """The rest of this round."""
        return batches(self.task.pricer, self.task.plan, self.done, self.effort, sizer)

    def add(self, batch: Batch, sums: Sums) -> None:
        """Block by block, so that the totals do not depend on how blocks were batched."""
        if self._totals is None:
            sizes = len(self.task.plan.term), len(self.done)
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
        self.done[scenarios] = batch.paths.stop

    def review(self) -> None:
        """Finish each scenario that has had all its paths, or give it more to do.

        No scenario depends on another, so it changes no price when this is called.
        """
        (ready,) = ((self.done == self.effort.paths) & ~self.finished).nonzero()
        if not len(ready):
            return
        assert self._totals is not None
        if len(ready) == len(self.done):
            self.found = self._review(ready, self.task, self._totals, self.effort)
        else:
            whole, totals = self.task.plan, self._totals
            task = self.task._replace(plan=whole.only(ready.tolist()))
            options = whole.options_of(ready.tolist())
            sums = Sums(totals.options[options], totals.scenarios[ready])
            found = self._review(ready, task, sums, take(self.effort, ready))
            for column, values in zip(self.found, found, strict=True):
                column[options] = values
        if self.is_finished:
            self._totals = None

    def _review(self, scenarios: Integers, task: Task, sums: Sums, spent: Effort) -> Any:
        """The other arguments are of these scenarios alone, and so are the estimates returned."""
        found, tol = task.pricer.estimate(sums, task.plan, spent), task.accuracy.tol
        if tol is None:
            self.finished[scenarios] = True
            return found
        errors = task.pricer.errors(found, task.plan, spent)
        self._aim_at(scenarios, tolerance.next_effort(task, errors, spent, tol), spent)
        tolerance.mark_misses(errors, tol)
        return found

    def _aim_at(self, scenarios: Integers, wanted: Effort, spent: Effort) -> None:
        assert self._totals is not None
        same_grid = wanted.steps == spent.steps
        self.finished[scenarios] = same_grid & (wanted.paths == spent.paths)
        if len(refined := scenarios[~same_grid]):
            self._abandoned += float(spent.steps[~same_grid].astype(float) @ self.done[refined])
            self.done[refined] = self._totals.scenarios[refined] = 0
            self._totals.options[self.task.plan.options_of(refined.tolist())] = 0
        self.effort.steps[scenarios], self.effort.paths[scenarios] = wanted

    def restart_unfinished(self) -> None:
        """Keep the finished estimates, and drop the running sums."""
        unfinished = ~self.finished
        first = self.task.accuracy.first_effort(int(unfinished.sum()))
        self.effort.steps[unfinished], self.effort.paths[unfinished] = first
        self.done[unfinished], self._totals = 0, None

    def state(self) -> State:
        state = self.effort._asdict() | {"done": self.done, "finished": self.finished}
        state["abandoned"] = np.array(self._abandoned)
        for prefix, arrays in ("found", self.found), ("sums", self._totals):
            if arrays is not None:
                state |= {f"{prefix}.{name}": each for name, each in arrays._asdict().items()}
        return state

    def restore(self, state: State) -> None:
        self.effort = Effort(state["steps"].copy(), state["paths"].copy())
        self.done, self.finished = state["done"].copy(), state["finished"].copy()
        self._abandoned, self._totals = float(state["abandoned"]), None
        saved = {name: state.get(f"found.{name}") for name in self.found._fields}
        self.found = self.found._replace(
            **{name: column.copy() for name, column in saved.items() if column is not None}
        )
        if "sums.options" in state:
            self._totals = Sums._make(state[f"sums.{name}"].copy() for name in Sums._fields)
