"""Greeks by central differences on common random numbers.

They always use the estimator `auto`, whose price on each path is Black's formula. A small move of
the strike therefore gives that formula's own delta and gamma, and still works at ρ = ±1, where the
formula has no gamma to take.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.arrays import Floats, Integers
from gpu_rbergomi.backends.types import SCRAMBLES
from gpu_rbergomi.engine.accuracy import Accuracy
from gpu_rbergomi.engine.plan import Plan
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.estimators.scrambles import jackknife_error
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.settings import Method
from gpu_rbergomi.products.european import Contracts
from gpu_rbergomi.rules import RULES

# The parameter of each model Greek, and how far it is moved each way.
_BUMPS = {"d_eta": ("eta", 0.02), "d_rho": ("rho", 0.01), "d_hurst": ("hurst", 0.004)}
GREEKS = ("delta", "gamma", "vega", *_BUMPS)

_VOL_BUMP = 0.01  # as a share of the lowest √ξ
_STRIKE_BUMP = 0.04  # as a share of σ√T
# Eleven prices go into them, so they get at most a third of the price's paths, unless it had few.
_PATH_SHARE, _FEWEST_PATHS, _FEWEST_PATHS_FOR_TOL = 3, 2**10, 2**12

# Each price, and so each Greek, has these columns.
_ESTIMATE, _BIAS, _REPLICATES = 0, 1, slice(2, 2 + SCRAMBLES)


class Priced(NamedTuple):
    """What each row's own price found, and how."""

    vol: Floats
    steps: Integers
    paths: Integers
    aim: Floats


class _Bump(NamedTuple):
    """A model with one parameter moved each way."""

    down: RoughBergomi
    up: RoughBergomi
    width: float


class _Point(NamedTuple):
    """One of the prices that every row needs: its model's number, and its log-strike."""

    model: Integers
    log_strike: Floats


def find_greeks(
    models: Sequence[RoughBergomi],
    row_model: Integers,
    contracts: Contracts,
    priced: Priced,
    accuracy: Accuracy,
    method: Method,
    engine: Engine,
) -> dict[str, Floats]:
    """Each Greek and its standard error, and after them the size of each one's grid bias."""
    maturity, k = contracts.maturity.ravel(), contracts.log_strike.ravel()
    curves = {xi: _ShiftedCurve.of(xi) for xi in {model.xi for model in models}}  # each only once
    lowest_vol = np.array([curves[model.xi].lowest_vol for model in models])[row_model]
    h = _STRIKE_BUMP * np.where(np.isnan(priced.vol), lowest_vol, priced.vol) * np.sqrt(maturity)
    bumps = {"vega": [curves[model.xi].bump(model) for model in models]}
    bumps |= {greek: [_bump(model, *how) for model in models] for greek, how in _BUMPS.items()}

    # Each model is followed by its bumped versions, so that they share their paths.
    variants = {"level": list(models)}
    for greek, pairs in bumps.items():
        variants[f"{greek} down"] = [pair.down for pair in pairs]
        variants[f"{greek} up"] = [pair.up for pair in pairs]
    every_model = [model for family in zip(*variants.values(), strict=True) for model in family]

    def point(variant: str, strike_moves: int = 0) -> _Point:
        place = list(variants).index(variant)
        return _Point(len(variants) * row_model + place, k + strike_moves * h)

    points = {variant: point(variant) for variant in variants}
    points |= {"strike down": point("level", -1), "strike up": point("level", 1)}

    pricer = EuropeanPricer(replace(method, estimator="auto"), for_differences=True)
    prices = _prices(every_model, points, maturity, priced, accuracy, pricer, engine)
    values = _delta_and_gamma(contracts, h, points, prices)
    scale = (contracts.discount * contracts.forward).reshape(-1, 1)
    for greek, pairs in bumps.items():
        width = np.array([pair.width for pair in pairs])[row_model, None]
        values[greek] = scale * (prices[f"{greek} up"] - prices[f"{greek} down"]) / width

    found: dict[str, Floats] = {}
    for greek, columns in values.items():
        found[greek] = columns[:, _ESTIMATE]
        found[f"{greek}_stderr"] = jackknife_error(columns[:, _REPLICATES])
    found |= {f"{greek}_bias": np.abs(columns[:, _BIAS]) for greek, columns in values.items()}
    return {name: array.reshape(contracts.shape) for name, array in found.items()}


