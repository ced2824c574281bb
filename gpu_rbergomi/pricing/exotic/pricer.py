"""Exotics on one schedule, as the engine sees them. An option's term is the place of its deal."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.dated import PAYOFF_TERMS, PayoffTerms
from gpu_rbergomi.backends.types import (
    BLOCK_PATHS,
    SCRAMBLES,
    Poll,
    Sums,
    Totals,
    Workload,
    blocks_in,
)
from gpu_rbergomi.common.arrays import Array, Integers, distinct_rows, runs, slices
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.engine.fingerprint import reference_worklist
from gpu_rbergomi.engine.pricer import Effort, Errors, Sampler
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.estimators import exotic
from gpu_rbergomi.estimators.exotic import CROSS_FIT, ENTRIES, LEGS, ExoticEstimates
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.exotic.simulator import PathInputs, PathSimulator, Schedule
from gpu_rbergomi.products.exotics import Asian, Cliquet
from gpu_rbergomi.products.market import Market, market_file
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
    """Of its future dates, in the schedule."""
    move: float = 1.0
    """The factor on the spot."""


@dataclass(frozen=True, eq=False)
class ExoticPricer:
    """Implements `Pricer`, which documents each member. `tol` is a share of a deal's notional."""

    inputs: PathInputs
    deals: Sequence[Deal]
    tol: float = 0.0
    """A deal that few paths pay gets only a moderate effort, if it is surely worth less."""
    state_model: Model | None = None
    """The one that the Bermudans' rules were fitted under, if the scenarios are moved from it. A
    rule is shown the vols that this would expect, so that it stays where it has seen paths."""
    revision = 3
    order = 1.0

    @property
    def identity(self) -> Mapping[str, object]:
        inputs, model = self.inputs, self.state_model
        return {
            "product": "exotic",
            "dates": inputs.schedule.dates,
            "cells": inputs.schedule.cells,
            "market": market_file(inputs.market).decode(),
            "seed": inputs.seed,
            "dtype": inputs.dtype,
            "extras": inputs.extras,
            "deals": [(type(d.product).__name__, d.product.stated(), d.move) for d in self.deals],
            "state_model": model and (model.parameters(), model.curve.times, model.curve.values),
        }

    def reference_run(self) -> tuple["ExoticPricer", Worklist, int]:
        dates = np.array([0.1, 0.25, 0.5])
        products = Asian(dates, strike=1), Cliquet(dates, -0.05, 0.05)
        inputs = PathInputs(Schedule.of(dates), Market(1, 0.03), 0, "float64")
        pricer = ExoticPricer(inputs, [Deal(each, each.value, np.arange(3)) for each in products])
        return pricer, reference_worklist([0, 1]), inputs.schedule.fewest_steps

    def workload(self, steps: int) -> Workload:
        # With the coarser grids and the array code, a path takes about twice as long.
        dtype = self.inputs.dtype
        return Workload(2 * steps, GRIDS, _BLOCK_SAMPLES, "recursive", dtype, PAYOFF_TERMS)

    def forms(self, scenarios: Scenarios) -> Integers:
        """Paths on dates are planned for one kernel and map at a time."""
        parts = np.column_stack([scenarios.pair, scenarios.hurst, scenarios.eta])
        return distinct_rows(parts)[1]

    def sampler(self, scenarios: Scenarios, steps: int) -> Sampler:
        models = [model for model, _ in scenarios.one_by_one()]
        simulator = PathSimulator(models, self.inputs, steps, state_model=self.state_model)
        return _ExoticSampler(simulator, self.deals)

    def estimate(
        self, backend: Backend, totals: Totals, worklist: Worklist, spent: Effort
    ) -> ExoticEstimates:
        deals = [self.deals[int(place)] for place in worklist.term]
        summary = backend.summarise(totals, CROSS_FIT)
        if not (is_finite := np.isfinite(summary.options).all(axis=1)).all():
            product = deals[is_finite.argmin()].product
            raise InputError(f"{product} pays NaN or an infinite amount on some paths.")
        return exotic.estimate(summary, worklist.option_scenario, [deal.product for deal in deals])

    def blank(self, options: int) -> ExoticEstimates:
        return ExoticEstimates.blank(options)

    def errors(self, found: ExoticEstimates, worklist: Worklist, spent: Effort) -> Errors:
        # What none of n paths did has a chance below 3 / n, and is taken to pay the notional.
        is_rare = found.status == Status.UNRESOLVED.value
        error = (
            2 * Z_95 * found.stderr + np.abs(found.bias) + 3 / spent.paths[worklist.option_scenario]
        )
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


