"""VIX options and futures that have been priced, and that are priced again after moves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats, Integers, take
from gpu_rbergomi.engine.pricer import Accuracy, Purpose
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.estimators.vix import LEGS, VixEstimates
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.greeks import find_greeks, parameter_greeks
from gpu_rbergomi.pricing.moves import Budget, Move, Valuation, moved_models
from gpu_rbergomi.pricing.vix_pricer import VixPricer
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.schemes.vix import FEWEST_NODES, MOST_NODES

_GREEKS = Purpose("vix/greeks", "the VIX's Greeks")


class VixRows(NamedTuple):
    """In decimals."""

    model: Integers
    maturity: Floats
    strike: Floats
    is_call: Flags
    settled: Floats
    """NaN for an option. A future is worth its price less this, whatever its other terms."""
    discount: Floats

    @property
    def is_future(self) -> Flags:
        return ~np.isnan(self.settled)


class VixRun(NamedTuple):
    pricer: VixPricer
    accuracy: Accuracy
    engine: Engine

    @classmethod
    def of(cls, pricer: VixPricer, given: Accuracy, engine: Engine) -> "VixRun":
        return cls(pricer, Accuracy.of(given.asked, LEGS, FEWEST_NODES, MOST_NODES), engine)

    def price(
        self, models: ModelTable, model: Integers, maturity: Floats, strike: Floats
    ) -> tuple[VixEstimates, int, int]:
        """For each row, with the most paths and the most nodes."""
        worklist = Worklist.build(models, model, maturity, strike)
        estimates, spent = self.engine.run(self.pricer, worklist, self.accuracy)
        paths = int(spent.paths.max(initial=self.accuracy.paths or 0))
        return take(estimates, worklist.row_option), paths, int(spent.steps.max(initial=0))


class VixValuation(Valuation):
    """The vol does not depend on the spot, so only `hedge_delta` ties these to it. A row's
    `maturity` here is the end of its window, as the curve counts up to there."""

    vol_steps, time_steps = np.array([0.01]), np.array([1e-3])
    segment_steps = jump_steps = np.array([-0.01, 0.01])
    has_spot = False
    budget = Budget(_GREEKS, 4)

    def __init__(
        self,
        run: VixRun,
        models: ModelTable,
        rows: VixRows,
        priced: tuple[VixEstimates, int, int],
        spot: Floats | float = 1.0,
    ) -> None:
        """`priced` is what the run gave for the rows, with replicates."""
        self._run = run
        self.models = models
        self.rows = rows
        self.row_model = rows.model
        self._found, self.paths, self.steps = priced
        self.maturity = rows.maturity + run.pricer.window
        self.spot = spot
        self.dates = np.column_stack([rows.maturity, self.maturity])
        self.status = np.where(rows.is_future, Status.OK.value, self._found.status)

    @property
    def value(self) -> Estimate:
        return _values(self._found, self.rows, self.rows.discount)

    def spot_steps(self) -> tuple[Floats, Floats]:
        return np.empty(0), np.empty(0)

    def reprice(self, moves: Sequence[Move]) -> Estimate:
        models, model = moved_models(self.models, self.row_model, moves)
        rows = VixRows._make(np.tile(each, len(moves)) for each in self.rows)
        years = np.concatenate([move.years + 0 * self.maturity for move in moves])
        paths = int(self.budget.paths(self.paths)) // LEGS * LEGS
        accuracy = self._run.accuracy.fixed(self.budget.purpose, paths=paths, steps=self.steps)
        run = self._run._replace(accuracy=accuracy)
        estimates, *_ = run.price(models, model.ravel(), rows.maturity - years, rows.strike)
        parts = _values(estimates, rows, rows.discount ** (1 - years / rows.maturity)).parts
        return Estimate(parts.reshape(len(moves), len(self.maturity), -1))


def _values(estimates: VixEstimates, rows: VixRows, discount: Floats) -> Estimate:
    none = np.zeros(len(discount))
    future = Estimate.of(estimates.future, none, estimates.future_replicates)
    option = Estimate.of(estimates.option, none, estimates.option_replicates)
    option += (future - rows.strike) * (rows.is_call.astype(int) - estimates.is_call)  # by parity
    both = future - rows.settled, option * discount
    return Estimate(np.where(rows.is_future[:, None], both[0].parts, both[1].parts))


def vix_greeks(
    run: VixRun, models: ModelTable, options: VixRows, priced: tuple[VixEstimates, int, int]
) -> dict[str, Estimate]:
    """Of each option, and with `future_` before the name, of its future. An option's delta is the
    number of futures that takes away its vega."""
    count = len(options.model)
    twice = np.tile(np.arange(len(options.model)), 2)
    rows = take(options, twice)._replace(settled=np.repeat([np.nan, 0], count))
    valuation = VixValuation(run, models, rows, (take(priced[0], twice), *priced[1:]))
    names = "vega", "theta", *(name for name in parameter_greeks(models) if name != "d_rho")
    both = find_greeks(valuation, *names)
    vega, of_future = both["vega"][:count], both["vega"][count:]
    delta = vega.value / of_future.value
    greeks = {"delta": (vega - of_future * delta) / of_future.value + delta}
    greeks |= {name: both[name][:count] for name in names}
    return greeks | {f"future_{name}": both[name][count:] for name in names}
