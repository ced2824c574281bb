"""Adds up a book. Its rows share their paths, so their errors go together: each total is formed
again with each scramble left out, and its error is the spread of those."""

import time
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from gpu_rbergomi.arrays import Floats, Integers, take
from gpu_rbergomi.engine.accuracy import Accuracy
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.estimators.european import EuropeanEstimates
from gpu_rbergomi.estimators.scrambles import spread_to
from gpu_rbergomi.models.table import warn_of_rho
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.deltas import Targets, solve_strikes
from gpu_rbergomi.pricing.european.differences import Differences, Priced, Stencil, vol_bumps
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.european.smiles import price_plan
from gpu_rbergomi.pricing.exotic.deals import Holding
from gpu_rbergomi.pricing.exotic.valuation import Job
from gpu_rbergomi.pricing.measures import EXACT, SUFFIXES, Measure
from gpu_rbergomi.pricing.risk.exotics import exotic_rows
from gpu_rbergomi.pricing.risk.result import Risk
from gpu_rbergomi.pricing.risk.shocks import shocked_values
from gpu_rbergomi.pricing.settings import Method
from gpu_rbergomi.products.european import Contracts
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.rules import checked
from gpu_rbergomi.wording import named

SPOT_SHOCKS = (-0.2, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2)
VOL_SHOCKS = (-0.05, 0.0, 0.05)
BUCKETS = (1 / 12, 0.25, 0.5, 1.0, 2.0)

# Backwards only, as a fitted curve jumps at each expiry. It is a share of the maturity.
_TIME_BUMP = 0.002


class Grid(NamedTuple):
    spot_shocks: Floats
    vol_shocks: Floats
    buckets: Floats

    @classmethod
    def build(cls, spot_shocks: ArrayLike, vol_shocks: ArrayLike, buckets: ArrayLike) -> Self:
        given = {"spot_shock": spot_shocks, "vol_shock": vol_shocks, "bucket": buckets}
        return cls(*(np.unique(checked(named(f"{n}s"), v, n)) for n, v in given.items()))

    def by_bucket(self, maturity: Floats, weight: Floats) -> Floats:
        """Each row's weight in each bucket."""
        bucket = np.searchsorted(self.buckets, maturity - 1e-9)
        return np.asarray(weight * (bucket == np.c_[: len(self.buckets) + 1]))


class Positions(NamedTuple):
    contracts: Contracts
    spot: Floats
    weight: Floats

    def intrinsic(self, spot_moves: Floats) -> Floats:
        """The discounted intrinsic value of them all, after each move of the spot."""
        each, sign = self.contracts, np.where(self.contracts.is_call, 1, -1)
        payoff = np.maximum(sign * (np.outer(1 + spot_moves, each.forward) - each.strike), 0)
        return np.asarray(payoff @ (self.weight * each.discount))


