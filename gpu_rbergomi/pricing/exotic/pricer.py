"""Exotics on one schedule, as the engine sees them. An option's term is the place of its deal."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.dated import PAYOFF_TERMS, PayoffTerms
from gpu_rbergomi.backends.types import BLOCK_PATHS, SCRAMBLES, Poll, Sums, Totals, Workload
from gpu_rbergomi.common.arrays import Array, Integers, distinct_rows, ranges, runs, slices
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.engine.fingerprint import reference_plan
from gpu_rbergomi.engine.plan import Plan
from gpu_rbergomi.engine.pricer import Effort, Errors, Sampler
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.estimators import exotic
from gpu_rbergomi.estimators.exotic import CROSS_FIT, ENTRIES, LEGS, ExoticEstimates
from gpu_rbergomi.pricing.exotic.simulator import PathInputs, PathSimulator, Schedule
from gpu_rbergomi.products.exotics import Asian, Cliquet
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Exotic, ObservedPaths
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.schemes.extrapolation import GRIDS
from gpu_rbergomi.schemes.scenarios import Scenarios

_BLOCK_SAMPLES = BLOCK_PATHS // LEGS
Value = Callable[[ObservedPaths], Array]


class Deal(NamedTuple):
    """A product, and how to value it."""

    product: Exotic
    value: Value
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
        return Workload(2 * steps, GRIDS, _BLOCK_SAMPLES, "recursive", dtype, PAYOFF_TERMS)

    def forms(self, scenarios: Scenarios) -> Integers:
        """The state for early exercise is worked out for one kernel and map at a time."""
        return distinct_rows(np.column_stack([scenarios.pair, scenarios.hurst, scenarios.eta]))[
            1
        ] * bool(self.inputs.extras)

    def sampler(self, scenarios: Scenarios, steps: int) -> Sampler:
        simulator = PathSimulator(
            [model for model, _ in scenarios.one_by_one()], self.inputs, steps
        )
        spot = self.inputs.market.spot
        constants = np.array([exotic.grid_constants(each, spot) for each in simulator.cells])

        def block_sums(
            backend: Backend, rows: Integers, plan: Plan, paths: range, poll: Poll
        ) -> Sums:
            xp, blocks = backend.xp, -(-len(paths) // BLOCK_PATHS)
            shapes = zip((len(plan.term), len(rows)), ENTRIES, strict=True)
            sums = Sums._make(xp.zeros((n, blocks, entries, SCRAMBLES)) for n, entries in shapes)
            # A tile is a power of two whatever the batch, as it decides the order of the sums.
            room, start = backend.tile_size // simulator.sample_size, paths.start // LEGS
            size = max(1 << room.bit_length() >> 1, 2 * SCRAMBLES)
            wanted = (each.tobytes() for each in np.split(plan.term, plan.starts[1:-1]))
            for some in runs(wanted, room // min(size, len(paths) // LEGS)):
                places, deals = (
                    rows[some].tolist(),
                    self._deals(plan.between(slice(some.start, some.start + 1))),
                )
                options = sums.options[plan.span(some)].reshape(
                    len(places), len(deals), blocks, -1, SCRAMBLES
                )
                for tile in ranges(start, paths.stop // LEGS, size):
                    own = slice(
                        (tile.start - start) // _BLOCK_SAMPLES,
                        -((start - tile.stop) // _BLOCK_SAMPLES),
                    )
                    found = simulator.paths(backend, places, tile, poll)
                    terms = PayoffTerms(
                        found.price, found.totals, constants[places], (), np.empty(0)
                    )
                    out = Sums(options[:, :, own], sums.scenarios[some, own])
                    _add_deals(
                        backend, deals, simulator.observed(found, places, xp), terms, out, poll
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


def _add_deals(
    backend: Backend,
    deals: Sequence[Deal],
    observed: ObservedPaths,
    terms: PayoffTerms,
    out: Sums,
    poll: Poll,
) -> None:
    """A product is valued at many moves of the spot at once, and many deals are summed at once.
    Each is as many as the back end's arrays have room for."""
    xp, (paths, dates) = backend.xp, observed.spots.shape
    for some in slices(len(deals), backend.tile_size // paths):
        paid, scales = [], [1 / deal.product.notional(observed.start) for deal in deals[some]]
        for _, alike in groupby(deals[some], lambda deal: id(deal.product)):
            (_, value, places, _), *_ = moves = list(alike)
            seen = observed.on_dates(places)
            for part in slices(len(moves), backend.tile_size // (paths * dates)):
                poll()
                values = value(seen.moved([deal.move for deal in moves[part]]))
                values = xp.ascontiguousarray(values, None if values.dtype.char in "fd" else float)
                paid += [values] if len(values) == paths else list(values.reshape(-1, paths))
        own = Sums(out.options[:, some], None if some.start else out.scenarios)
        backend.add_payoffs(terms._replace(paid=paid, scales=np.array(scales)), own)
