"""Options whose grids, paths and drifts are settled, to be priced again under other models.

The random numbers are then the same each time, so prices are smooth in the model. `Plan`, the
fitter, the Jacobian, Greeks and shocks all price through this.
"""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.backends.compiled import CellScenarios, compiled_part
from gpu_rbergomi.backends.recording import Recording
from gpu_rbergomi.backends.sums import Summary, Sums, Totals
from gpu_rbergomi.backends.workload import BLOCK_PATHS
from gpu_rbergomi.common.arrays import (
    Array,
    Flags,
    Floats,
    Integers,
    changes,
    distinct_rows,
    grouped,
    take,
)
from gpu_rbergomi.engine.pricer import Accuracy, StepsAndPaths
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.estimators import controls
from gpu_rbergomi.estimators.european import EuropeanEstimates
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.schemes import breakpoints
from gpu_rbergomi.schemes.compiled import cell_scenarios
from gpu_rbergomi.schemes.scenarios import Scenarios

MOST_BYTES = 2**27
"""That a plan's recordings hold between calls."""
# Beyond these the kernels take far longer than the Python that a recording spares.
_MOST_RECORDED_PATHS, _MOST_RECORDED_PRICES = 2**17, 2**22  # over all scenarios, and all options
_RECORDED_AT_ONCE = 2**14  # paths, over all scenarios


