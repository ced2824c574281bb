"""Deals that have been priced, and that are priced again on the same random numbers after moves.

All the moves of a call are scenarios of one run.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers, slices, take
from gpu_rbergomi.engine.pricer import Purpose
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.exotic.groups import PATH_UNIT, Group, Priced
from gpu_rbergomi.pricing.exotic.moved import moved_deals, moved_scenarios
from gpu_rbergomi.pricing.exotic.rules import Pilot
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.pricing.moves import PRICES_AT_ONCE, Budget, Move, Valuation

# The narrowest move of the spot is a share of its deviation on the first date, and the widest of
# that on the last.
_NARROWEST, _WIDEST, _FEWEST_STEPS, _MOST_STEPS = 0.05, 0.8, 4, 8
# A shock has the price's paths over the first, and its pilot the usual ones over the second.
_SHOCKS_SHARE, _SHOCKS_PILOT_SHARE = 4, 8


class ExoticValuation(Valuation):
    """Its `models` and `spot`, which size the steps, are one asset's. That is the one with the
    lowest vol, as a move of every vol must suit it, unless `of_asset` has chosen another."""

    vol_steps, time_steps = np.array([0.1, 0.2, 0.4]), np.array([0.15, 0.3, 0.6])
    segment_steps = jump_steps = np.array([-0.1, 0.1])

    def __init__(self, priced: Priced, job: Job) -> None:
        """Of the job's method, only the seed and the dtype count."""
        self.priced, self._engine, group = priced, job.engine, priced.group
        self._accuracy = group.accuracy(job.accuracy)
        self.dates = np.array([group.inputs.schedule.dates])
        self.row_model = np.zeros(1, np.int64)
        self.maturity = np.array([payer.deal.product.dates[-1] for payer in group.payers])
        self.status, self.steps, self.paths = priced.estimates.status, priced.steps, priced.paths
        self.budget = self._budget("greeks", 2)
        law = group.today.law
        self._see(int(np.argmin([model.curve.values.min() for model in law.models])))

    def _see(self, asset: int) -> None:
        law, markets, *_ = self.group.today
        self.models = ModelTable.of([law.models[asset]])
        self.spot = markets[asset].spot

    @property
    def group(self) -> Group:
        return self.priced.group

    @property
    def value(self) -> Estimate:
        return self.priced.value

    @property
    def has_curves(self) -> bool:
        table = ModelTable.of(self.group.today.law.models)
        return bool(table.curves or table.leverages)

    def of_asset(self, asset: int) -> Self:
        other = copy(self)
        other._see(asset)
        return other

    def only(self, rows: Integers) -> Self:
        """These of its deals."""
        other = copy(self)
        estimates = take(self.priced.estimates, rows)
        other.priced = self.priced._replace(
            group=self.group.only(rows.tolist()), estimates=estimates
        )
        other.maturity = self.maturity[rows]
        other.status = estimates.status
        return other

    def condensed(self, weight: Floats) -> tuple[Valuation, Floats]:
        return self.for_moves("totals", 4), weight

    def roughly(self) -> Self:
        return self.for_moves("segments", 8)

    def for_moves(self, moves: str, share: int) -> Self:
        """Those of this name get the price's paths over `share`."""
        return self.on(self._budget(moves, share))

    def _budget(self, moves: str, share: int) -> Budget:
        """A price that had few paths leaves its moves twice that share."""
        fewest = 2 * min(self.paths, self._accuracy.first_paths) // share
        return Budget(Purpose(f"exotics/{moves}", f"the exotics' {moves}"), share, fewest)

    def spot_steps(self) -> tuple[Floats, Floats]:
        """They have few bits, so that float32 moves the spot by just these shares."""
        products = (payer.deal.product for payer in self.group.payers)
        ends = np.array([(product.future_dates[0], product.dates[-1]) for product in products])
        first, last = np.minimum(np.sqrt(self.models[0].curve.variance_swap(ends) * ends), 0.5).T
        count = 1 + np.log2(_WIDEST * last / (_NARROWEST * first)).max().round()
        fractions, exponents = np.frexp(np.maximum(_WIDEST * last, 2**-10))
        widest = np.ldexp(np.round(8 * fractions) / 8, exponents)
        shares = np.outer(
            0.5 ** np.arange(np.clip(count, _FEWEST_STEPS, _MOST_STEPS))[::-1], widest
        )
        return np.log1p(-shares), np.log1p(shares)

    def reprice(self, moves: Sequence[Move]) -> Estimate:
        """A deal keeps its rule, which changes its price only to second order."""
        rows = np.arange(len(self.group.payers))
        return self._repriced(moves, self.group, np.tile(rows, (len(moves), 1)))

    def shocked(self, weight: Floats, spot_moves: Floats, vol_moves: Floats) -> Estimate:
        """A shock is too large for a deal to keep its rule."""
        rough = self.for_moves("shocks", _SHOCKS_SHARE)
        rows = len(weight)
        totals = Estimate.zeros(len(spot_moves), len(vol_moves))
        for some in slices(len(vol_moves), PRICES_AT_ONCE // (len(spot_moves) * rows)):
            group, payer_of = self._with_shocked_rules(spot_moves, vol_moves[some])
            moves = [Move(spot, vol=vol) for spot in spot_moves for vol in vol_moves[some]]
            values = rough._repriced(moves, group, payer_of.reshape(len(moves), rows))
            weighted = np.tensordot(values.parts, weight, (1, 0))
            totals.parts[:, some] = weighted.reshape(totals.parts[:, some].shape)
        return totals

    def _with_shocked_rules(self, spot_moves: Floats, vol_moves: Floats) -> tuple[Group, Integers]:
        """The group with more payers, and the one for each spot, vol and deal."""
        group = self.group
        payers = list(self.group.payers)
        payer_of = np.tile(np.arange(len(payers)), (len(spot_moves), len(vol_moves), 1))
        if not any(group.fitters):
            return group, payer_of
        scenarios, places = moved_scenarios(group.today, [Move(vol=vol) for vol in vol_moves])
        backend = self._engine.hardware.local_backend()
        for column, place in enumerate(places):
            pilot = Pilot(scenarios[place], group.inputs, backend, _SHOCKS_PILOT_SHARE)
            nodes, nearest = pilot.nodes(spot_moves)
            for row, fitter in enumerate(group.fitters):
                if fitter:
                    payer_of[:, column, row] = len(payers) + nearest
                    payers += (payers[row]._replace(rule=pilot.rule(fitter, at)) for at in nodes)
        return replace(group, payers=payers), payer_of

    def _repriced(self, moves: Sequence[Move], group: Group, payer_of: Integers) -> Estimate:
        """`payer_of` has one of the group's payers for each move and deal."""
        moved = moved_deals(self.group, moves, payer_of)
        paths = int(self.budget.paths(self.paths)) // PATH_UNIT * PATH_UNIT
        steps = min(self.steps * self.budget.finer, max(self._accuracy.max_steps, self.steps))
        accuracy = self._accuracy.fixed(self.budget.purpose, paths=paths, steps=steps)
        estimates, _ = group.run(self._engine, accuracy, moved.scenarios, moved.options)
        unit = Estimate.of(estimates.price, estimates.bias, estimates.replicates)[moved.option_of]
        return self.group.or_ended_today(unit * self.group.notionals, moved.spot_factors)
