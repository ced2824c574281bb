"""The run of one chunk of a worklist: stages of batches, added up in order, until it has had
enough.

Its state is a few arrays. It can stop after any batch, and carry on in another process.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.sums import Sums, Totals
from gpu_rbergomi.common.arrays import Integers, take, to_host
from gpu_rbergomi.engine import tolerance
from gpu_rbergomi.engine.batches import Batch, GridGroup, Sizer, cut, next_paths
from gpu_rbergomi.engine.pricer import StepsAndPaths, Task

State = Mapping[str, NDArray[Any]]
"""Saved work holds this as it is. docs/batches.md lists the arrays."""

_GRID_GROUP_STEPS = 2**20  # over all its scenarios, which bounds its memory


class Chunk:
    """`done` has the paths that each scenario has had so far, out of those in `planned`.

    An option that is `finished` is priced no more, and `spent` has the steps and paths that it
    took. The totals are kept on `backend`.
    """

    def __init__(self, task: Task, backend: Backend) -> None:
        scenarios, options = len(task.worklist.scenarios), len(task.worklist.strike)
        self.task, self._backend = task, backend
        self.planned = task.accuracy.at_first(task.worklist.scenarios)
        self.done = np.zeros(scenarios, np.int64)
        self.finished = np.zeros(options, bool)
        self.spent = StepsAndPaths._make(np.zeros((2, options), np.int64))
        self._is_open = np.ones(scenarios, bool)  # whether it has an option that is not finished
        self._abandoned = np.zeros(scenarios)  # the work on grids that proved too coarse
        self._totals: Sums | None = None
        self._grid_group: tuple[GridGroup, Integers] | None = None
        self.paths_on_their_way = 0

    @cached_property
    def estimates(self) -> Any:
        """The pricer's estimates. They are final for the options that are `finished`."""
        return self.task.pricer.blank(len(self.task.worklist.strike))

    @property
    def is_finished(self) -> bool:
        return not np.count_nonzero(self._is_open)

    def work(self) -> list[int]:
        """The time steps that are done and those that are planned, over all paths."""
        steps = self.planned.steps.astype(float)
        abandoned = self._abandoned.sum()
        return [int(abandoned + steps @ paths) for paths in (self.done, self.planned.paths)]

    def stage(self, sizer: Sizer) -> Iterator[Batch]:
        """The next batches, which must all be added before there can be more.

        The coarsest grid goes first, and on it the scenarios that are furthest behind. So those
        that need a finer grid or more paths all get them together.
        """
        grid_group, members, rows = self._next_grid_group()
        done = self.done[members[rows]]
        start = int(done.min())
        rows = rows[done == start]
        stops = next_paths(start, self.planned.paths[members[rows]])
        self.paths_on_their_way = int((stops - start).sum())
        wholes = []
        worklist = self.task.worklist
        for stop in sorted(set(stops.tolist())):
            stopping = rows[stops == stop]
            scenarios = members[stopping]
            options = self._open_options(scenarios)
            paths = range(start, stop)
            wholes.append(
                Batch(grid_group, stopping, worklist.only(options), scenarios, options, paths)
            )
        return (batch for whole in wholes for batch in cut(whole, sizer))

    def _next_grid_group(self) -> tuple[GridGroup, Integers, Integers]:
        """With its scenarios, and the rows of those that want more of it."""
        pricer, worklist, _ = self.task
        steps = self.planned.steps
        wants = self.done < self.planned.paths
        if self._grid_group:
            grid_group, members = self._grid_group
            rows = (wants[members] & (steps[members] == grid_group.steps)).nonzero()[0]
            if len(rows):
                return grid_group, members, rows
        fewest = int(steps[wants].min())
        (members,) = (wants & (steps == fewest)).nonzero()
        forms = self._forms[members]
        members = members[forms == forms[0]][: max(_GRID_GROUP_STEPS // fewest, 1)]
        self._grid_group = GridGroup(pricer, worklist.scenarios.only(members), fewest), members
        return *self._grid_group, np.arange(len(members))

    @cached_property
    def _forms(self) -> Integers:
        return self.task.pricer.forms(self.task.worklist.scenarios)

    def _open_options(self, scenarios: Integers) -> Integers:
        options = self.task.worklist.options_of(scenarios)
        return options[~self.finished[options]]

    def add(self, batch: Batch, sums: Sums) -> None:
        """Block by block, so that the totals do not depend on how blocks were batched."""
        xp = self._backend.xp
        places = (batch.options, batch.scenarios)
        if self._totals is None and sums.options.shape[:2] == (len(self.finished), 1):
            self._totals = Sums._make(each.reshape(len(each), -1) for each in sums)
        else:
            with self._backend.at_home():
                shapes = zip((len(self.finished), len(self.done)), sums, strict=True)
                self._totals = self._totals or Sums._make(
                    xp.zeros((n, s[0, 0].size)) for n, s in shapes
                )
                for totals, rows, blocks in zip(self._totals_at_home(), places, sums, strict=True):
                    self._backend.add_blocks(totals, rows, blocks, afresh=not batch.paths.start)
        self.done[batch.scenarios] = batch.paths.stop
        self.paths_on_their_way -= len(batch.scenarios) * len(batch.paths)

    def _totals_at_home(self) -> Sums:
        """Packed, as kernels add to them in place. Restored ones wait on the host until now."""
        assert self._totals is not None
        self._totals = Sums._make(self._backend.xp.asarray(s, order="C") for s in self._totals)
        return self._totals

    def review(self) -> None:
        """Finish the options of each scenario that has had all its paths, or give it more to do.

        No scenario depends on another, so it changes no price when this is called.
        """
        (scenarios,) = (self._is_open & (self.done == self.planned.paths)).nonzero()
        if not len(scenarios):
            return
        options = self._open_options(scenarios)
        estimates = self._review(scenarios, options)
        if len(options) == len(self.finished):
            self.estimates = estimates
        else:
            for column, values in zip(self.estimates, estimates, strict=True):
                column[options] = values
        if self.is_finished:
            self._totals = self._grid_group = None

    def _review(self, scenarios: Integers, options: Integers) -> Any:
        """Gives the estimates of these options."""
        task = self.task._replace(worklist=self.task.worklist.only(options))
        spent = take(self.planned, scenarios)
        scenario_of = task.worklist.option_scenario
        self.spent.steps[options], self.spent.paths[options] = take(spent, scenario_of)
        with self._backend.at_home():
            totals = Totals(self._totals_at_home(), options, scenarios, scenario_of)
            estimates = task.pricer.estimate(self._backend, totals, task.worklist, spent)
        tol = task.accuracy.tol
        if tol is None:
            self.finished[options], self._is_open[scenarios] = True, False
            return estimates
        errors = task.pricer.errors(estimates, task.worklist, spent)
        wanted, asks = tolerance.next_steps_and_paths(task, errors, spent, tol)
        is_refined = wanted.steps != spent.steps
        self._is_open[scenarios] = goes_on = is_refined | (wanted.paths != spent.paths)
        self.finished[options] = ~goes_on[scenario_of] | (
            ~asks & task.accuracy.options_finish_alone
        )
        if wanted is not spent:
            self._abandoned[scenarios] += (
                np.where(is_refined, spent.steps.astype(float), 0) * spent.paths
            )
            self.done[scenarios[is_refined]] = 0
            self.planned.steps[scenarios], self.planned.paths[scenarios] = wanted
        tolerance.mark_misses(errors, tol, task.accuracy.price_tol)
        return estimates

    def state(self, scenarios: slice | None = None) -> State:
        """Of some of the scenarios, or of all. Only now do their totals come to the host."""
        span = scenarios or slice(0, len(self.done))
        options = self.task.worklist.span(span)
        state = {name: each[span] for name, each in self.planned._asdict().items()}
        state |= {"done": self.done[span], "finished": self.finished[options]}
        state["abandoned"] = np.array(self._abandoned[span].sum())
        for prefix, arrays in ("found", self.estimates), ("spent", self.spent):
            state |= {f"{prefix}.{name}": each[options] for name, each in arrays._asdict().items()}
        if self._totals is not None and self._is_open[span].any():
            with self._backend.at_home():
                state["sums.options"] = to_host(self._totals.options[options])
                state["sums.scenarios"] = to_host(self._totals.scenarios[span])
        return state

    def restore(self, state: State, scenarios: slice | None = None) -> None:
        """Before any stage. Without its sums, a scenario that is not finished begins again."""
        worklist = self.task.worklist
        span = scenarios or slice(0, len(self.done))
        options = worklist.span(span)
        self.planned.steps[span], self.planned.paths[span] = state["steps"], state["paths"]
        self.done[span], self.finished[options] = state["done"], state["finished"]
        self._is_open = ~np.logical_and.reduceat(self.finished, worklist.starts[:-1])
        self._abandoned[span] = 0
        self._abandoned[span.start] = state["abandoned"]
        for prefix, arrays in ("found", self.estimates), ("spent", self.spent):
            for name, column in arrays._asdict().items():
                column[options] = state.get(f"{prefix}.{name}", column[options])
        if "sums.options" in state:
            saved = [state[f"sums.{name}"] for name in Sums._fields]
            shapes = zip((len(self.finished), len(self.done)), saved, strict=True)
            self._totals = self._totals or Sums._make(np.zeros((n, s[0].size)) for n, s in shapes)
            for totals, rows, array in zip(self._totals, (options, span), saved, strict=True):
                totals[rows] = array.reshape(len(array), -1)
        elif len(again := span.start + self._is_open[span].nonzero()[0]):
            first = self.task.accuracy.at_first(worklist.scenarios.only(again))
            self.planned.steps[again], self.planned.paths[again], self.done[again] = *first, 0
        if self.is_finished:
            self._totals = None
