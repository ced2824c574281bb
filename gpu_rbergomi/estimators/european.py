"""From merged sums to prices, vols, errors, and the status that says whether to trust them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Flags, Floats
from gpu_rbergomi.backends.types import BLOCK_PATHS
from gpu_rbergomi.estimators import regression
from gpu_rbergomi.estimators.moments import BIAS, FORWARD, ONE, PRICE, Moments, X
from gpu_rbergomi.estimators.table import Estimator
from gpu_rbergomi.products.black import unit_vega
from gpu_rbergomi.products.inversion import invert
from gpu_rbergomi.products.status import Status

# The least effective sample size, (Σ X)² / Σ X², for a standard error to be believed.
# benchmarks/coverage.py measures how well it does. Sobol points with their controls leave an
# error that rests more on rare paths, and need more.
_LEAST_SAMPLE_SIZE, _LEAST_SOBOL_SAMPLE_SIZE = 20.0, 50.0


class EuropeanEstimates(NamedTuple):
    """One entry for each option. Prices are unit prices. Saved work holds these by name."""

    price: Floats
    price_stderr: Floats
    vol: Floats
    vol_stderr: Floats
    vol_bias: Floats
    """The size of what extrapolation leaves. NaN on a single grid."""
    vol_bias_stderr: Floats
    status: NDArray[np.str_]
    replicates: Floats
    """The price with each scramble left out, if they are kept. Else it has no columns."""


def estimate(
    moments: Moments,
    estimator: Estimator,
    maturity: Floats,
    log_strike: Floats,
    keeps_replicates: bool,
) -> EuropeanEstimates:
    kept = np.empty((len(log_strike), 0))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if estimator.quasi_random:
            means, replicates = regression.cross_fitted(moments)
            errors = regression.jackknife_error(replicates)
            kept = replicates[:, PRICE] if keeps_replicates else kept
        else:
            block_samples = BLOCK_PATHS // estimator.legs
            means, errors = regression.in_sample(moments, block_samples, estimator.sums_differences)
        price, price_stderr = means[:, PRICE].copy(), errors[:, PRICE].copy()
        vol, status = invert(price, maturity, log_strike)
        vega = unit_vega(vol, maturity, log_strike)
        if means.shape[1] > BIAS:
            bias, bias_stderr = np.abs(means[:, BIAS]) / vega, errors[:, BIAS] / vega
        else:
            bias = bias_stderr = price * np.nan
        has_vol = ~np.isnan(vol)
        least = _LEAST_SOBOL_SAMPLE_SIZE if estimator.quasi_random else _LEAST_SAMPLE_SIZE
        resolved = _has_effective_sample_size(moments, least) & (price > 2 * price_stderr)
        status[has_vol & ~resolved] = Status.UNRESOLVED.value
        # A put's payoff is bounded, so only calls depend on the paths that the forward misses.
        exposed = _misses_forward(moments)[moments.option_scenario] & (log_strike > 0)
        status[has_vol & exposed] = Status.HEAVY_TAILS.value
        return EuropeanEstimates(
            price, price_stderr, vol, price_stderr / vega, bias, bias_stderr, status, kept
        )


def _has_effective_sample_size(moments: Moments, least: float) -> Flags:
    total = moments.black_by_plain[:, PRICE, X, ONE].sum(axis=-1)
    squares = moments.black_by_black[:, PRICE, X, X].sum(axis=-1)
    return np.asarray((total * total >= least * squares) & (squares > 0))


def _misses_forward(moments: Moments) -> Flags:
    """For each scenario, whether the mean of S¹ is too far below 1 for chance."""
    products = moments.plain_by_plain[:, PRICE, : FORWARD + 1, : FORWARD + 1].sum(axis=-1)
    count, total = products[:, ONE, ONE], products[:, ONE, FORWARD]
    spread = np.sqrt(np.maximum(products[:, FORWARD, FORWARD] - total * total / count, 0))
    return np.asarray(-total > regression.MISS * spread + 1e-12 * count)