class _ExoticSampler:
    """A `Sampler`. It takes as many models, moves of the spot and deals at once as the back end's
    arrays have room for."""

    def __init__(self, simulator: PathSimulator, deals: Sequence[Deal]) -> None:
        self._simulator, self._deals, spot = simulator, deals, simulator.inputs.market.spot
        self._constants = np.array([exotic.grid_constants(each, spot) for each in simulator.cells])
        past = max(len(deal.product.past) for deal in deals)
        self._sample_size = simulator.sample_size + past * LEGS * len(simulator.cells[0])

    def __call__(
        self, backend: Backend, rows: Integers, worklist: Worklist, paths: range, poll: Poll
    ) -> Sums:
        samples, blocks = range(paths.start // LEGS, paths.stop // LEGS), blocks_in(paths)
        shapes = zip((len(worklist.term), len(rows)), ENTRIES, strict=True)
        sums = Sums._make(
            backend.xp.zeros((n, blocks, entries, SCRAMBLES)) for n, entries in shapes
        )
        # A tile is a power of two whatever the batch, as it decides the order of the sums.
        room = backend.tile_size // self._sample_size
        size = max(1 << room.bit_length() >> 1, 2 * SCRAMBLES)
        wanted = [
            each.tolist() for each in np.split(worklist.term.astype(int), worklist.starts[1:-1])
        ]
        for some in runs(wanted, room // min(size, len(samples))):
            deals = [self._deals[place] for place in wanted[some.start]]
            options = sums.options[worklist.span(some)].reshape(
                -1, len(deals), *sums.options.shape[1:]
            )
            for tile in slices(len(samples), size):
                own = slice(tile.start // _BLOCK_SAMPLES, -(-tile.stop // _BLOCK_SAMPLES))
                out = Sums(options[:, :, own], sums.scenarios[some, own])
                self._add(backend, rows[some].tolist(), deals, samples[tile], out, poll)
        return sums

    def _add(
        self,
        backend: Backend,
        models: list[int],
        deals: list[Deal],
        tile: range,
        out: Sums,
        poll: Poll,
    ) -> None:
        found = self._simulator.paths(backend, models, tile, poll)
        observed = self._simulator.observed(found, backend.xp)
        for some in slices(len(deals), backend.tile_size // len(observed.spots)):
            paid = list(_payoffs(deals[some], observed, backend.tile_size, poll))
            scales = 1 / np.array([deal.product.notional(observed.start) for deal in deals[some]])
            terms = PayoffTerms(found.price, found.totals, self._constants[models], paid, scales)
            backend.add_payoffs(
                terms, Sums(out.options[:, some], None if some.start else out.scenarios)
            )


def _payoffs(deals: list[Deal], observed: ObservedPaths, room: int, poll: Poll) -> Iterator[Array]:
    """Neighbours that differ only in their move of the spot are valued in one call."""
    size = observed.spots.size + len(observed.spots) * max(len(d.product.past) for d in deals)
    for some in runs([id(deal.value) for deal in deals], room // size * (observed.carried is None)):
        poll()
        (_, value, places, _), moves = deals[some.start], [deal.move for deal in deals[some]]
        paid = value(observed.on_dates(places).moved(moves))
        paid = observed.xp.ascontiguousarray(paid, None if paid.dtype.char in "fd" else float)
        yield from paid.reshape(len(moves), -1) if len(moves) > 1 else [paid]
