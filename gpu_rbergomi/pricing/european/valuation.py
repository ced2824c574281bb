"""European options that have been priced, and can be priced again after a move.

Moved prices always use the estimator `auto`, whose price on each path is Black's formula. A small
move of the spot therefore gives that formula's own delta and gamma, and still works at ρ = ±1,
where the formula has no gamma to take.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Floats, Integers, distinct_rows, grouped, take
from gpu_rbergomi.estimators.european import EuropeanEstimates
from gpu_rbergomi.models.table import ModelTable, warn_of_rho
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.european.deltas import DeltaTargets, solve_strikes
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.european.smiles import Pricing, price_plan
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.pricing.moves import Move, Valuation, moved_models
from gpu_rbergomi.products.black import black_price
from gpu_rbergomi.products.european import Contracts
from gpu_rbergomi.products.status import Status

_SPOT_STEP = 0.04  # as a share of σ√T
_FEWEST_PATHS, _FEWEST_PATHS_FOR_TOL = 2**10, 2**12
_LATTICE_STEP = 0.15  # in asinh(k / σ√T)


@dataclass(eq=False)
class EuropeanValuation(Valuation):
    """`contracts` are flat. `pricing` has what each row's own price found, and how."""

    models: ModelTable
    row_model: Integers
    contracts: Contracts
    spot: Floats
    pricing: Pricing
    job: Job
    path_share: int = 3
    """Many prices go into a Greek, so each gets the row's paths over this, unless it had few."""
    vol_steps, time_steps = np.array([0.01]), np.array([0.002])

    def __post_init__(self) -> None:
        self.dates, self.status = self.contracts.maturity[:, None], self.pricing.found.status

    @classmethod
    def run(
        cls,
        models: Sequence[Model],
        row_model: Integers,
        contracts: Contracts,
        job: Job,
        targets: DeltaTargets | None = None,
        spot: Floats | None = None,
    ) -> Self:
        """Row i is under `models[row_model[i]]`. With a `spot`, the rows' `value` can be added up.
        Without one, the forward stands for it."""
        warn_of_rho(models := ModelTable.of(models))
        contracts = Contracts(*(each.ravel() for each in vars(contracts).values()))
        if targets:
            contracts = solve_strikes(models, row_model, contracts, targets, job)
        pricer = EuropeanPricer(job.method, keeps_replicates=spot is not None)
        plan = pricer.plan(
            job.accuracy, models, row_model, contracts.maturity, contracts.log_strike
        )
        pricing = price_plan(plan, job.accuracy, pricer, job.engine).only(plan.row_option)
        if targets:
            status, missed = pricing.found.status, targets.are_missed(contracts, pricing.found.vol)
            status[missed & (status == Status.OK.value)] = Status.UNRESOLVED.value
        spot = contracts.forward if spot is None else spot
        return cls(models, row_model, contracts, spot, pricing, job)

    @property
    def value(self) -> Estimate:
        found, each = self.pricing.found, self.contracts
        unit = Estimate.of(found.price, found.price_bias, found.replicates, found.price_stderr)
        return (unit * each.forward + each.intrinsic) * each.discount

    @property
    def cash(self) -> Floats:  # type: ignore[override]
        """What parity adds to the side that is simulated."""
        each = self.contracts
        return np.asarray(
            ((each.log_strike > 0) - 1.0 * each.is_call) * each.strike * each.discount
        )

    def spot_steps(self) -> tuple[Floats, Floats]:
        vol, maturity = self.pricing.found.vol, self.contracts.maturity
        usual = np.sqrt(self.models.total_variance(self.row_model, maturity) / maturity)
        steps = (_SPOT_STEP * np.where(np.isnan(vol), usual, vol) * np.sqrt(maturity))[None]
        return -steps, steps

    def reprice(self, moves: Sequence[Move]) -> Estimate:
        each, zeros = self.contracts, np.zeros(len(self.row_model))
        spot, years = np.array([(m.spot + zeros, m.years + zeros) for m in moves]).swapaxes(0, 1)
        growth = spot - years / each.maturity * np.log(each.forward / self.spot)
        moved = replace(each, forward=each.forward * np.exp(growth))
        unit = self.unit_prices(moves, each.maturity - years, each.log_strike - growth)
        discount: Floats = each.discount ** (1 - years / each.maturity)
        return (unit * moved.forward + moved.intrinsic) * discount

    def unit_prices(self, moves: Sequence[Move], maturity: Floats, log_strike: Floats) -> Estimate:
        """Of shape (moves, rows). A row keeps the grid, the cuts and the drift of its own price.
        Rows of the same effort are run together."""
        accuracy, method = self.job.accuracy, replace(self.job.method, estimator="auto")
        models, model = moved_models(self.models, self.row_model, [Move(), *moves])
        (_, (steps, paths), drift_to), prices = self.pricing, Estimate.zeros(*log_strike.shape)
        fewest = min(_FEWEST_PATHS_FOR_TOL, accuracy.max_paths // self.path_share)
        paths = np.maximum(
            paths // self.path_share, max(fewest if accuracy.tol else 0, _FEWEST_PATHS)
        )
        efforts = np.column_stack([steps, 2 ** np.log2(paths).astype(np.int64), drift_to != 0])
        firsts, run_of = distinct_rows(efforts)
        for (cells, count, _), rows in (
            grouped(efforts[firsts].tolist(), run_of) if len(efforts) else ()
        ):
            effort = accuracy.fixed("Greeks", paths=int(count), steps=int(cells))
            terms = model[1:, rows], maturity[:, rows], log_strike[:, rows], drift_to[rows]
            like = model[0, rows], self.dates[rows, 0]
            found = price_moved(Job(effort, method, self.job.engine), models, *terms, like=like)
            prices.parts[:, rows] = Estimate.of(
                found.price, found.price_bias, found.replicates
            ).parts
        return prices

    def shocked(self, weight: Floats, spot_moves: Floats, vol_moves: Floats) -> Estimate:
        """A move of the spot is a move along the smile. So each smile is priced once for each move
        of the vol: at the strikes that are needed, or if those are many on a lattice."""
        each, spent = self.contracts, self.pricing.spent
        firsts, smile_of = distinct_rows(np.column_stack([self.row_model, each.maturity]))
        deviations = np.sqrt(self.models.total_variance(self.row_model, each.maturity))[firsts]
        size, rows, smiles = weight * each.discount * each.forward, [], []
        for deviation, own in grouped(deviations.tolist(), smile_of):
            smiles.append(
                _lattice(each.log_strike[own] - spot_moves[:, None], size[own], deviation)
            )
            # The grid and the paths that the easiest row needed do for a gain.
            rows += [own[np.lexsort((spent.paths[own], spent.steps[own]))[0]]] * len(smiles[-1][0])
        nodes, shares, known = zip(*smiles, strict=True)
        proxy = replace(
            self,
            row_model=self.row_model[rows],
            contracts=Contracts(*(array[rows] for array in vars(each).values())),
            pricing=self.pricing.only(np.array(rows))._replace(drift_to=np.zeros(len(rows))),
        )
        maturity, k = (
            np.tile(a, (len(vol_moves), 1)) for a in (each.maturity[rows], np.hstack(nodes))
        )
        prices = proxy.unit_prices([Move(vol=vol) for vol in vol_moves], maturity, k)
        values = Estimate(prices.parts.swapaxes(0, 1)).summed(np.hstack(shares))
        values = (values + np.sum(known, axis=0)[:, None]) * np.exp(spot_moves)[:, None]
        values.value[...] += (each.payoffs(spot_moves) @ weight)[:, None]
        return Estimate(values.parts)


def price_moved(
    job: Job, models: Sequence[Model], *terms: NDArray[Any], like: tuple[Integers, Floats]
) -> EuropeanEstimates:
    """Prices that are to be subtracted, as for a Greek or a fit's slopes. `terms` are each option's
    model, maturity, log-strike and drift, and `like` the model and maturity that it was moved from.
    All broadcast together, to the shape of the result."""
    model, maturity, k, drift_to, *guides = map(np.ravel, np.broadcast_arrays(*terms, *like))
    pricer = EuropeanPricer(job.method, for_differences=True, has_drift=bool(drift_to.any()))
    plan = pricer.plan(job.accuracy, models, model, maturity, k, drift_to, (guides[0], guides[1]))
    found, _ = job.engine.run(pricer, plan, job.accuracy)
    return take(found, plan.row_option.reshape(np.broadcast(*terms).shape))


def _lattice(wanted: Floats, size: Floats, deviation: float) -> tuple[Floats, Floats, Floats]:
    """The log-strikes to price; their shares in each row of `wanted`, summed by `size`; and what is
    to be added. Black's price has the same kink at the money as the model's, so what is left over
    is smooth enough for a spline. That is linear in the prices, and so carries their errors."""
    from scipy.interpolate import make_interp_spline

    nodes, places = np.unique(wanted, return_inverse=True)
    low, high = np.arcsinh(nodes[[0, -1]] / deviation)
    if len(nodes) <= (count := max(int((high - low) / _LATTICE_STEP) + 2, 6)):
        shares = np.array([np.bincount(row, size, len(nodes)) for row in places], float)
        return nodes, shares, np.zeros(len(wanted))
    nodes = deviation * np.sinh(lattice := np.linspace(low, high, count))
    basis = make_interp_spline(lattice, np.eye(count), k=5)
    shares = np.array([size @ basis(np.arcsinh(row / deviation)) for row in wanted])
    black = partial(black_price, deviation, maturity=1)
    return nodes, shares, black(log_strike=wanted) @ size - shares @ black(log_strike=nodes)
