"""From merged sums to prices, standard errors and the status that says whether to trust them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.inputs import Floats
from gpu_rbergomi.black import unit_vega
from gpu_rbergomi.inversion import invert
from gpu_rbergomi.status import Status

# A sample mean this many standard errors from its known value shows that rare paths, which were
# not drawn, carry much of that value.
_MISS = 5.0

# The least (Σ X)² / Σ X², a count of the samples that carry the price, for a standard error to
# be believed. benchmarks/coverage.py measures how well it does.
_FEWEST_CARRIERS = 20.0

# Q comes from the paths that it is used on, which biases a block's price by about this many
# deviations of X over the samples in the block. Unlike the noise, it does not average away.
_BUDGET_BIAS = 0.5


class Estimates(NamedTuple):
    """One entry for each option. Prices are unit prices."""

    price: Floats
    price_stderr: Floats
    vol: Floats
    vol_stderr: Floats
    status: NDArray[np.str_]


def estimate(
    products: Floats, forward: Floats, block_samples: int, maturity: Floats, log_strike: Floats
) -> Estimates:
    """`products` and `forward` are those of `BlockSums`, added over blocks, for each option."""
    count = products[:, 0, 0]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        price, price_stderr = _regress(products, block_samples)
        vol, status = invert(price, maturity, log_strike)
        vol_stderr = price_stderr / unit_vega(vol, maturity, log_strike)
        total, squares = products[:, 0, 1], products[:, 1, 1]
        resolved = (total**2 >= _FEWEST_CARRIERS * squares) & (squares > 0)
        resolved &= price > 2 * price_stderr
        shortfall = -forward[:, 0] / count
        spread = np.sqrt(np.maximum(forward[:, 1] / count - shortfall**2, 0) / count)
    has_vol = status == Status.OK.value
    status[has_vol & ~resolved] = Status.UNRESOLVED.value
    # A put's payoff is bounded, so only calls depend on the paths that the forward misses.
    misses_forward = shortfall > _MISS * spread + 1e-12
    status[has_vol & misses_forward & (log_strike > 0)] = Status.HEAVY_TAILS.value
    return Estimates(price, price_stderr, vol, vol_stderr, status)


def _regress(products: Floats, block_samples: int) -> tuple[Floats, Floats]:
    """The mean of X where every control has its known mean of 0, and its standard error.

    With one control this is the paper's estimator, with its α̂. Controls are swept out in turn.
    One that does not vary, or whose mean shows that it was not sampled fairly, is left out.
    """
    count = products[:, 0, 0]
    means = products[:, 0, 1:] / count[:, None]
    scatter = products[:, 1:, 1:] - products[:, 0, 1:, None] * means[:, None, :]
    leverage, freedom = 1 / count, count - 1
    squared_bias = scatter[:, 0, 0].clip(0) / count * (_BUDGET_BIAS / block_samples) ** 2
    for control in range(1, means.shape[1]):
        squares, mean = scatter[:, control, control], means[:, control]
        usable = (squares > 1e-12 * products[:, control + 1, control + 1]) & (squares > 1e-280)
        usable &= (mean**2 * count * (count - 1) <= _MISS**2 * squares) & (freedom > 1)
        slopes = np.where(usable[:, None], scatter[:, control] / squares[:, None], 0.0)
        leverage = leverage + np.where(usable, mean**2 / squares, 0.0)
        freedom = freedom - usable
        means = means - slopes * mean[:, None]
        scatter = scatter - slopes[:, :, None] * scatter[:, None, control]
    variance = np.where(freedom > 0, np.maximum(scatter[:, 0, 0], 0) / freedom, np.nan)
    controlled = freedom < count - 1
    return means[:, 0].copy(), np.sqrt(variance * leverage + controlled * squared_bias)
