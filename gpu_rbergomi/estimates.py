"""From merged sums to prices, vols, errors, and the status that says whether to trust them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.inputs import Floats, Sums
from gpu_rbergomi import regression
from gpu_rbergomi.batches import BLOCK_PATHS
from gpu_rbergomi.black import unit_vega
from gpu_rbergomi.estimators import ESTIMATORS
from gpu_rbergomi.inversion import invert
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.settings import Settings
from gpu_rbergomi.status import STATUS_DTYPE, Status

# The least (Σ X)² / Σ X², a count of the samples that carry the price, for a standard error to
# be believed. benchmarks/coverage.py measures how well it does. Sobol points with their
# controls leave an error that rests more on rare paths, and need more.
_FEWEST_CARRIERS, _FEWEST_SOBOL_CARRIERS = 20.0, 50.0


class Estimates(NamedTuple):
    """One entry for each option. Prices are unit prices."""

    price: Floats
    price_stderr: Floats
    vol: Floats
    vol_stderr: Floats
    vol_bias: Floats
    """The size of what extrapolation leaves. NaN on a single grid."""
    vol_bias_stderr: Floats
    status: NDArray[np.str_]
    replicates: Floats
    """The price with each scramble left out, if the settings keep them. Else it has no columns."""

    @classmethod
    def empty(cls) -> "Estimates":
        return cls._make([*np.empty((6, 0)), np.empty(0, STATUS_DTYPE), np.empty((0, 0))])


def estimate(sums: Sums, plan: Plan, settings: Settings) -> Estimates:
    """`sums` are added over blocks."""
    estimator, kept = ESTIMATORS[settings.estimator], np.empty((len(plan.log_strike), 0))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if estimator.quasi_random:
            means, replicates = regression.cross_fitted(sums, plan.option_scenario)
            errors = regression.jackknife_error(replicates)
            kept = replicates[:, 0] if settings.keeps_replicates else kept
        else:
            means, errors = regression.in_sample(
                sums,
                plan.option_scenario,
                BLOCK_PATHS // estimator.legs,
                estimator.sums_differences,
            )
        price, price_stderr = means[:, 0].copy(), errors[:, 0].copy()
        vol, status = invert(price, plan.maturity, plan.log_strike)
        vega = unit_vega(vol, plan.maturity, plan.log_strike)
        if means.shape[1] > 1:
            bias, bias_stderr = np.abs(means[:, 1]) / vega, errors[:, 1] / vega
        else:
            bias = bias_stderr = price * np.nan
        has_vol = ~np.isnan(vol)
        fewest = _FEWEST_SOBOL_CARRIERS if estimator.quasi_random else _FEWEST_CARRIERS
        resolved = _is_carried(sums, fewest) & (price > 2 * price_stderr)
        status[has_vol & ~resolved] = Status.UNRESOLVED.value
        # A put's payoff is bounded, so only calls depend on the paths that the forward misses.
        exposed = _misses_forward(sums)[plan.option_scenario] & (plan.log_strike > 0)
        status[has_vol & exposed] = Status.HEAVY_TAILS.value
        return Estimates(
            price, price_stderr, vol, price_stderr / vega, bias, bias_stderr, status, kept
        )


def _is_carried(sums: Sums, fewest: float) -> NDArray[np.bool_]:
    with_x = sums.options[:, 0, 0].sum(axis=-1)
    total, squares = with_x[:, 0], with_x[:, sums.scenarios.shape[2]]
    return np.asarray((total * total >= fewest * squares) & (squares > 0))


def _misses_forward(sums: Sums) -> NDArray[np.bool_]:
    products = sums.scenarios[:, 0, :3, :3].sum(axis=-1)
    count, total, squares = products[:, 0, 0], products[:, 0, 2], products[:, 2, 2]
    spread = np.sqrt(np.maximum(squares - total * total / count, 0))
    return np.asarray(-total > regression.MISS * spread + 1e-12 * count)
