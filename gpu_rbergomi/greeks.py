"""Greeks by central differences on common random numbers.

They always use the estimator `auto`, whose price on each path is Black's formula. A small move of
the strike therefore gives that formula's own delta and gamma, and still works at ρ = ±1, where the
formula has no gamma to take.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpu_fallback.inputs import SCRAMBLES, Floats, Integers
from gpu_rbergomi import engine
from gpu_rbergomi.batches import Effort
from gpu_rbergomi.contracts import Contracts
from gpu_rbergomi.forward_variance import ForwardVariance
from gpu_rbergomi.model import RoughBergomi
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.regression import jackknife_error
from gpu_rbergomi.rules import RULES
from gpu_rbergomi.settings import Settings

GREEKS = ("delta", "gamma", "vega", "d_eta", "d_rho", "d_hurst")

_BUMPS = {"vega": 0.01, "eta": 0.02, "rho": 0.01, "hurst": 0.004}  # vega's is a share of √ξ
_STRIKE_BUMP = 0.04  # as a share of σ√T
# Eleven prices go into them, so they get at most a third of the price's paths.
_PATH_SHARE, _FEWEST_PATHS = 3, 1024


def find_greeks(
    models: Sequence[RoughBergomi],
    row_model: Integers,
    contracts: Contracts,
    vol: Floats,
    spent: Effort,
    settings: Settings,
    store: engine.Store | None,
) -> dict[str, Floats]:
    """Each Greek and its standard error, given the price's vol and effort for each row."""
    maturity, k = contracts.maturity.ravel(), contracts.log_strike.ravel()
    family = [_bumped(model) for model in models]
    widths = np.array([width for _, width in family])[row_model].T
    everyone = [member for members, _ in family for member in members]
    lowest = np.array([_lowest_vol(model) for model in models])[row_model]
    h = _STRIKE_BUMP * np.where(np.isnan(vol), lowest, vol) * np.sqrt(maturity)
    # Strikes down, level and up under the model itself, then the level under each bumped one.
    strikes = k + h * np.array([-1, 0, 1, *[0] * 8])[:, None]
    members = 9 * row_model + np.array([0, 0, *range(9)])[:, None]

    # The last axis has a unit price, and then its value with each scramble left out.
    prices = np.empty((*strikes.shape, 1 + SCRAMBLES))
    paths = 2 ** np.log2(np.maximum(spent.paths // _PATH_SHARE, _FEWEST_PATHS)).astype(np.int64)
    for steps, count in sorted({*zip(spent.steps.tolist(), paths.tolist(), strict=True)}):
        rows = (spent.steps == steps) & (paths == count)
        fixed = replace(settings, estimator="auto", tol=None, paths=count, first_steps=steps)
        plan = Plan.build(
            everyone,
            members[:, rows].ravel(),
            np.tile(maturity[rows], 11),
            strikes[:, rows].ravel(),
        )
        found, _ = engine.run(plan, replace(fixed, keeps_replicates=True), store=store)
        both = np.column_stack([found.price, found.replicates])
        prices[:, rows] = both[plan.row_option].reshape(11, -1, 1 + SCRAMBLES)

    # Across the forward the simulated side changes, and parity brings it back to the row's own.
    crossed = (strikes[:3] > 0).astype(int) - (k > 0)
    down, level, up = prices[:3] + (crossed * np.expm1(strikes[:3]))[..., None]
    slope, bend = (up - down) / (2 * h[:, None]), (up - 2 * level + down) / h[:, None] ** 2
    forward, discount = contracts.forward.reshape(-1, 1), contracts.discount.reshape(-1, 1)
    in_the_money = (contracts.is_call.ravel().astype(int) - (k > 0))[:, None]
    values = [
        discount * (level - slope + in_the_money),
        discount * (bend - slope) / forward,
        *(discount * forward * (prices[4::2] - prices[3::2]) / widths[..., None]),
    ]
    found_greeks: dict[str, Floats] = {}
    for name, each in zip(GREEKS, values, strict=True):
        found_greeks[name] = each[:, 0]
        found_greeks[f"{name}_stderr"] = jackknife_error(each[:, 1:])
    return {name: array.reshape(contracts.shape) for name, array in found_greeks.items()}


def _bumped(model: RoughBergomi) -> tuple[list[RoughBergomi], list[float]]:
    """The model, then it with each parameter down and up; and the width of each such pair.

    At the end of a parameter's range the difference is one-sided.
    """
    shift = _BUMPS["vega"] * _lowest_vol(model)
    members, widths = [model, _shifted(model, -shift), _shifted(model, shift)], [2 * shift]
    for name in "eta", "rho", "hurst":
        value, rule = getattr(model, name), RULES[name]
        lowest = value / 2 if rule.open_low else rule.low
        low, high = max(value - _BUMPS[name], lowest), min(value + _BUMPS[name], rule.high)
        members += [replace(model, **{name: end}) for end in (low, high)]
        widths.append(high - low)
    return members, widths


def _lowest_vol(model: RoughBergomi) -> float:
    return float(np.sqrt(model.curve.values.min()))


def _shifted(model: RoughBergomi, shift: float) -> RoughBergomi:
    if isinstance(xi := model.xi, ForwardVariance):
        return replace(model, xi=ForwardVariance(xi.times, (np.sqrt(xi.values) + shift) ** 2))
    return replace(model, xi=(xi**0.5 + shift) ** 2)
