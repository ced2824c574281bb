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
from gpu_rbergomi.engine.accuracy import Accuracy, Effort
from gpu_rbergomi.engine.plan import Plan
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.estimators.regression import jackknife_error
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.settings import Method
from gpu_rbergomi.products.european import Contracts
from gpu_rbergomi.rules import RULES

# The parameter of each model Greek, and how far it is moved each way. Vega's is a share of √ξ.
_BUMPS = {
    "vega": ("xi", 0.01),
    "d_eta": ("eta", 0.02),
    "d_rho": ("rho", 0.01),
    "d_hurst": ("hurst", 0.004),
}
GREEKS = ("delta", "gamma", *_BUMPS)

_STRIKE_BUMP = 0.04  # as a share of σ√T
# Eleven prices go into them, so they get at most a third of the price's paths.
_PATH_SHARE, _FEWEST_PATHS = 3, 1024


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
    vol: Floats,
    spent: Effort,
    accuracy: Accuracy,
    method: Method,
    engine: Engine,
) -> dict[str, Floats]:
    """Each Greek and its standard error, given the price's vol and effort for each row."""
    maturity, k = contracts.maturity.ravel(), contracts.log_strike.ravel()
    lowest_vol = np.array([_lowest_vol(model) for model in models])[row_model]
    h = _STRIKE_BUMP * np.where(np.isnan(vol), lowest_vol, vol) * np.sqrt(maturity)
    bumps = {greek: [_bump(model, *how) for model in models] for greek, how in _BUMPS.items()}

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

    pricer = EuropeanPricer(replace(method, estimator="auto"), keeps_replicates=True)
    prices = _prices(every_model, points, maturity, spent, accuracy, pricer, engine)
    values = _delta_and_gamma(contracts, h, points, prices)
    scale = (contracts.discount * contracts.forward).reshape(-1, 1)
    for greek, pairs in bumps.items():
        width = np.array([pair.width for pair in pairs])[row_model, None]
        values[greek] = scale * (prices[f"{greek} up"] - prices[f"{greek} down"]) / width

    found: dict[str, Floats] = {}
    for greek, columns in values.items():
        estimate, replicates = columns[:, 0], columns[:, 1:]
        found[greek], found[f"{greek}_stderr"] = estimate, jackknife_error(replicates)
    return {name: array.reshape(contracts.shape) for name, array in found.items()}


def _prices(
    models: Sequence[RoughBergomi],
    points: Mapping[str, _Point],
    maturity: Floats,
    spent: Effort,
    accuracy: Accuracy,
    pricer: EuropeanPricer,
    engine: Engine,
) -> dict[str, Floats]:
    """At each point, a row's unit price, and then its value with each scramble left out.

    A row keeps the grid of its own price. Rows of the same effort are run together.
    """
    model = np.array([point.model for point in points.values()])
    log_strike = np.array([point.log_strike for point in points.values()])
    prices = np.empty((*model.shape, 1 + SCRAMBLES))
    paths = 2 ** np.log2(np.maximum(spent.paths // _PATH_SHARE, _FEWEST_PATHS)).astype(np.int64)
    for steps, count in sorted({*zip(spent.steps.tolist(), paths.tolist(), strict=True)}):
        rows = (spent.steps == steps) & (paths == count)
        maturities = np.tile(maturity[rows], len(points))
        plan = Plan.build(models, model[:, rows].ravel(), maturities, log_strike[:, rows].ravel())
        found, _ = engine.run(pricer, plan, accuracy.fixed("Greeks", paths=count, steps=steps))
        both = np.column_stack([found.price, found.replicates])
        prices[:, rows] = both[plan.row_option].reshape(len(points), -1, 1 + SCRAMBLES)
    return dict(zip(points, prices, strict=True))


def _delta_and_gamma(
    contracts: Contracts, h: Floats, points: Mapping[str, _Point], prices: Mapping[str, Floats]
) -> dict[str, Floats]:
    """A price is the forward times a function of the log-strike, whose slope and bend give both."""
    k, h = contracts.log_strike.ravel(), h[:, None]

    def on_own_side(name: str) -> Floats:
        """Across the forward the simulated side changes, and parity brings it back to the row's."""
        moved = points[name].log_strike
        crossed = (moved > 0).astype(int) - (k > 0)
        return np.asarray(prices[name] + (crossed * np.expm1(moved))[:, None])

    down, level, up = map(on_own_side, ("strike down", "level", "strike up"))
    slope, bend = (up - down) / (2 * h), (up - 2 * level + down) / h**2
    forward, discount = contracts.forward.reshape(-1, 1), contracts.discount.reshape(-1, 1)
    intrinsic_delta = (contracts.is_call.ravel().astype(int) - (k > 0))[:, None]
    return {
        "delta": discount * (level - slope + intrinsic_delta),
        "gamma": discount * (bend - slope) / forward,
    }


def _bump(model: RoughBergomi, parameter: str, size: float) -> _Bump:
    """At the end of a parameter's range the difference is one-sided."""
    if parameter == "xi":
        shift = size * _lowest_vol(model)
        return _Bump(_shifted(model, -shift), _shifted(model, shift), 2 * shift)
    value, rule = getattr(model, parameter), RULES[parameter]
    lowest = value / 2 if rule.open_low else rule.low
    low, high = max(value - size, lowest), min(value + size, rule.high)
    return _Bump(
        replace(model, **{parameter: low}), replace(model, **{parameter: high}), high - low
    )


def _lowest_vol(model: RoughBergomi) -> float:
    return float(np.sqrt(model.curve.values.min()))


def _shifted(model: RoughBergomi, shift: float) -> RoughBergomi:
    """With √ξ moved in parallel."""
    if isinstance(xi := model.xi, ForwardVariance):
        return replace(model, xi=ForwardVariance(xi.times, (np.sqrt(xi.values) + shift) ** 2))
    return replace(model, xi=(xi**0.5 + shift) ** 2)
