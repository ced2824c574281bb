"""From sums of products to the mean of X, corrected by its controls, and its standard error.

The sums are those of `Sums`, added over blocks. Means and errors are arrays of shape
(options, blends).
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from cpu_fallback.inputs import SCRAMBLES, Floats, Integers, Sums

MISS = 5.0
"""A sample mean this many standard errors from its known value shows that rare paths, which were
not drawn, carry much of that value."""

# Q comes from the paths that it is used on, which biases a block's price by about this many
# deviations of X over the samples in the block. Unlike the noise, it does not average away.
_BUDGET_BIAS = 0.5

# Added to the controls' correlation matrix, which is singular where two of them coincide.
_RIDGE = 1e-8

# An error measured from a few scrambles is itself uncertain. Widened by this, 1.96 of it make a
# 95% interval, as for any other estimator.
_STUDENT = float(stdtrit(SCRAMBLES - 1, 0.975) / ndtri(0.975))


def in_sample(
    sums: Sums, option_scenario: Integers, block_samples: int, with_differences: bool
) -> tuple[Floats, Floats]:
    """The paper's estimator. The controls are the Black terms after the first.

    As in the paper, α̂ is fitted to the paths one by one. The error treats a pair as one sample.
    If `with_differences`, the second half of the blends are those of the pairs' differences.
    """
    totals = sums.options.sum(axis=-1)
    count = sums.scenarios[:, :1, 0, 0].sum(axis=-1)[option_scenario]
    products = totals[..., -totals.shape[2] :]
    within_pairs: Floats | float = 0.0
    if with_differences:
        products, within_pairs = np.split(products, 2, axis=1)
        totals = totals[:, : products.shape[1]]
    means = totals[..., 0] / count[..., None]
    scatter = products - totals[..., :1] * means[..., None, :]
    by_path, x_squares = scatter + within_pairs, scatter[..., 0, 0].clip(0)
    leverage, fitted = 1 / count, np.zeros(means.shape[:2])
    for control in range(1, means.shape[-1]):  # each is swept out of those that remain
        squares, mean = scatter[..., control, control], means[..., control]
        usable = _is_usable(mean, squares, products[..., control, control], count)
        # A slope of a million would magnify the control's rounding into the price.
        usable &= (squares > 1e-12 * x_squares) & (count - fitted > 2)
        ratios = by_path[..., control] / by_path[..., control, control, None]
        slopes = np.where(usable[..., None], ratios, 0.0)
        leverage, fitted = leverage + np.where(usable, mean * mean / squares, 0.0), fitted + usable
        means = means - slopes * mean[..., None]
        scatter, by_path = _swept(scatter, slopes, control), _swept(by_path, slopes, control)
    variance = np.where(count > 1, scatter[..., 0, 0].clip(0) / (count - 1 - fitted), np.nan)
    squared_bias = (fitted > 0) * x_squares / count * (_BUDGET_BIAS / block_samples) ** 2
    return means[..., 0], np.sqrt(variance * leverage + squared_bias)


def _swept(scatter: Floats, slopes: Floats, control: int) -> Floats:
    """The scatter of the terms once each has had its slope times the control taken off."""
    rows: Floats = scatter - slopes[..., :, None] * scatter[..., None, control, :]
    return rows - rows[..., :, control, None] * slopes[..., None, :]


def cross_fitted(sums: Sums, option_scenario: Integers) -> tuple[Floats, Floats]:
    """Each scramble is corrected with slopes fitted on all the others, which adds no bias.

    The controls are the plain terms. In place of an error it returns replicates, in a last axis:
    the estimate with each scramble left out, slopes and all.
    """
    own = sums.scenarios.transpose(0, 1, 4, 2, 3)  # a matrix for each scramble
    whole, size = sums.scenarios.sum(axis=-1), own.shape[-1]
    count, total, squares = whole[..., 0, :1], whole[..., 0, :], whole.diagonal(0, 2, 3)
    mean = total / count
    centred = squares - total * mean
    scale = np.where(_is_usable(mean, centred, squares, count), centred**-0.5, 0.0)
    scale[..., :1] = count**-0.5
    scale = scale[:, :, None, :, None]

    # With G the others' Σ p pᵀ, the regression of X on p has the coefficients G⁻¹ Σ p X. Wanted
    # are two sums of them: with the scramble's own means of the controls, and the intercept alone.
    # Solving for those weights first serves every strike.
    weights = np.zeros((*own.shape[:-1], 2))
    weights[..., 1:, 0], weights[..., 0, 1] = own[..., 0, 1:] / own[..., 0, :1], 1
    scaled = (whole[:, :, None] - own) * (scale * scale.swapaxes(3, 4)) + _ridge(size)
    solved = (scale * np.linalg.solve(scaled, scale * weights)).transpose(4, 0, 1, 3, 2)

    own_x = sums.options[:, :, 0, :size]
    rest_x = own_x.sum(axis=-1, keepdims=True) - own_x
    correction, replicates = (rest_x * solved.take(option_scenario, axis=1)).sum(axis=3)
    own_mean = own_x[:, :, 0] / sums.scenarios[:, :, 0, 0].take(option_scenario, axis=0)
    return (own_mean - correction).sum(axis=-1) / SCRAMBLES, replicates


@cache
def _ridge(size: int) -> Floats:
    return np.diag([0] + [_RIDGE] * (size - 1))


def jackknife_error(replicates: Floats) -> Floats:
    spread = replicates - replicates.sum(axis=-1, keepdims=True) / SCRAMBLES
    return np.asarray(_STUDENT * np.sqrt((spread * spread).sum(axis=-1) * (1 - 1 / SCRAMBLES)))


def _is_usable(mean: Floats, centred: Floats, squares: Floats, count: Floats) -> NDArray[np.bool_]:
    """A control is left out if it does not vary, or if its mean shows an unfair sample."""
    varies = (centred > 1e-12 * squares) & (centred > 1e-280)
    return varies & (mean * mean * count * (count - 1) <= MISS**2 * centred)
