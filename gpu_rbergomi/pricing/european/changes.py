"""What a leverage changes in the prices of European options.

The model is simulated with its leverage and without, on the same normals, by the exotics' engine.
The gap between the two payoffs has little noise and little bias where the leverage is near 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from gpu_rbergomi.backends.programs import MOST_OUTPUTS, Program
from gpu_rbergomi.baskets.correlation import Law
from gpu_rbergomi.common.arrays import Floats, Integers, Precision, distinct_rows, grouped, slices
from gpu_rbergomi.common.rules import SAME_DATE
from gpu_rbergomi.engine.pricer import Accuracy, Purpose
from gpu_rbergomi.estimators import graph
from gpu_rbergomi.estimators.deals import Deal, Fused, Payer
from gpu_rbergomi.estimators.tracing import Symbol, program_of
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Model, leverage_of, plain
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.exotic.groups import PATH_UNIT, Group, Priced, price_together
from gpu_rbergomi.pricing.exotic.payers import ArrayCode
from gpu_rbergomi.pricing.exotic.schedules import Schedule
from gpu_rbergomi.pricing.exotic.simulator import PathInputs, Scenario
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.pricing.moves import Budget
from gpu_rbergomi.products.exotics import European
from gpu_rbergomi.products.market import Market

NO_RUN = -1
OWN_PATHS = Budget(Purpose("leverage", "what a leverage changes"), 1)

_WIDEST_RATIO, _MOST_DATES = 300, 64  # of the maturities that share their paths
_CELLS = 4  # on the coarsest grid, for a maturity that is alone
_SEED = 0x1E7E_4A6E  # sets these paths apart from those of the plain prices
_MARKETS = Market(1), Market(1)
_BOUNDED = European(1, 1, "put")  # stands for each change, where the engine asks about a payoff


class Run(NamedTuple):
    """Some maturities that share their paths, and the steps and paths that they get."""

    schedule: Schedule
    steps: int
    paths: int


class Options(NamedTuple):
    """Each has an entry for each option."""

    model: Integers
    maturity: Floats
    log_strike: Floats
    deviation: Floats
    """About that of ln S. It sets a hedge, which takes noise away and changes no mean."""
    scale: Floats
    """What `tol` is a share of."""


@dataclass(frozen=True)
class Changes:
    """How those of some rows are simulated. It has no model, so a plan can keep it."""

    runs: Sequence[Run]
    run_of: Integers
    """`NO_RUN` for a row whose model has no leverage."""
    maturity: Floats
    deviation: Floats

    @classmethod
    def find(cls, models: ModelTable, options: Options, job: Job) -> tuple[Self, Estimate]:
        """To the job's accuracy."""
        groups: list[Group] = []
        members = []
        run_of = np.full(len(options.model), NO_RUN)
        places, model_of = np.unique(options.model, return_inverse=True)
        for place, rows in grouped(places.tolist(), model_of) if len(places) else ():
            for dates, of_run in (
                _sharing(options.maturity[rows]) if leverage_of(models[place]) else ()
            ):
                schedule = _schedule(dates, models[place], job)
                run_of[rows[of_run]] = len(groups)
                groups.append(_group(models[place], schedule, options, rows[of_run], job))
                members.append(rows[of_run])
        accuracies = [_accuracy(group, job) for group in groups]
        priced = price_together(groups, job.engine, accuracies)
        changes = Estimate.zeros(len(run_of))
        for of_group, rows in zip(priced, members, strict=True):
            changes.parts[rows] = _changes(of_group).parts
        runs = [Run(each.group.inputs.schedule, each.steps, each.paths) for each in priced]
        return cls(runs, run_of, options.maturity, options.deviation), changes

    @classmethod
    def on_fixed_paths(cls, model: Model, options: Options, job: Job) -> Self:
        """For the options of one model, on the job's `paths` and first grids. It prices nothing."""
        runs: list[Run] = []
        run_of = np.zeros(len(options.model), np.int64)
        for dates, rows in _sharing(options.maturity):
            schedule = _schedule(dates, model, job)
            accuracy = _accuracy(_group(model, schedule, options, rows[:1], job), job)
            run_of[rows] = len(runs)
            runs.append(Run(schedule, accuracy.first_steps, accuracy.paths or 0))
        return cls(runs, run_of, options.maturity, options.deviation)

    @property
    def steps_and_paths(self) -> Integers:
        """The steps of each row, and then its paths."""
        return np.array([*(run[1:] for run in self.runs), (0, 0)])[self.run_of].T

    def only(self, rows: Integers) -> Self:
        of_rows = self.run_of[rows], self.maturity[rows], self.deviation[rows]
        return type(self)(self.runs, *of_rows)

    def price(
        self,
        models: ModelTable,
        model: Integers,
        maturity: Floats,
        log_strike: Floats,
        job: Job,
        budget: Budget = OWN_PATHS,
    ) -> Estimate:
        """On the same normals. The arrays, and the result, have the shape (moves, rows). For a
        moved maturity, all the dates of its run move in proportion."""
        run_of, before = np.tile(self.run_of, len(model)), np.tile(self.maturity, len(model))
        deviation = np.tile(self.deviation, len(model))
        options = Options(model.ravel(), maturity.ravel(), log_strike.ravel(), deviation, deviation)
        keys = np.column_stack([run_of, (options.maturity / before).round(12), options.model])
        firsts, key_of = distinct_rows(keys)
        groups, accuracies, members = [], [], []
        for (number, ratio, place), rows in grouped(keys[firsts].tolist(), key_of):
            if number != NO_RUN:
                schedule, steps, paths = self.runs[int(number)]
                groups.append(
                    _group(models[int(place)], schedule.scaled(ratio), options, rows, job)
                )
                paths = int(budget.paths(paths)) // PATH_UNIT * PATH_UNIT
                accuracies.append(_fixed(_accuracy(groups[-1], job), budget, paths, steps))
                members.append(rows)
        changes = Estimate.zeros(model.size)
        for of_group, rows in zip(
            price_together(groups, job.engine, accuracies), members, strict=True
        ):
            changes.parts[rows] = _changes(of_group).parts
        return Estimate(changes.parts.reshape(*model.shape, -1))

    def content(self) -> dict[str, Any]:
        """Only numbers and arrays."""
        return vars(self) | {"runs": [(vars(schedule), *rest) for schedule, *rest in self.runs]}

    @classmethod
    def from_content(cls, content: dict[str, Any]) -> Self:
        runs = [Run(Schedule(**schedule), *rest) for schedule, *rest in content["runs"]]
        return cls(runs, content["run_of"], content["maturity"], content["deviation"])


