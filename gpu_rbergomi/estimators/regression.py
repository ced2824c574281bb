"""The mean of X, corrected by its controls, and its standard error.

Means and errors are arrays of shape (options, blends). moments.py names the terms.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from gpu_rbergomi.arrays import Flags, Floats
from gpu_rbergomi.backends.types import SCRAMBLES
from gpu_rbergomi.estimators.moments import CONTROLS, ONE, PRICE, Moments, X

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
    count = moments.counts[:, PRICE, None].sum(axis=-1)
    totals = moments.black_by_plain[..., ONE, :].sum(axis=-1)
    products = moments.black_by_black.sum(axis=-1)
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


def cross_fitted(moments: Moments) -> tuple[Floats, Floats]:
    """Each scramble is corrected with slopes fitted on all the others, which adds no bias.

    The controls are the plain terms. In place of an error it returns replicates, in a last axis:
    the estimate with each scramble left out, slopes and all.
    """
    weights = _regression_weights(moments.plain_by_plain).take(moments.option_scenario, axis=1)
    own = moments.black_by_plain[:, :, X]
    others = own.sum(axis=-1, keepdims=True) - own
    corrections, replicates = (others * weights).sum(axis=-2)
    own_means = own[:, :, ONE] / moments.counts
    return (own_means - corrections).sum(axis=-1) / SCRAMBLES, replicates


def _regression_weights(plain_by_plain: Floats) -> Floats:
    """What turns the other scrambles' Σ p X into a scramble's correction, and into its replicate.

    With p the plain terms and G the others' Σ p pᵀ, the regression of X on p has the coefficients
    G⁻¹ Σ p X. The correction is their sum with the scramble's own means of the controls, and the
    replicate is the intercept alone. Solving for those two sums first serves every strike.
    The shape is (2, scenarios, blends, plain terms, scrambles).
    """
    own = plain_by_plain.transpose(0, 1, 4, 2, 3)  # a matrix for each scramble
    whole = plain_by_plain.sum(axis=-1)
    scale = _equilibration(whole)[:, :, None, :, None]
    others = (whole[:, :, None] - own) * (scale * scale.swapaxes(-1, -2)) + _ridge(own.shape[-1])

    wanted = np.zeros((*own.shape[:-1], 2))
    for_correction, for_replicate = wanted[..., 0], wanted[..., 1]
    for_correction[..., CONTROLS] = own[..., ONE, CONTROLS] / own[..., ONE, ONE, None]
    for_replicate[..., ONE] = 1
    return (scale * np.linalg.solve(others, scale * wanted)).transpose(4, 0, 1, 3, 2)


def _equilibration(products: Floats) -> Floats:
    """What brings each plain term to a size of 1. It is 0 for a control that cannot be used."""
    count, totals = products[..., ONE, ONE, None], products[..., ONE, :]
    means, squares = totals / count, products.diagonal(0, -2, -1)
    scatter = squares - totals * means
    scale = np.where(_is_usable(means, scatter, squares, count), scatter**-0.5, 0.0)
    scale[..., ONE, None] = count**-0.5
    return scale


@cache
def _ridge(size: int) -> Floats:
    """On the controls, and not on the constant."""
    return np.diag([0] + [_RIDGE] * (size - 1))


def jackknife_error(replicates: Floats) -> Floats:
    spread = replicates - replicates.sum(axis=-1, keepdims=True) / SCRAMBLES
    return np.asarray(_STUDENT * np.sqrt((spread * spread).sum(axis=-1) * (1 - 1 / SCRAMBLES)))


def _is_usable(mean: Floats, scatter: Floats, squares: Floats, count: Floats) -> Flags:
    """A control is left out if it does not vary, or if its mean shows an unfair sample."""
    varies = (scatter > 1e-12 * squares) & (scatter > 1e-280)
    return varies & (mean * mean * count * (count - 1) <= MISS**2 * scatter)