def find_risk(
    models: Sequence[Model],
    row_model: Integers,
    live: Positions,
    expired: Positions,
    exotics: Sequence[tuple[Holding, float]],
    grid: Grid,
    accuracy: Accuracy,
    method: Method,
    engine: Engine,
    targets: Targets | None,
) -> Risk:
    """`exotics` have their weights beside them."""
    start = time.perf_counter()
    if method.estimator != "auto":
        raise InputError(
            f"{named('estimator')} is {method.estimator!r}, but must be auto: the error of a total "
            "comes from its scrambles."
        )
    warn_of_rho([*models, *(holding.model for holding, _ in exotics)])
    if targets:
        terms = models, row_model, live.contracts, targets, accuracy, EuropeanPricer(method), engine
        live = live._replace(contracts=solve_strikes(*terms))
    contracts, weight = live.contracts, live.weight
    pricer = EuropeanPricer(method, keeps_replicates=True)
    plan = pricer.plan(accuracy, models, row_model, contracts.maturity, contracts.log_strike)
    by_option, spent, aims = price_plan(plan, accuracy, pricer, engine)
    found = take(by_option, plan.row_option)
    priced = Priced(found.vol, *take(spent, plan.row_option), aims[plan.row_option])
    differences = Differences("the risk", accuracy, method, engine)

    rows = _sensitivities(models, row_model, live, _prices(contracts, found), priced, differences)
    totals = {name: weight @ columns for name, columns in rows.items()}
    gone = expired.contracts
    totals["value"] += expired.intrinsic(np.zeros(1)) * EXACT
    totals["delta"] += expired.weight @ (gone.discount * gone.intrinsic_delta) * EXACT
    totals["vega_by_bucket"] = grid.by_bucket(contracts.maturity, weight) @ rows["vega"]

    spot_moves, vol_moves = (np.union1d(0, each) for each in (grid.spot_shocks, grid.vol_shocks))
    values = shocked_values(
        models, row_model, contracts, weight, priced, spot_moves, vol_moves, differences
    )
    values += (live.intrinsic(spot_moves) + expired.intrinsic(spot_moves))[:, None, None] * EXACT
    statuses = Counter(found.status.tolist() + [Status.EXPIRED.value] * len(expired.spot))
    if exotics:
        holdings, weight = [each for each, _ in exotics], np.array([each for _, each in exotics])
        rows, counts = exotic_rows(holdings, spot_moves, vol_moves, Job(accuracy, method, engine))
        values += np.tensordot(weight, rows.pop("shocks"), 1)
        for name, columns in rows.items():
            totals[name] += weight @ columns
        maturity = np.array([each.product.dates[-1] for each in holdings])
        totals["vega_by_bucket"] += grid.by_bucket(maturity, weight) @ rows["vega"]
        statuses += counts
    gains = values - values[spot_moves.searchsorted(0), vol_moves.searchsorted(0)]
    asked = np.ix_(np.isin(spot_moves, grid.spot_shocks), np.isin(vol_moves, grid.vol_shocks))
    totals["shocks"] = gains[asked]

    measures: dict[str, Any] = {
        name + end: value if value.ndim else float(value)
        for name, columns in totals.items()
        for end, value in zip(SUFFIXES, Measure.of(columns), strict=True)
    }
    return Risk(
        **measures,
        buckets=_names(grid.buckets),
        spot_shocks=grid.spot_shocks,
        vol_shocks=grid.vol_shocks,
        statuses=dict(statuses),
        backend=engine.hardware.backend_name,
        seed=method.seed,
        seconds=time.perf_counter() - start,
    )


def _prices(contracts: Contracts, found: EuropeanEstimates) -> Floats:
    spread = spread_to(found.replicates, found.price_stderr)
    spread -= spread.mean(axis=1, keepdims=True)
    changes = np.column_stack([np.zeros(len(spread)), found.price_bias, spread])
    size = (contracts.discount * contracts.forward)[:, None]
    return np.asarray(np.outer(contracts.from_unit_price(found.price), EXACT) + size * changes)


def _sensitivities(
    models: Sequence[Model],
    row_model: Integers,
    live: Positions,
    value: Floats,
    priced: Priced,
    differences: Differences,
) -> dict[str, Floats]:
    """Of one option of each row."""
    contracts = live.contracts
    stencil = Stencil(models, row_model, contracts, priced.vol, {"vega": vol_bumps(models)})
    level = stencil.points["level"]
    sooner = level._replace(maturity=contracts.maturity * (1 - _TIME_BUMP))
    prices = differences.prices(stencil.models, stencil.points | {"sooner": sooner}, level, priced)
    found = stencil.derivatives(prices)
    maturity, forward, discount, spot = (
        each[:, None]
        for each in (contracts.maturity, contracts.forward, contracts.discount, live.spot)
    )
    # As time passes the option decays, its discount unwinds, and its forward nears the spot.
    decay = discount * forward * (prices["sooner"] - prices["level"]) / _TIME_BUMP
    carry = -np.log(discount) * value - np.log(forward / spot) * forward * found["delta"]
    return {
        "value": value,
        "delta": found["delta"] * forward / spot,
        "gamma": found["gamma"] * (forward / spot) ** 2,
        "theta": (decay + carry) / maturity,
        "vega": found["vega"],
    }


def _names(edges: Floats) -> list[str]:
    tenors = [f"{years:g}Y" if years >= 1 else f"{12 * years:.3g}M" for years in edges]
    if not tenors:
        return ["all"]
    between = (f"{low} to {high}" for low, high in pairwise(tenors))
    return [f"up to {tenors[0]}", *between, f"over {tenors[-1]}"]