@dataclass(frozen=True, eq=False)
class RunPlan:
    """Its arrays have an entry for each row."""

    pricer: EuropeanPricer
    accuracy: Accuracy
    """For its purpose, and the key of saved work."""
    scenarios: Scenarios
    """Each row's maturity, drift and breakpoints. Their models are not used."""
    log_strike: Floats
    steps_and_paths: StepsAndPaths
    needs_float64: Flags
    recordings: "Recordings" = field(default_factory=lambda: Recordings())

    @classmethod
    def of(
        cls,
        pricer: EuropeanPricer,
        accuracy: Accuracy,
        scenarios: Scenarios,
        log_strike: Floats,
        recordings: "Recordings",
    ) -> Self:
        """With the accuracy's own paths and first grid for every row."""
        ones = np.ones(len(log_strike), np.int64)
        steps_and_paths = StepsAndPaths(accuracy.first_steps * ones, (accuracy.paths or 0) * ones)
        return cls(pricer, accuracy, scenarios, log_strike, steps_and_paths, ones == 0, recordings)

    def price(
        self, engine: Engine, models: ModelTable, log_strike: Floats | None = None
    ) -> EuropeanEstimates:
        """Every row under each model in turn. `log_strike` may move each of those a little."""
        runs = self._runs
        count = len(self.log_strike)
        if len(runs) == 1 and runs[0].is_in_order:
            return runs[0].price(engine, models, log_strike)
        whole = self.pricer.blank(len(models) * count)
        firsts = count * np.arange(len(models))[:, None]
        for run in runs:
            k = None if log_strike is None else log_strike[(firsts + run.option_rows).ravel()]
            options = run.worklist.row_option + firsts // count * len(run.option_rows)
            estimates = take(run.price(engine, models, k), options.ravel())
            for column, values in zip(whole, estimates, strict=True):
                column[(firsts + run.rows).ravel()] = values
        return whole

    def price_moved(
        self, engine: Engine, models: ModelTable, model: Integers, maturity: Floats, k: Floats
    ) -> EuropeanEstimates:
        """Each row under moves of its own. The arrays, and those of the result, have the shape
        (moves, rows)."""
        whole = self.pricer.blank(model.size)
        places = np.arange(model.size).reshape(model.shape)
        for pricer, accuracy, rows in self.groups():
            tiled = np.tile(rows, len(model))
            terms = model[:, rows].ravel(), maturity[:, rows].ravel(), k[:, rows].ravel()
            worklist = self.worklist(tiled, models, *terms)
            estimates = take(engine.run(pricer, worklist, accuracy)[0], worklist.row_option)
            for column, values in zip(whole, estimates, strict=True):
                column[places[:, rows].ravel()] = values
        return take(whole, places)

    def unseen(self, models: ModelTable) -> Floats | None:
        """For each model and row, the bias from events of the curve that the grid does not follow.
        None if there is none."""
        if not models.curves or not self.pricer.method.continuous:
            return None
        smiles, smile_of = self._smiles
        tol = self.accuracy.curve_tol
        if smiles.breakpoints is None and breakpoints.are_mild(models, tol):
            return None
        errors = breakpoints.unseen(smiles.under(models), tol)
        return None if errors is None else errors.reshape(len(models), -1)[:, smile_of].ravel()

    def groups(self, *more: Flags) -> Iterator[tuple[EuropeanPricer, Accuracy, Integers]]:
        """The rows that have the same steps and paths."""
        keys = [*self.steps_and_paths, self.scenarios.drift_to != 0, self.needs_float64, *more]
        steps_and_paths_rows = np.column_stack(keys)
        firsts, group_of = distinct_rows(steps_and_paths_rows)
        for (steps, paths, has_drift, is_wide, *_), rows in (
            grouped(steps_and_paths_rows[firsts].tolist(), group_of)
            if len(steps_and_paths_rows)
            else ()
        ):
            method = self.pricer.method
            method = replace(method, dtype="float64") if is_wide else method
            pricer = replace(self.pricer, method=method, has_drift=bool(has_drift))
            yield pricer, self.accuracy.fixed(self.accuracy.purpose, paths=paths, steps=steps), rows

    def worklist(
        self, rows: Integers, models: ModelTable, model: Integers, maturity: Floats, k: Floats
    ) -> Worklist:
        """Prices that are to be subtracted need the same cuts, so each takes those of its row."""
        worklist = Worklist.build(models, model, maturity, k, self.scenarios.drift_to[rows])
        of_rows = self.scenarios.breakpoints
        if of_rows is not None:
            firsts = np.unique(worklist.option_scenario[worklist.row_option], return_index=True)[1]
            worklist.scenarios = replace(worklist.scenarios, breakpoints=of_rows[rows[firsts]])
        return worklist

    @cached_property
    def _smiles(self) -> tuple[Scenarios, Integers]:
        """One for each maturity, and that of each row."""
        _, firsts, smile_of = np.unique(self.scenarios.maturity, True, True)
        return self.scenarios.only(firsts), smile_of

    @cached_property
    def _runs(self) -> "list[_Run]":
        runs = []
        scenarios = self.scenarios
        for pricer, accuracy, rows in self.groups(scenarios.has_closed_forms):
            terms = scenarios.model[rows], scenarios.maturity[rows], self.log_strike[rows]
            worklist = self.worklist(rows, scenarios.models, *terms)
            runs.append(_Run(pricer, accuracy, worklist, rows, self.recordings))
        return runs


class Recordings:
    """Those that no thread is using. The oldest go when they hold too much."""

    def __init__(self) -> None:
        self._idle: list[tuple[object, Recording, int]] = []
        self._lock = threading.Lock()
        self.nbytes = 0

    def borrow(self, key: object) -> tuple[Recording, int] | None:
        """With its size."""
        with self._lock:
            for place in range(len(self._idle) - 1, -1, -1):
                if self._idle[place][0] == key:
                    _, recording, size = self._idle.pop(place)
                    self.nbytes -= size
                    return recording, size
        return None

    def give_back(self, key: object, recording: Recording, size: int) -> None:
        with self._lock:
            self._idle.append((key, recording, size))
            self.nbytes += size
            while self.nbytes > MOST_BYTES:
                self.nbytes -= self._idle.pop(0)[2]


