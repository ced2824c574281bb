"""Deals that have been priced, and that are priced again on the same random numbers after moves.

All the moves of a call are scenarios of one run.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers, distinct_rows, slices, take
from gpu_rbergomi.engine.pricer import Purpose
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.exotic.groups import PATH_UNIT, Group, Priced
from gpu_rbergomi.pricing.exotic.rules import Pilot
from gpu_rbergomi.pricing.exotic.sampler import Options
from gpu_rbergomi.pricing.exotic.simulator import Scenario
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.pricing.moves import PRICES_AT_ONCE, Budget, Move, Valuation, moved_models

# The narrowest move of the spot is a share of its deviation on the first date, and the widest of
# that on the last.
_NARROWEST, _WIDEST, _FEWEST_STEPS, _MOST_STEPS = 0.05, 0.8, 4, 8
# A shock has the price's paths over the first, and its pilot the usual ones over the second.
_SHOCKS_SHARE, _SHOCKS_PILOT_SHARE = 4, 8
_EVERY_ASSET = -1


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
        self.status, self.steps, self.paths = priced.found.status, priced.steps, priced.paths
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
        found = take(self.priced.found, rows)
        other.priced = self.priced._replace(group=self.group.only(rows.tolist()), found=found)
        other.maturity = self.maturity[rows]
        other.status = found.status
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
            found = np.tensordot(values.parts, weight, (1, 0))
            totals.parts[:, some] = found.reshape(totals.parts[:, some].shape)
        return totals

    def _with_shocked_rules(self, spot_moves: Floats, vol_moves: Floats) -> tuple[Group, Integers]:
        """The group with more payers, and the one for each spot, vol and deal."""
        group = self.group
        payers = list(self.group.payers)
        payer_of = np.tile(np.arange(len(payers)), (len(spot_moves), len(vol_moves), 1))
        if not any(group.fitters):
            return group, payer_of
        scenarios, places = self._scenarios([Move(vol=vol) for vol in vol_moves])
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
        scenarios, scenario_of = self._scenarios(moves)
        shape = payer_of.shape
        assets = len(group.assets)
        log_factors = np.array([np.broadcast_to(move.spot, shape[1:]) for move in moves])
        factors = np.round(np.exp(log_factors) * 2**44) / 2**44
        moved = np.array([[_EVERY_ASSET if move.asset is None else move.asset] for move in moves])

        # A move leaves a deal as it is today, unless it reaches one of the deal's own assets.
        is_on = np.zeros((assets + 1, shape[1]), bool)
        for row, payer in enumerate(self.group.payers):
            is_on[[*payer.deal.assets, _EVERY_ASSET], row] = True
        is_reached = is_on[moved[:, 0]]
        is_reached[[bool(move.correlation) for move in moves]] &= is_on[:-1].sum(axis=0) > 1
        factors = np.where(is_reached, factors, 1)

        keys = np.stack([np.where(factors == 1, _EVERY_ASSET, moved), factors], -1).reshape(-1, 2)
        firsts, move_of = distinct_rows(keys)
        is_moved = (keys[firsts, :1] == np.arange(assets)) | (keys[firsts, :1] == _EVERY_ASSET)
        by_move = np.where(is_moved, keys[firsts, 1:], 1)
        rows = np.column_stack(
            [(np.where(is_reached, scenario_of[:, None], 0)).ravel(), payer_of.ravel(), move_of]
        )
        firsts, option_of = distinct_rows(rows)
        options = Options._make([*rows[firsts].T, by_move])

        paths = int(self.budget.paths(self.paths)) // PATH_UNIT * PATH_UNIT
        steps = min(self.steps * self.budget.finer, max(self._accuracy.max_steps, self.steps))
        accuracy = self._accuracy.fixed(self.budget.purpose, paths=paths, steps=steps)
        found, _ = group.run(self._engine, accuracy, scenarios, options)
        unit = Estimate.of(found.price, found.bias, found.replicates)[option_of.reshape(shape)]
        return self.group.or_ended_today(
            unit * self.group.notionals, by_move[move_of.reshape(shape)]
        )

    def _scenarios(self, moves: Sequence[Move]) -> tuple[list[Scenario], Integers]:
        """The distinct ones, of which today's is the first; and the place of each move's."""
        today = self.group.today
        by_asset = []
        unspotted = [move._replace(spot=0.0) for move in moves]
        for asset, model in enumerate(today.law.models):
            own = [place for place, move in enumerate(moves) if move.asset in (None, asset)]
            models, places = moved_models(
                [model], self.row_model, [Move(), *(unspotted[p] for p in own)]
            )
            by_asset.append(
                {
                    at: moves[at].model or models[p]
                    for at, p in zip(own, places[1:, 0].tolist(), strict=True)
                }
            )
        found = {today: 0}
        scenario_of = []
        for place, move in enumerate(moves):
            pairs = zip(by_asset, today.law.models, strict=True)
            law = today.law._replace(models=tuple(own.get(place, model) for own, model in pairs))
            shifted = law.shifted(move.correlation) if move.correlation else law
            assert shifted
            years = float(np.asarray(move.years).item())
            scenario = Scenario(shifted, today.markets, years, move.rolls, move.rates)
            scenario_of.append(found.setdefault(scenario, len(found)))
        return list(found), np.array(scenario_of)
