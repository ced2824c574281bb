"""Exotics on one schedule, as the engine sees them. An option's `strike` is its row in
`options`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.programs import PAYOFF_SUMMANDS
from gpu_rbergomi.backends.sums import Totals
from gpu_rbergomi.backends.workload import BLOCK_PATHS, Workload
from gpu_rbergomi.baskets.correlation import Law
from gpu_rbergomi.common.arrays import Integers, spans
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.engine.pricer import Errors, Sampler, StepsAndPaths
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.engine.worklist import LONGEST_SMILE, Worklist
from gpu_rbergomi.estimators import exotic
from gpu_rbergomi.estimators.deals import Deal, Payer
from gpu_rbergomi.estimators.exotic import CROSS_FIT, LEGS, ExoticEstimates
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.pricing.exotic.payers import ArrayCode, payers_of
from gpu_rbergomi.pricing.exotic.sampler import ExoticSampler, Options
from gpu_rbergomi.pricing.exotic.schedules import Schedule
from gpu_rbergomi.pricing.exotic.simulator import PathInputs, Scenario
from gpu_rbergomi.products.exotics import Asian, Cliquet
from gpu_rbergomi.products.market import Market, market_file
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.schemes.extrapolation import GRIDS
from gpu_rbergomi.schemes.scenarios import Scenarios


@dataclass(frozen=True, eq=False)
class ExoticPricer:
    """Implements `Pricer`, which documents each member. `tol` is a share of a deal's notional."""

    inputs: PathInputs
    scenarios: Sequence[Scenario]
    payers: Sequence[Payer]
    options: Options
    array_code: ArrayCode
    tol: float = 0.0
    """A deal that few paths pay gets only moderate work, if it is surely worth less."""

    revision = 3
    order = 1.0

    def worklist(self) -> Worklist:
        """The engine knows a scenario by its first asset's model."""
        counts = np.bincount(self.options.scenario, minlength=len(self.scenarios))
        pieces = -(-counts // LONGEST_SMILE)
        owners = np.arange(len(counts)).repeat(pieces)
        sizes = np.minimum(
            counts[owners] - LONGEST_SMILE * spans(0 * pieces, pieces), LONGEST_SMILE
        )
        models = ModelTable.of([scenario.law.models[0] for scenario in self.scenarios])
        maturity = np.full(len(owners), self.inputs.schedule.dates[-1])
        scenarios = Scenarios(models, owners, maturity, 0 * maturity)
        return Worklist.of(scenarios, sizes, np.arange(counts.sum(), dtype=float))

    @property
    def identity(self) -> Mapping[str, object]:
        inputs = self.inputs
        laws = [scenario.law for scenario in self.scenarios]
        markets = {market: None for scenario in self.scenarios for market in scenario.markets}
        deals = [payer.deal for payer in self.payers]
        return {
            "product": "exotic",
            "dates": inputs.schedule.dates,
            "cells": inputs.schedule.cells,
            "seed": inputs.seed,
            "dtype": inputs.dtype,
            "extras": inputs.extras,
            "models": ModelTable.of([model for law in laws for model in law.models]),
            "correlations": [law[1:] for law in laws],
            "markets": [market_file(market).decode() for market in markets],
            "times": [scenario[2:] for scenario in self.scenarios],
            "deals": [(type(d.product).__name__, d.product.stated(), *d[1:]) for d in deals],
            "options": self.options,
        }

    def reference_run(self) -> tuple["ExoticPricer", Worklist, int]:
        dates = np.array([0.1, 0.25, 0.5])
        markets = (Market(1, 0.03),)
        products = Asian(dates, strike=1), Cliquet(dates, -0.05, 0.05)
        inputs = PathInputs(Schedule.of(dates), 0, "float64")
        deals = [Deal(product, None, (0,), np.arange(3), 1.0, 1.0) for product in products]
        stepped = ForwardVariance([0.2, 1], [0.03, 0.06])
        models = RoughBergomi(0.07, 2.5, -0.9, 0.04), RoughBergomi(0.07, 2.5, -0.4, stepped)
        scenarios = [Scenario(Law((model,)), markets) for model in models]
        payers = payers_of(deals, inputs.planes(1), markets)
        options = Options.every(2, 2, 1)
        pricer = ExoticPricer(inputs, scenarios, payers, options, ArrayCode())
        return pricer, pricer.worklist(), inputs.schedule.fewest_steps

    def workload(self, steps: int) -> Workload:
        # With the coarser grids and the payoffs, a path takes about twice as long.
        steps = 2 * steps * len(self.scenarios[0].markets)
        dtype = self.inputs.dtype
        samples = BLOCK_PATHS // LEGS
        return Workload(steps, GRIDS, samples, "recursive", dtype, PAYOFF_SUMMANDS, is_fused=True)

    def forms(self, scenarios: Scenarios) -> Integers:
        return np.zeros(len(scenarios), np.int64)

    def sampler(self, scenarios: Scenarios, steps: int) -> Sampler:
        return ExoticSampler(
            self.inputs, self.scenarios, self.payers, self.options, self.array_code, steps
        )

    def estimate(
        self, backend: Backend, totals: Totals, worklist: Worklist, spent: StepsAndPaths
    ) -> ExoticEstimates:
        products = [payer.deal.product for payer in self.payers]
        product_of = self.options.payer[worklist.strike.astype(int)]
        summary = backend.summarise(totals, CROSS_FIT)
        is_finite = np.isfinite(summary.options).all(axis=1)
        if not is_finite.all():
            product = products[product_of[is_finite.argmin()]]
            raise InputError(f"{product} pays NaN or an infinite amount on some paths.")
        return exotic.estimate(summary, worklist.option_scenario, products, product_of)

    def blank(self, options: int) -> ExoticEstimates:
        return ExoticEstimates.blank(options)

    def errors(
        self, estimates: ExoticEstimates, worklist: Worklist, spent: StepsAndPaths
    ) -> Errors:
        # What none of n paths did has a chance below 3 / n, and is taken to pay the notional.
        is_rare = estimates.status == Status.UNRESOLVED.value
        error = (
            2 * Z_95 * estimates.stderr
            + np.abs(estimates.bias)
            + 3 / spent.paths[worklist.option_scenario]
        )
        return Errors(
            stderr=estimates.stderr,
            bias=np.abs(estimates.bias),
            bias_stderr=estimates.bias_stderr,
            status=estimates.status,
            is_ok=estimates.status == Status.OK.value,
            is_price_resolved=is_rare & (error < self.tol),
            has_better_run=np.zeros(len(error), bool),
            price_error=np.full(len(error), np.inf),
        )