class _Run:
    """Rows that have the same steps and paths. Its worklist is for one model, and is repeated for
    each."""

    def __init__(
        self,
        pricer: EuropeanPricer,
        accuracy: Accuracy,
        worklist: Worklist,
        rows: Integers,
        recordings: Recordings,
    ) -> None:
        self._pricer, self._accuracy, self._recordings = pricer, accuracy, recordings
        self.worklist, self.rows = worklist, rows
        self.option_rows = np.empty(len(worklist.strike), np.int64)
        self.option_rows[worklist.row_option] = rows
        self.is_in_order = np.array_equal(self.option_rows, rows)
        self._paths = paths = accuracy.paths or 0
        self._has_run, self._most_recorded = False, 0
        """The second counts models."""
        if paths <= BLOCK_PATHS and worklist.scenarios.has_closed_forms[0]:
            self._sampler = pricer.sampler(worklist.scenarios, accuracy.first_steps)
            if self._sampler.can_be_compiled:
                self._most_recorded = min(
                    _MOST_RECORDED_PATHS // (paths * len(worklist.scenarios)),
                    _MOST_RECORDED_PRICES // (paths * len(worklist.strike)),
                )
        self._last_worklist = worklist.under(worklist.scenarios.models.only(np.zeros(1, np.int64)))
        self._name = object()  # among the recordings

    def price(self, engine: Engine, models: ModelTable, k: Floats | None) -> EuropeanEstimates:
        if self._is_worth_recording(models) and (machine := engine.plain_machine):
            backend = machine.backend
            if compiled_part(backend):
                try:
                    return self._replayed(backend, machine.threads, models, k)
                except MemoryError:  # the engine makes do with less
                    pass
        return self._by_engine(engine, models, k)

    def _is_worth_recording(self, models: ModelTable) -> bool:
        """Only rough Bergomi can be. A large recording takes time to lay out, so it waits to see
        that the run comes again."""
        is_small = len(models) * len(self.worklist.scenarios) * self._paths <= _RECORDED_AT_ONCE
        has_run, self._has_run = self._has_run, True
        return not models.pairs and 0 < len(models) <= self._most_recorded and (is_small or has_run)

    @one_blas_thread
    def _by_engine(self, engine: Engine, models: ModelTable, k: Floats | None) -> EuropeanEstimates:
        return engine.run(self._pricer, self.worklist.under(models, k), self._accuracy)[0]

    def _replayed(
        self, backend: Backend, threads: int, models: ModelTable, k: Floats | None
    ) -> EuropeanEstimates:
        # Only its layout is used, which is the same for as many other models.
        worklist = self._last_worklist
        count = len(models)
        if len(worklist.scenarios.models) != count:
            worklist = self._last_worklist = self.worklist.under(models)
        model = worklist.scenarios.model
        maturity = worklist.scenarios.maturity
        k = worklist.strike if k is None else k
        numbers = cell_scenarios(models, model, maturity)
        inputs = [*numbers, k, controls.trust(models.log_kurtosis(model, maturity))]
        # A recording knows how many segments there are, and which models share a process.
        is_new = changes(models.hurst) if count > 1 else np.ones(1, bool)
        key = self._name, len(numbers.segments), is_new.tobytes()
        if kept := self._recordings.borrow(key):
            summary = kept[0].run(inputs)
        else:
            made, summary = self._record(backend, threads, worklist, is_new.cumsum()[model], inputs)
            kept = made, made.nbytes
        estimates = self._pricer.from_summary(
            summary, worklist.option_scenario, worklist.maturity, k
        )
        self._recordings.give_back(key, *kept)
        return estimates

    def _record(
        self,
        backend: Backend,
        threads: int,
        worklist: Worklist,
        process: Integers,
        inputs: Sequence[Floats],
    ) -> tuple[Recording, Summary]:
        def work(arrays: Sequence[Array]) -> Summary:
            rows, segments, k, trust = arrays
            numbers = CellScenarios(rows, segments)
            paths = range(self._paths)
            terms = self._sampler.compiled_summands(backend, numbers, process, paths, lambda: None)
            sums = backend.sums(terms, worklist.option_scenario, k, lambda: None)
            whole = Sums._make(each.reshape(len(each), -1) for each in sums)  # of its one block
            totals = Totals(
                whole, np.arange(len(k)), np.arange(len(rows)), worklist.option_scenario
            )
            return backend.summarise(totals, self._pricer.cross_fit(trust))

        compiled = compiled_part(backend)
        assert compiled
        return compiled.record(work, inputs, threads)
