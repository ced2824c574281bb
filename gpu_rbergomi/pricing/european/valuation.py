"""European options that have been priced, and can be priced again after a move.

Moved prices always use the estimator `auto`, whose price on each path is Black's formula. A small
move of the spot therefore gives that formula's own delta and gamma, and still works at ρ = ±1,
where the formula has no gamma to take.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import (
    Flags,
    Floats,
    Integers,
    changes,
    distinct_rows,
    grouped,
    slices,
    take,
)
from gpu_rbergomi.engine.pricer import Accuracy, Purpose, StepsAndPaths
from gpu_rbergomi.estimators.black import vols_of
from gpu_rbergomi.models.table import ModelTable, warn_of_misfit, warn_of_rho
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.european.changes import Changes
from gpu_rbergomi.pricing.european.deltas import DeltaTargets, solve_strikes
from gpu_rbergomi.pricing.european.lattice import lattice
from gpu_rbergomi.pricing.european.leveraged import price_rows
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.european.run_plan import RunPlan
from gpu_rbergomi.pricing.european.wings import Pricing
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.pricing.moves import GREEKS, Budget, Move, Valuation, moved_models
from gpu_rbergomi.products.european import Contracts
from gpu_rbergomi.products.market import forward_move
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.schemes.breakpoints import fewest_steps
from gpu_rbergomi.schemes.extrapolation import FEWEST_STEPS, RATIO
from gpu_rbergomi.schemes.scenarios import Scenarios

_SPOT_STEP = 0.04  # as a share of σ√T
# Multiples of that. A leverage's change has a kink on each path, so its gamma needs wide steps.
_LEVERAGED_SPOT_STEPS = np.c_[[4, 8, 16]]
_FEWEST_PATHS_FOR_TOL = 2**12
_TWO_GRIDS = FEWEST_STEPS // 2
# Where the vol spreads less than this, by its `log_kurtosis`, the controls are nearly collinear.
# They then magnify float32's rounding to 3e-5 of a price, which is 1% of a small move's effect.
_CALM = 0.5
_FEW_SMILES, _MANY_SMILES = 24, 256
_STRIKES_AT_ONCE, _SEGMENTS_AT_ONCE, _SEGMENTS_OF_A_JUMP = 2**18, 2**17, 80


@dataclass(eq=False)
class EuropeanValuation(Valuation):
    """`contracts` are flat. `pricing` has what each row's own price found, and how."""

    models: ModelTable
    row_model: Integers
    contracts: Contracts
    spot: Floats
    pricing: Pricing
    job: Job
    carried: Floats
    """What cash dividends have taken off each forward."""
    budget: Budget = field()  # which has no default here
    changes: Changes | None = None
    plain_spent: StepsAndPaths | None = None
    """With a leverage: how its changes were found, and what the plain prices took."""

    vol_steps, time_steps, segment_steps, jump_steps = np.c_[[0.01, 0.002, 0.003, 0.001]]

    def __post_init__(self) -> None:
        self.maturity = self.contracts.maturity
        self.dates = self.contracts.maturity[:, None]
        self.status = self.pricing.estimates.status

    @classmethod
    def run(
        cls,
        models: Sequence[Model],
        row_model: Integers,
        contracts: Contracts,
        job: Job,
        targets: DeltaTargets | None = None,
        spot: Floats | None = None,
        carried: Floats | None = None,
    ) -> Self:
        """Row i is under `models[row_model[i]]`. With a `spot`, the rows' `value` can be added up.
        Without one, the forward stands for it."""
        models = ModelTable.of(models)
        warn_of_rho(models)
        contracts = contracts.flat()
        if targets:
            contracts = solve_strikes(models, row_model, contracts, targets, job)
        terms = contracts.maturity, contracts.log_strike
        warn_of_misfit(models, row_model, contracts.maturity)
        pricing, plain, changes, _ = price_rows(models, row_model, *terms, job, spot is not None)
        if targets:
            status = pricing.estimates.status
            missed = targets.are_missed(contracts, pricing.estimates.vol)
            status[missed & (status == Status.OK.value)] = Status.UNRESOLVED.value
        valuation = cls.of(models, row_model, contracts, pricing, job, spot, carried)
        return (
            replace(valuation, changes=changes, plain_spent=plain.spent) if changes else valuation
        )

    @classmethod
    def of(
        cls,
        models: ModelTable,
        row_model: Integers,
        contracts: Contracts,
        pricing: Pricing,
        job: Job,
        spot: Floats | None = None,
        carried: Floats | None = None,
    ) -> Self:
        spot = contracts.forward if spot is None else spot
        carried = np.zeros(len(spot)) if carried is None else carried
        budget = greeks_budget(job.accuracy, share=3)
        return cls(models, row_model, contracts, spot, pricing, job, carried, budget)

    @property
    def value(self) -> Estimate:
        estimates, contracts = self.pricing.estimates, self.contracts
        unit = Estimate.of(
            estimates.price, estimates.price_bias, estimates.replicates, estimates.price_stderr
        )
        return (unit * contracts.forward + contracts.intrinsic) * contracts.discount

    @property
    def cash(self) -> Floats:  # type: ignore[override]
        """What parity adds to the side that is simulated."""
        contracts = self.contracts
        return np.asarray(
            ((contracts.log_strike > 0) - 1.0 * contracts.is_call)
            * contracts.strike
            * contracts.discount
        )

    def spot_steps(self) -> tuple[Floats, Floats]:
        vol, maturity = self.pricing.estimates.vol, self.contracts.maturity
        usual = np.sqrt(self.models.total_variance(self.row_model, maturity) / maturity)
        steps = (_SPOT_STEP * np.where(np.isnan(vol), usual, vol) * np.sqrt(maturity))[None]
        steps = steps * _LEVERAGED_SPOT_STEPS if self.changes else steps
        return -steps, steps

    def reprice(self, moves: Sequence[Move]) -> Estimate:
        contracts = self.contracts
        zeros = np.zeros(len(self.row_model))
        spot, years = np.array([(m.spot + zeros, m.years + zeros) for m in moves]).swapaxes(0, 1)
        growth = spot - years / contracts.maturity * np.log(
            (contracts.forward + self.carried) / self.spot
        )
        growth = forward_move(growth, self.carried / contracts.forward)
        moved = replace(contracts, forward=contracts.forward * np.exp(growth))
        unit = self.unit_prices(moves, contracts.maturity - years, contracts.log_strike - growth)
        discount: Floats = contracts.discount ** (1 - years / contracts.maturity)
        return (unit * moved.forward + moved.intrinsic) * discount

    def run_plan(self) -> RunPlan:
        """For moved prices. A row keeps the grid, the breakpoints and the drift of its own
        price."""
        accuracy = self.job.accuracy
        method = replace(self.job.method, estimator="auto")
        steps, paths = self.plain_spent or self.pricing.spent
        drift_to, budget = self.pricing.drift_to, self.budget
        pricer = EuropeanPricer(method, for_differences=True)
        scenarios = Scenarios(self.models.plain, self.row_model, self.maturity, drift_to)
        scenarios = pricer.following_curves(scenarios, accuracy)
        if budget.halves_easy_grids and method.continuous:
            # Two grids have room for as many cuts as their coarser one has cells.
            fewest = np.maximum(fewest_steps(scenarios), FEWEST_STEPS)
            is_easy = (
                (steps <= fewest) & (scenarios.intervals <= _TWO_GRIDS // RATIO) & (drift_to == 0)
            )
            steps = np.where(
                is_easy,
                np.minimum(steps, _TWO_GRIDS),
                np.maximum(steps, np.minimum(fewest, accuracy.max_steps)),
            )
            accuracy = replace(accuracy, follows_breakpoints=False)
        paths = 2 ** np.log2(budget.paths(paths)).astype(np.int64)
        is_calm = self.models.log_kurtosis(self.row_model, self.maturity) < _CALM
        return RunPlan(
            pricer,
            replace(accuracy, purpose=budget.purpose),
            scenarios,
            self.contracts.log_strike,
            StepsAndPaths(steps, paths),
            is_calm,
        )

    def unit_prices(self, moves: Sequence[Move], maturity: Floats, log_strike: Floats) -> Estimate:
        """Of shape (moves, rows)."""
        models, model = moved_models(self.models, self.row_model, [Move(), *moves])
        estimates = self.run_plan().price_moved(
            self.job.engine, models.plain, model[1:], maturity, log_strike
        )
        plain = Estimate.of(estimates.price, estimates.price_bias, estimates.replicates)
        if not self.changes:
            return plain
        terms = model[1:], maturity, log_strike
        return plain + self.changes.price(models, *terms, self.job, self.budget)

    def implied_vols(self, moves: Sequence[Move], log_strike: Floats) -> Estimate:
        """Of the shape of the log-strikes, which is (moves, rows)."""
        time = np.broadcast_to(self.maturity, log_strike.shape)
        prices = self.unit_prices(moves, time, log_strike)
        vol, vega, _ = vols_of(prices.value.ravel(), time.ravel(), log_strike.ravel())
        # The noise and the bias are small changes of the price, so vega converts them.
        return (prices - prices.value) / vega.reshape(time.shape) + vol.reshape(time.shape)

    @property
    def moved_paths(self) -> int:
        return int(self.budget.paths(self.pricing.spent.paths).max())

    def roughly(self) -> Self:
        return self.on(self.budget.divided(Purpose("rough_greeks", "rough Greeks"), 4))

    def in_groups(self) -> Iterator[tuple[Integers | slice, Self]]:
        segments = max((len(curve.times) for curve in self.models.curves), default=0)
        size = max(_SEGMENTS_AT_ONCE // (segments + _SEGMENTS_OF_A_JUMP), 1)
        if len(self.models) <= (size):
            yield slice(None), self
            return
        groups, group_of = np.unique(self.row_model // size, return_inverse=True)
        yield from ((rows, self.only(rows)) for _, rows in grouped(groups.tolist(), group_of))

    def only(self, rows: Integers) -> Self:
        """With no more models than they need."""
        like = self._like(rows, self.contracts.log_strike[rows], self.contracts.is_call[rows])
        used, places = np.unique(like.row_model, return_inverse=True)
        return replace(like, models=self.models.only(used), row_model=places)

    def condensed(self, weight: Floats) -> tuple[Self, Floats]:
        """A call and a put at each node of the lattice. Each far option that had a drift of its own
        stays as it is."""
        contracts = self.contracts
        is_far = self.pricing.drift_to != 0
        levels = contracts.forward, contracts.discount, self.spot, self.carried
        smile, deviation, _ = self._smiles(*levels, np.where(is_far, 1 + np.arange(len(weight)), 0))
        nodes_at = lattice(contracts.log_strike, smile, deviation)
        thrifty = self._with_fewer_paths(len(self._smiles()[1]), 2)
        if len(nodes_at.smile) == len(weight):
            return thrifty, weight
        # A node takes the steps and paths of a row that it stands for, or failing that of one in
        # its smile.
        rows = np.unique(smile, return_index=True)[1][nodes_at.smile]
        rows[np.take_along_axis(nodes_at.places, nodes_at.weights.argmax(axis=0)[None], 0)[0]] = (
            np.arange(len(smile))
        )
        held = nodes_at.spread(weight, contracts.is_call.astype(np.int64), 2)
        sides, nodes = held.nonzero()
        return thrifty._like(rows[nodes], nodes_at.log_strike[nodes], sides == 1), held[
            sides, nodes
        ]

    def shocked(self, weight: Floats, spot_moves: Floats, vol_moves: Floats) -> Estimate:
        """A move of the spot is a move along the smile. So each smile is priced once for each move
        of the vol, on a lattice."""
        contracts = self.contracts
        totals = Estimate.zeros(len(spot_moves), len(vol_moves))
        smile, deviation, easiest = self._smiles()
        thrifty = self._with_fewer_paths(len(deviation), 4)
        for some in slices(len(spot_moves), _STRIKES_AT_ONCE // len(weight)):
            growth = forward_move(spot_moves[some, None], self.carried / contracts.forward)
            k = (contracts.log_strike - growth).ravel()
            count = len(growth)
            sizes = weight * contracts.discount * contracts.forward * np.exp(growth)
            nodes_at = lattice(k, np.tile(smile, count), deviation)
            held = nodes_at.spread(sizes.ravel(), np.arange(count).repeat(len(weight)), count)
            # A price out of the money has a kink there, so a node beyond it changes sides.
            gains = np.expm1(nodes_at.log_strike)[nodes_at.places] * np.where(k > 0, -1, 1)
            known = (nodes_at.weights * np.maximum(gains, 0)).sum(axis=0)
            known += np.maximum(np.expm1(k) * np.tile(np.where(contracts.is_call, -1, 1), count), 0)
            totals.value[some] += (known.reshape(sizes.shape) * sizes).sum(axis=1)[:, None]
            nodes = thrifty._like(
                easiest[nodes_at.smile], nodes_at.log_strike, nodes_at.log_strike > 0
            )
            nodes.pricing.drift_to[:] = 0
            for some_moves in slices(len(vol_moves), _STRIKES_AT_ONCE // len(nodes_at.smile)):
                moves = [Move(vol=vol) for vol in vol_moves[some_moves]]
                terms = (np.tile(a, (len(moves), 1)) for a in (nodes.maturity, nodes_at.log_strike))
                prices = nodes.unit_prices(moves, *terms).parts
                totals.parts[some, some_moves] += Estimate(prices.swapaxes(0, 1)).summed(held).parts
        return totals

    def _with_fewer_paths(self, smiles: int, share: int) -> Self:
        """A book of many smiles has fewer paths for each, to keep its risk within ten times the
        cost of its prices."""
        if smiles <= _FEW_SMILES:
            return self
        share *= 2 if smiles > _MANY_SMILES else 1
        fewest = min(self.budget.fewest, _FEWEST_PATHS_FOR_TOL // share)
        return self.on(self.budget._replace(fewest=fewest))

    def _smiles(self, *others: NDArray[Any]) -> tuple[Integers, Floats, Integers]:
        """Each row's smile, which these may part further; and for each smile its √(ξT), and the row
        that took the fewest steps and paths. That much does for a gain."""
        firsts, smile = distinct_rows(np.column_stack([self.row_model, self.maturity, *others]))
        variance = self.models.total_variance(self.row_model[firsts], self.maturity[firsts])
        order = np.lexsort((self.pricing.spent.paths, self.pricing.spent.steps, smile))
        return smile, np.sqrt(variance), order[changes(smile[order])]

    def _like(self, rows: Integers, log_strike: Floats, is_call: Flags) -> Self:
        """Other options, each with the market and the steps and paths of one of the rows."""
        contracts = Contracts(*(array[rows] for array in vars(self.contracts).values()))
        strike = contracts.forward * np.exp(log_strike)
        return replace(
            self,
            row_model=self.row_model[rows],
            contracts=replace(contracts, strike=strike, log_strike=log_strike, is_call=is_call),
            spot=self.spot[rows],
            pricing=self.pricing.only(rows),
            carried=self.carried[rows],
            changes=self.changes and self.changes.only(rows),
            plain_spent=self.plain_spent and take(self.plain_spent, rows),
        )


def greeks_budget(accuracy: Accuracy, share: int) -> Budget:
    """`tol` may have needed very few paths, and then a Greek gets more than its share."""
    fewest = min(_FEWEST_PATHS_FOR_TOL, accuracy.max_paths // share) if accuracy.tol else 0
    return Budget(GREEKS, share, fewest)
