"""From sums of products to the mean of X, corrected by its controls, and its standard error.

The sums are those of `Sums`, added over blocks. Means and errors are arrays of shape
(options, blends).
"""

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
    own, whole = sums.scenarios, sums.scenarios.sum(axis=-1, keepdims=True)
    rest = whole - own
    own_means, rest_means = (s[:, :, 0, 1:] / s[:, :, 0, :1] for s in (own, rest))
    scatter = rest[:, :, 1:, 1:] - rest[:, :, 1:, :1] * rest_means[:, :, None]

    controls = np.arange(1, own.shape[2])
    count, total, squares = whole[:, :, 0, :1], whole[:, :, 0, 1:], whole[:, :, controls, controls]
    centred = squares - total * total / count
    scale = np.where(_is_usable(total / count, centred, squares, count), 1 / np.sqrt(centred), 0.0)
    correlation = np.moveaxis(scatter * scale[:, :, None] * scale[:, :, :, None], -1, 2)
    # slopes · means = covariances · (scatter⁻¹ means), and the second factor suits every strike.
    solved = np.linalg.solve(
        correlation + _RIDGE * np.eye(len(controls)),
        np.stack([own_means * scale, rest_means * scale], axis=-1).swapaxes(2, 3),
    )
    for_own, for_rest = np.moveaxis(solved.swapaxes(2, 3), -1, 0) * scale

    own_x = sums.options[:, :, 0, : own.shape[2]]
    rest_x = own_x.sum(axis=-1, keepdims=True) - own_x
    covariances = rest_x[:, :, 1:] - rest_x[:, :, :1] * rest_means[option_scenario]
    by_scramble, without_scramble = (
        np.ascontiguousarray(
            x[:, :, 0] / s[option_scenario, :, 0, 0]
            - (covariances * factors[option_scenario]).sum(axis=2)
        )
        for x, s, factors in ((own_x, own, for_own), (rest_x, rest, for_rest))
    )
    return by_scramble.mean(axis=-1), without_scramble


def jackknife_error(replicates: Floats) -> Floats:
    return np.asarray(_STUDENT * np.sqrt(SCRAMBLES - 1) * replicates.std(axis=-1))


def _is_usable(mean: Floats, centred: Floats, squares: Floats, count: Floats) -> NDArray[np.bool_]:
    """A control is left out if it does not vary, or if its mean shows an unfair sample."""
    varies = (centred > 1e-12 * squares) & (centred > 1e-280)
    return varies & (mean * mean * count * (count - 1) <= MISS**2 * centred)