def _schedule(dates: Floats, model: Model, job: Job) -> Schedule:
    """Each maturity has cells that are as short as it would have alone."""
    breakpoints = Schedule.of(dates).following([model], job.accuracy.curve_tol).breakpoints

    def cells(ends: Floats) -> tuple[int, ...]:
        shares = np.diff(ends, prepend=0) / dates[dates.searchsorted(ends)]
        return tuple(np.ceil(_CELLS * shares - 1e-6).clip(1).astype(int).tolist())

    cut_cells = cells(np.union1d(dates, breakpoints)) if breakpoints else ()
    return Schedule(tuple(dates.tolist()), cells(dates), breakpoints, cut_cells)


def _accuracy(group: Group, job: Job) -> Accuracy:
    """The job's steps are those of one maturity."""
    schedule, given = group.inputs.schedule, job.accuracy
    cells = sum(schedule.cut_cells or schedule.cells)
    first, most = (steps * cells // _CELLS for steps in (given.first_steps, given.max_steps))
    accuracy = group.accuracy(replace(given, first_steps=first, max_steps=most))
    return replace(accuracy, purpose=OWN_PATHS.purpose)


def _fixed(accuracy: Accuracy, budget: Budget, paths: int, steps: int) -> Accuracy:
    purpose = Purpose(f"leverage/{budget.purpose.key}", budget.purpose.words)
    return accuracy.fixed(purpose, paths=paths, steps=steps).filed_as_fixed()


def _sharing(maturity: Floats) -> list[tuple[Floats, Integers]]:
    """The dates of each run, and its rows."""
    every, date_of = np.unique(maturity, return_inverse=True)
    is_new = np.diff(every, prepend=-1) > SAME_DATE
    dates, date_of = every[is_new], (is_new.cumsum() - 1)[date_of]
    groups = []
    end = len(dates)
    while end:
        start = max(int(dates.searchsorted(dates[end - 1] / _WIDEST_RATIO)), end - _MOST_DATES)
        groups.append((dates[start:end], np.flatnonzero((date_of >= start) & (date_of < end))))
        end = start
    return groups


def _group(model: Model, schedule: Schedule, options: Options, rows: Integers, job: Job) -> Group:
    """It has a payer for each of the rows, in their order."""
    inputs = PathInputs(schedule, job.method.seed ^ _SEED, job.method.dtype)
    planes = inputs.planes(2)
    _, maturity, k, deviation, scale = (a[rows] for a in options)
    terms = np.array([np.exp(k), ndtr(deviation / 2 - k / deviation), scale])
    dates, date_of = np.unique(schedule.places(maturity.tolist()), return_inverse=True)
    payers: list[Any] = [None] * len(rows)
    for date, on_date in grouped(dates.tolist(), date_of):
        for some in (on_date[part] for part in slices(len(on_date), MOST_OUTPUTS)):
            program = _program(int(planes.stop_of_date[date]), len(some), inputs.dtype)
            fused = Fused(program, [], planes.dates)
            rule = {"terms": terms[:, some]}
            places = [date]
            for output, (row, (strike, _, size)) in enumerate(
                zip(some, rule["terms"].T.tolist(), strict=True)
            ):
                deal = Deal(_BOUNDED, None, (0, 1), np.array(places), strike, size)
                payers[row] = Payer(deal, fused, output, rule)  # type: ignore[arg-type]
    today = Scenario(Law((model, plain(model)), share_paths=True), _MARKETS)
    return Group(("leveraged", "plain"), today, inputs, payers, [None] * len(rows), ArrayCode())


@lru_cache(maxsize=1024)
def _program(stop: int, count: int, dtype: Precision) -> Program:
    """By parity, a put's change is the call's. Each has its scale added, or the engine would take
    one that is 0 for an option that no path has reached."""
    leveraged, unleveraged = (Symbol.of([graph.loaded(stop, asset, 0)], dtype) for asset in (0, 1))
    strikes, hedges, scales = Symbol.given("terms", (3, count), dtype)
    calls: Any = np.maximum(leveraged, strikes) - np.maximum(unleveraged, strikes)
    return program_of(list(calls - (leveraged - unleveraged) * hedges + scales))


def _changes(priced: Priced) -> Estimate:
    estimates, scale = priced.estimates, priced.group.notionals
    rounded = scale.astype(priced.group.inputs.dtype)  # as the program had it
    return (
        Estimate.of(estimates.price, estimates.bias, estimates.replicates, estimates.stderr) * scale
        - rounded
    )
