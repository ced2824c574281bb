"""Exotics on one schedule, as the engine sees them. An option's term is the place of its deal."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.types import BLOCK_PATHS, SCRAMBLES, Poll, Sums, Totals, Workload
from gpu_rbergomi.common.arrays import Array, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.engine.fingerprint import reference_plan
from gpu_rbergomi.engine.plan import Plan
from gpu_rbergomi.engine.pricer import Effort, Errors, Sampler
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.estimators import exotic
from gpu_rbergomi.estimators.exotic import CROSS_FIT, ENTRIES, LEGS, ExoticEstimates
from gpu_rbergomi.pricing.exotic.simulator import PathInputs, PathSimulator, Schedule, on_dates
from gpu_rbergomi.products.exotics import Asian, Cliquet
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import UNDERFLOW, Exotic, ObservedPaths
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.schemes.extrapolation import GRIDS
from gpu_rbergomi.schemes.scenarios import Scenarios

_BLOCK_SAMPLES = BLOCK_PATHS // LEGS


class Deal(NamedTuple):
    """A product, and how to value it."""

    product: Exotic
    value: Callable[[ObservedPaths], Array]
    """The product's own, or for a Bermudan that of a rule or of a hedge."""
    places: Integers
    """Of the dates that it sees, in the schedule."""
    move: float = 1.0
    """The factor on the spot."""


@dataclass(frozen=True, eq=False)
class ExoticPricer:
    """Implements `Pricer`, which documents each member. `tol` is a share of a deal's notional."""

    inputs: PathInputs
    deals: Sequence[Deal]
    tol: float = 0.0
    """A deal that few paths pay gets only a moderate effort, if it is surely worth less."""
    revision = 3
    order = 1.0

    @property
    def identity(self) -> Mapping[str, object]:
        deals = [(type(d.product).__name__, vars(d.product), d.move) for d in self.deals]
        # Saved work is filed under this text, so it keeps the name that release 0.2 had.
        text = repr((self.inputs, deals)).replace("PathInputs", "Setting", 1)
        digest = hashlib.sha256(text.encode()).hexdigest()
        return {"product": "exotic", "deals": digest}

    def reference_run(self) -> tuple["ExoticPricer", Plan, int]:
        dates = np.array([0.1, 0.25, 0.5])
        products = Asian(dates, strike=1), Cliquet(dates, -0.05, 0.05)
        inputs = PathInputs(Schedule.of(dates), Market(1, 0.03), 0, "float64")
        pricer = ExoticPricer(inputs, [Deal(each, each.value, np.arange(3)) for each in products])
        return pricer, reference_plan([0, 1]), inputs.schedule.fewest_steps

    def workload(self, steps: int) -> Workload:
        # With the coarser grids and the array code, a path takes about twice as long.
        dtype = self.inputs.dtype
        return Workload(2 * steps, GRIDS, _BLOCK_SAMPLES, "recursive", dtype, exotic.COMMON_TERMS)

    def forms(self, scenarios: Scenarios) -> Integers:
        return np.zeros(len(scenarios), np.int64)

    def sampler(self, scenarios: Scenarios, steps: int) -> Sampler:
        simulators = [
            PathSimulator(model, self.inputs, steps) for model, _ in scenarios.one_by_one()
        ]

        def block_sums(
            backend: Backend, rows: Integers, plan: Plan, paths: range, poll: Poll
        ) -> Sums:
            xp, blocks, deals = backend.xp, -(-len(paths) // BLOCK_PATHS), self._deals(plan)
            samples = range(paths.start // LEGS, paths.stop // LEGS)
            shapes = zip((len(deals), len(rows)), ENTRIES, strict=True)
            sums = Sums._make(xp.zeros((n, blocks, entries, SCRAMBLES)) for n, entries in shapes)
            for scenario, simulator in enumerate(simulators[row] for row in rows):
                for tile in simulator.tiles(backend, samples):
                    first = (tile[0] - samples[0]) // _BLOCK_SAMPLES
                    count = len(tile) // _BLOCK_SAMPLES or 1
                    own, found = slice(first, first + count), simulator.paths(backend, tile, poll)
                    common = exotic.common_terms(found, simulator.cells, simulator.log_variance, xp)
                    is_lost = found.price[0, :, -1] < UNDERFLOW * self.inputs.market.spot
                    summer = exotic.Summer(common, is_lost, simulator.extrapolants, count, xp)
                    observed = simulator.observed(found, backend)
                    sums.scenarios[scenario, own] += summer.scenario()
                    for option in range(*plan.starts[scenario : scenario + 2]):
                        poll()
                        product, value, places, move = deals[option]
                        paid = value(on_dates(observed, places, move)).reshape(-1, LEGS, len(tile))
                        sums.options[option, own] += summer.deal(
                            paid / product.notional(observed.start)
                        )
            return sums

        return block_sums

    def estimate(
        self, backend: Backend, totals: Totals, plan: Plan, spent: Effort
    ) -> ExoticEstimates:
        deals, summary = self._deals(plan), backend.summarise(totals, CROSS_FIT)
        if not (is_finite := np.isfinite(summary.options).all(axis=1)).all():
            product = deals[is_finite.argmin()].product
            raise InputError(f"{product} pays NaN or an infinite amount on some paths.")
        return exotic.estimate(summary, plan.option_scenario, [deal.product for deal in deals])

    def blank(self, options: int) -> ExoticEstimates:
        return ExoticEstimates.blank(options)

    def errors(self, found: ExoticEstimates, plan: Plan, spent: Effort) -> Errors:
        # What none of n paths did has a chance below 3 / n, and is taken to pay the notional.
        is_rare = found.status == Status.UNRESOLVED.value
        error = 2 * Z_95 * found.stderr + np.abs(found.bias) + 3 / spent.paths[plan.option_scenario]
        return Errors(
            stderr=found.stderr,
            bias=np.abs(found.bias),
            bias_stderr=found.bias_stderr,
            status=found.status,
            is_ok=found.status == Status.OK.value,
            is_pinned=is_rare & (error < self.tol),
            has_better_run=np.zeros(len(error), bool),
            price_error=np.full(len(error), np.inf),
        )

    def _deals(self, plan: Plan) -> list[Deal]:
        return [self.deals[int(place)] for place in plan.term]
