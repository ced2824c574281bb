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
    """`done` has the paths that each scenario has had so far, out of those in `effort`.

    An option that is `finished` is priced no more, and `spent` has the effort that it took.
    """

    def __init__(self, task: Task) -> None:
        scenarios, options = len(task.plan.scenarios), len(task.plan.term)
        self.task = task
        self.effort = task.accuracy.first_effort(scenarios)
        self.done = np.zeros(scenarios, np.int64)
        self.finished = np.zeros(options, bool)
        self.spent = Effort._make(np.zeros((2, options), np.int64))
        self._abandoned = 0.0  # the work on grids that proved too coarse
        self._totals: Sums | None = None

    @cached_property
    def found(self) -> Any:
        """The pricer's estimates. They are final for the options that are `finished`."""
        return self.task.pricer.blank(len(self.task.plan.term))

    @property
    def is_finished(self) -> bool:
        return int(np.count_nonzero(self.finished)) == len(self.finished)

    @property
    def has_had_its_round(self) -> bool:
        return not np.count_nonzero(self.done != self.effort.paths)

    def work(self) -> Work:
        steps = self.effort.steps.astype(float)
        return Work(*(int(self._abandoned + steps @ p) for p in (self.done, self.effort.paths)))

    def batches(self, sizer: Sizer) -> Iterator[Batch]:
        """The rest of this round."""
        pricer, plan, _ = self.task
        return batches(pricer, plan, ~self.finished, self.done, self.effort, sizer)

    def add(self, batch: Batch, sums: Sums) -> None:
        """Block by block, so that the totals do not depend on how blocks were batched."""
        if self._totals is None:
            sizes = len(self.task.plan.term), len(self.done)
            shapes = ((size, *each.shape[2:]) for size, each in zip(sizes, sums, strict=True))
            self._totals = Sums._make(map(np.zeros, shapes))
        scenarios = np.array(batch.job.scenarios)
        owners = batch.job.options, scenarios
        for totals, places, blocks in zip(self._totals, owners, sums, strict=True):
            first, stop = places[0], places[-1] + 1
            in_place = stop - first == len(places)
            running = totals[first:stop] if in_place else totals[places]
            for block in range(blocks.shape[1]):
                running += blocks[:, block]
            if not in_place:
                totals[places] = running
        self.done[scenarios] = batch.paths.stop

    def review(self) -> None:
        """Finish the options of each scenario that has had all its paths, or give it more to do.

        No scenario depends on another, so it changes no price when this is called.
        """
        whole, totals = self.task.plan, self._totals
        is_ready = self.done == self.effort.paths
        (options,) = (is_ready[whole.option_scenario] & ~self.finished).nonzero()
        if not len(options):
            return
        assert totals is not None
        if len(options) == len(self.finished):
            scenarios = np.arange(len(self.done))
            self.found = self._review(scenarios, options, self.task, totals)
        else:
            (scenarios,) = np.bincount(whole.option_scenario[options]).nonzero()
            task = self.task._replace(plan=whole.only(options))
            sums = Sums(totals.options[options], totals.scenarios[scenarios])
            found = self._review(scenarios, options, task, sums)
            for column, values in zip(self.found, found, strict=True):
                column[options] = values
        if self.is_finished:
            self._totals = None

    def _review(self, scenarios: Integers, options: Integers, task: Task, sums: Sums) -> Any:
        """The task and the sums are of these alone, and so are the estimates returned."""
        spent, scenario_of = take(self.effort, scenarios), task.plan.option_scenario
        self.spent.steps[options], self.spent.paths[options] = take(spent, scenario_of)
        found = task.pricer.estimate(sums, task.plan, spent)
        if (tol := task.accuracy.tol) is None:
            self.finished[options] = True
            return found
        errors = task.pricer.errors(found, task.plan, spent)
        wanted, asks = tolerance.next_effort(task, errors, spent, tol)
        goes_on = ((wanted.steps != spent.steps) | (wanted.paths != spent.paths))[scenario_of]
        self.finished[options] = ~goes_on | (~asks & task.accuracy.options_finish_alone)
        if wanted is not spent:
            self._move_to(scenarios, wanted, spent)
        tolerance.mark_misses(errors, tol, task.accuracy.price_tol)
        return found

    def _move_to(self, scenarios: Integers, wanted: Effort, spent: Effort) -> None:
        assert self._totals is not None
        new_grid = wanted.steps != spent.steps
        if len(refined := scenarios[new_grid]):
            self._abandoned += float(spent.steps[new_grid].astype(float) @ self.done[refined])
            self.done[refined] = self._totals.scenarios[refined] = 0
            self._totals.options[self.task.plan.options_of(refined)] = 0
        self.effort.steps[scenarios], self.effort.paths[scenarios] = wanted

    def restart_unfinished(self) -> None:
        """Keep the finished estimates, and drop the running sums."""
        unfinished = np.unique(self.task.plan.option_scenario[~self.finished])
        first = self.task.accuracy.first_effort(len(unfinished))
        self.effort.steps[unfinished], self.effort.paths[unfinished] = first
        self.done[unfinished], self._totals = 0, None

    def state(self) -> State:
        state = self.effort._asdict() | {"done": self.done, "finished": self.finished}
        state["abandoned"] = np.array(self._abandoned)
        for prefix, arrays in ("found", self.found), ("spent", self.spent), ("sums", self._totals):
            if arrays is not None:
                state |= {f"{prefix}.{name}": each for name, each in arrays._asdict().items()}
        return state

    def restore(self, state: State) -> None:
        self.effort = Effort(state["steps"].copy(), state["paths"].copy())
        self.spent = Effort(state["spent.steps"].copy(), state["spent.paths"].copy())
        self.done, self.finished = state["done"].copy(), state["finished"].copy()
        self._abandoned, self._totals = float(state["abandoned"]), None
        saved = {name: state.get(f"found.{name}") for name in self.found._fields}
        self.found = self.found._replace(
            **{name: column.copy() for name, column in saved.items() if column is not None}
        )
        if "sums.options" in state:
            self._totals = Sums._make(state[f"sums.{name}"].copy() for name in Sums._fields)