def _prices(
    models: Sequence[RoughBergomi],
    points: Mapping[str, _Point],
    maturity: Floats,
    priced: Priced,
    accuracy: Accuracy,
    pricer: EuropeanPricer,
    engine: Engine,
) -> dict[str, Floats]:
    """At each point, a row's unit price, its bias, and its value with each scramble left out.

    A row keeps the grid and the aim of its own price. Rows of the same effort are run together.
    """
    model = np.array([point.model for point in points.values()])
    log_strike = np.array([point.log_strike for point in points.values()])
    prices = np.empty((*model.shape, _REPLICATES.stop))
    runs = np.column_stack([priced.steps, _paths(priced, accuracy), priced.aim != 0])
    for run in np.unique(runs, axis=0):
        rows, (steps, count, is_aimed) = (runs == run).all(axis=1), run.tolist()
        maturities, aims = (np.tile(each[rows], len(points)) for each in (maturity, priced.aim))
        plan = Plan.build(
            models, model[:, rows].ravel(), maturities, log_strike[:, rows].ravel(), aims
        )
        effort = accuracy.fixed("Greeks", paths=count, steps=steps)
        found, _ = engine.run(replace(pricer, is_aimed=bool(is_aimed)), plan, effort)
        columns = np.column_stack([found.price, found.price_bias, found.replicates])
        prices[:, rows] = columns[plan.row_option].reshape(len(points), -1, _REPLICATES.stop)
    return dict(zip(points, prices, strict=True))


def _paths(priced: Priced, accuracy: Accuracy) -> Integers:
    """For each row, a power of two."""
    fewest = min(_FEWEST_PATHS_FOR_TOL, accuracy.max_paths // _PATH_SHARE) if accuracy.tol else 0
    paths = np.maximum(priced.paths // _PATH_SHARE, max(fewest, _FEWEST_PATHS))
    return np.asarray(2 ** np.log2(paths).astype(np.int64))


def _delta_and_gamma(
    contracts: Contracts, h: Floats, points: Mapping[str, _Point], prices: Mapping[str, Floats]
) -> dict[str, Floats]:
    """A price is the forward times a function of the log-strike, whose slope and bend give both."""
    k, h = contracts.log_strike.ravel(), h[:, None]
    is_price = np.arange(_REPLICATES.stop) != _BIAS

    def on_own_side(name: str) -> Floats:
        """Across the forward the simulated side changes, and parity brings it back to the row's."""
        moved = points[name].log_strike
        crossed = (moved > 0).astype(int) - (k > 0)
        return np.asarray(prices[name] + np.outer(crossed * np.expm1(moved), is_price))

    down, level, up = map(on_own_side, ("strike down", "level", "strike up"))
    slope, bend = (up - down) / (2 * h), (up - 2 * level + down) / h**2
    forward, discount = contracts.forward.reshape(-1, 1), contracts.discount.reshape(-1, 1)
    intrinsic_delta = np.outer(contracts.is_call.ravel().astype(int) - (k > 0), is_price)
    return {
        "delta": discount * (level - slope + intrinsic_delta),
        "gamma": discount * (bend - slope) / forward,
    }


def _bump(model: RoughBergomi, parameter: str, size: float) -> _Bump:
    """At the end of a parameter's range the difference is one-sided."""
    value, rule = getattr(model, parameter), RULES[parameter]
    lowest = value / 2 if rule.open_low else rule.low
    low, high = max(value - size, lowest), min(value + size, rule.high)
    return _Bump(
        replace(model, **{parameter: low}), replace(model, **{parameter: high}), high - low
    )


class _ShiftedCurve(NamedTuple):
    """With √ξ moved in parallel, each way."""

    lowest_vol: float
    down: float | ForwardVariance
    up: float | ForwardVariance

    @classmethod
    def of(cls, xi: float | ForwardVariance) -> "_ShiftedCurve":
        vols = np.sqrt(xi.values if isinstance(xi, ForwardVariance) else [xi])
        lowest = float(vols.min())
        down, up = ((vols + way * _VOL_BUMP * lowest) ** 2 for way in (-1, 1))
        if isinstance(xi, ForwardVariance):
            return cls(lowest, ForwardVariance(xi.times, down), ForwardVariance(xi.times, up))
        return cls(lowest, down.item(), up.item())

    def bump(self, model: RoughBergomi) -> _Bump:
        down, up = replace(model, xi=self.down), replace(model, xi=self.up)
        return _Bump(down, up, 2 * _VOL_BUMP * self.lowest_vol)
