"""The paper's regression: the mean of X on independent paths, corrected by its controls.

Means and errors are arrays of shape (options, blends). moments.py names the terms.
"""

from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends.types import LEAST_SCATTER, LEAST_VARIATION, MISS
from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.estimators.moments import CONTROLS, ONE, Moments, X

# Q comes from the paths that it is used on, which biases a block's price by about this many
# deviations of X over the samples in the block. Unlike the noise, it does not average away.
_BUDGET_BIAS = 0.5


class _Spread(NamedTuple):
    """Of an option's Black terms. A *scatter* is a matrix of sums of centred products."""

    samples: Floats
    means: Floats
    squares: Floats
    """Each term's sum of squares, not centred."""
    by_sample: Floats
    """The scatter of the samples, of which an antithetic pair is one."""
    by_path: Floats
    """The scatter of the single paths."""


def in_sample(
    moments: Moments, block_samples: int, with_differences: bool
) -> tuple[Floats, Floats]:
    """The paper's estimator and its error. The controls are the Black terms after X.

    As in the paper, α̂ is fitted to the paths one by one. The error treats a pair as one sample.
    If `with_differences`, the second half of the blends are those of the pairs' differences.
    """
    count, means, squares, by_sample, by_path = _spread(moments, with_differences)
    x_scatter = by_sample[..., X, X].clip(0)
    leverage, controls_used = 1 / count, np.zeros(x_scatter.shape)
    for control in range(means.shape[-1])[CONTROLS]:  # each is swept out of those that remain
        scatter, mean = by_sample[..., control, control], means[..., control]
        usable = _is_usable(mean, scatter, squares[..., control], count)
        # A slope of a million would magnify the control's rounding into the price.
        usable &= (scatter > 1e-12 * x_scatter) & (count - controls_used > 2)
        ratios = by_path[..., control] / by_path[..., control, control, None]
        slopes = np.where(usable[..., None], ratios, 0.0)
        leverage = leverage + np.where(usable, mean * mean / scatter, 0.0)
        controls_used = controls_used + usable
        means = means - slopes * mean[..., None]
        by_sample, by_path = _swept(by_sample, slopes, control), _swept(by_path, slopes, control)
    residual_scatter, freedom = by_sample[..., X, X].clip(0), count - 1 - controls_used
    residual_variance = np.where(count > 1, residual_scatter / freedom, np.nan)
    squared_bias = (controls_used > 0) * x_scatter / count * (_BUDGET_BIAS / block_samples) ** 2
    return means[..., X], np.sqrt(residual_variance * leverage + squared_bias)


def _spread(moments: Moments, with_differences: bool) -> _Spread:
    count, totals = moments.samples[:, None], moments.black_by_plain[..., ONE]
    products = moments.black_by_black
    within_pairs: Floats | float = 0.0
    if with_differences:
        half = products.shape[1] // 2
        totals, products, within_pairs = totals[:, :half], products[:, :half], products[:, half:]
    means = totals / count[..., None]
    scatter = products - totals[..., None] * means[..., None, :]
    return _Spread(count, means, products.diagonal(0, -2, -1), scatter, scatter + within_pairs)


def _swept(scatter: Floats, slopes: Floats, control: int) -> Floats:
    """The scatter of the terms once each has had its slope times the control taken off."""
    rows: Floats = scatter - slopes[..., :, None] * scatter[..., None, control, :]
    return rows - rows[..., :, control, None] * slopes[..., None, :]


def _is_usable(mean: Floats, scatter: Floats, squares: Floats, count: Floats) -> Flags:
    """A control is left out if it does not vary, or if its mean shows an unfair sample."""
    varies = (scatter > LEAST_VARIATION * squares) & (scatter > LEAST_SCATTER)
    return varies & (mean * mean * count * (count - 1) <= MISS**2 * scatter)
