"""From merged sums to prices, vols, errors, and the status that says whether to trust them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Flags, Floats
from gpu_rbergomi.backends.types import BLOCK_PATHS, SCRAMBLES
from gpu_rbergomi.estimators import regression, scrambles
from gpu_rbergomi.estimators.moments import BIAS, FORWARD, ONE, PRICE, Moments, X
from gpu_rbergomi.estimators.table import Estimator
from gpu_rbergomi.products.black import unit_vega
from gpu_rbergomi.products.inversion import invert
from gpu_rbergomi.products.status import STATUS_DTYPE, Status

# The least effective sample size, (Σ X)² / Σ X², for a standard error to be believed.
# benchmarks/coverage.py measures how well it does. Sobol points with their controls leave an
# error that rests more on rare paths, and need more.
_LEAST_SAMPLE_SIZE, _LEAST_SOBOL_SAMPLE_SIZE = 20.0, 50.0

# Even above that, such an error is too small, as the scrambles' means are far from normal. So it is
# widened: twice at this sample size, and by a twentieth at eight times as many. The likelihood
# ratios of aimed paths have heavier tails, and are widened at any sample size.
_DOUBLING_SAMPLE_SIZE, _AIMED_DOUBLING_SAMPLE_SIZE, _AIMED_WIDENING = 80.0, 200.0, 1.15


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
    price_bias: Floats
    """With its sign: what one more extrapolation would add. NaN on a single grid."""
    wants_aim: Flags
    """Whether the option is so far out that paths aimed at it should do better."""

    @classmethod
    def blank(cls, options: int, keeps_replicates: bool) -> "EuropeanEstimates":
        numbers, status = np.zeros((6, options)), np.zeros(options, STATUS_DTYPE)
        replicates = np.zeros((options, SCRAMBLES * keeps_replicates))
        added = np.full(options, np.nan), np.zeros(options, bool)
        return cls._make([*numbers, status, replicates, *added])


def estimate(
    moments: Moments,
    estimator: Estimator,
    maturity: Floats,
    log_strike: Floats,
    *,
    for_differences: bool,
    is_aimed: bool,
    keeps_replicates: bool = False,
) -> EuropeanEstimates:
    """Prices that are `for_differences` keep their replicates, and may be negative. Paths that are
    aimed at a wing say nothing of the controls' means, nor of the forward."""
    kept = np.empty((len(log_strike), 0))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        sample_size = _effective_sample_size(moments)
        least = _LEAST_SOBOL_SAMPLE_SIZE if estimator.quasi_random else _LEAST_SAMPLE_SIZE
        if estimator.quasi_random:
            find = scrambles.controlled if for_differences else scrambles.controlled_if_better
            means, errors, replicates = (scrambles.uncontrolled if is_aimed else find)(moments)
            kept = replicates if for_differences or keeps_replicates else kept
            errors *= np.where(sample_size < least, 1, _widening(sample_size, is_aimed))[:, None]
        else:
            block_samples = BLOCK_PATHS // estimator.legs
            means, errors = regression.in_sample(moments, block_samples, estimator.sums_differences)
        price, price_stderr = means[:, PRICE].copy(), errors[:, PRICE].copy()
        vol, status = invert(price, maturity, log_strike)
        vega = unit_vega(vol, maturity, log_strike)
        if means.shape[1] > BIAS:
            bias, bias_stderr = means[:, BIAS].copy(), errors[:, BIAS]
        else:
            bias = bias_stderr = price * np.nan
        has_vol = ~np.isnan(vol)
        resolved = (sample_size >= least) & (price > 2 * price_stderr)
        status[has_vol & ~resolved] = Status.UNRESOLVED.value
        # A put's payoff is bounded, so only calls depend on the paths that the forward misses.
        if not is_aimed and (misses := _misses_forward(moments)).any():
            exposed = misses[moments.option_scenario] & (log_strike > 0)
            status[has_vol & exposed] = Status.HEAVY_TAILS.value
        return EuropeanEstimates(
            price=price if for_differences else np.maximum(price, 0),
            price_stderr=price_stderr,
            vol=vol,
            vol_stderr=price_stderr / vega,
            vol_bias=np.abs(bias) / vega,
            vol_bias_stderr=bias_stderr / vega,
            status=status,
            replicates=kept,
            price_bias=bias,
            wants_aim=np.zeros(len(price), bool),
        )


def _widening(sample_size: Floats, is_aimed: bool) -> Floats:
    ratio = (_AIMED_DOUBLING_SAMPLE_SIZE if is_aimed else _DOUBLING_SAMPLE_SIZE) / sample_size
    return np.asarray((_AIMED_WIDENING if is_aimed else 1) + ratio * np.sqrt(ratio))


def _effective_sample_size(moments: Moments) -> Floats:
    total = moments.black_by_plain[:, PRICE, X, ONE].sum(axis=-1)
    squares = moments.black_by_black[:, PRICE, X, X].sum(axis=-1)
    return np.where(squares > 0, total * total / squares, 0.0)


def _misses_forward(moments: Moments) -> Flags:
    """For each scenario, whether the mean of S¹ is too far below 1 for chance."""
    products = moments.plain_by_plain[:, PRICE, : FORWARD + 1, : FORWARD + 1].sum(axis=-1)
    count, total = products[:, ONE, ONE], products[:, ONE, FORWARD]
    spread = np.sqrt(np.maximum(products[:, FORWARD, FORWARD] - total * total / count, 0))
    return np.asarray(-total > regression.MISS * spread + 1e-12 * count)
