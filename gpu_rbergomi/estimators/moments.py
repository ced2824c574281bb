"""The sums of a run by name, and the paper's regression on them.

An option has *Black summands*: its X, then the controls that depend on its strike. A scenario has
*common summands*: the constant 1, the likelihood ratio less 1, S¹ − 1, then its other controls.

Means and errors are arrays of shape (options, combinations).
"""

from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends.sums import LEAST_SCATTER, MISS, SumLayout, Summary
from gpu_rbergomi.common.arrays import Flags, Floats, Integers

X = 0
"""The place of X among the Black summands."""
ONE, LIKELIHOOD, FORWARD = range(3)
"""The places of the first common summands."""
CONTROLS = slice(1, None)
"""The summands of known mean 0, of either kind."""
PRICE, BIAS = range(2)
"""The combinations of the grids. There is a second only in continuous time."""
# Q comes from the paths that it is used on, which biases a block's price by about this many
# deviations of X over the samples in the block. Unlike the noise, it does not average away.
_BUDGET_BIAS = 0.5


class Moments(NamedTuple):
    """Sums of products, for the combinations that are paired."""

    common_by_common: Floats
    """Of shape (scenarios, combinations, common summands, common summands)."""
    black_by_common: Floats
    """Of shape (options, combinations, Black summands, common summands)."""
    black_by_black: Floats
    """Of shape (options, combinations, Black summands, Black summands)."""
    option_scenario: Integers

    @classmethod
    def of(cls, summary: Summary, layout: SumLayout, option_scenario: Integers) -> "Moments":
        black, common, paired, _ = layout
        by_option = summary.options[:, : paired * black * (common + black)]
        by_option = by_option.reshape(-1, paired, black, common + black)
        by_scenario = summary.scenarios[:, : paired * common * common].reshape(
            -1, paired, common, common
        )
        return cls(by_scenario, by_option[..., :common], by_option[..., common:], option_scenario)

    @property
    def samples(self) -> Floats:
        """How many each option has had."""
        return np.asarray(self.common_by_common[:, PRICE, ONE, ONE].take(self.option_scenario))

    def effective_sample_size(self, total: Floats | None = None) -> Floats:
        """(Σ X)² / Σ X² for each option: about how many samples carry its price. Another `total`
        may take the place of Σ X."""
        total = self.black_by_common[:, PRICE, X, ONE] if total is None else total
        squares = self.black_by_black[:, PRICE, X, X]
        return np.divide(total * total, squares, out=np.zeros(len(total)), where=squares > 0)

    def falls_short(self, summand: int) -> Flags:
        """For each scenario, whether the mean of this common summand is too far below 0 for
        chance."""
        products = self.common_by_common[:, PRICE]
        count, total = products[:, ONE, ONE], products[:, ONE, summand]
        spread = np.sqrt(np.abs(products[:, summand, summand] - total * total / count))
        return np.asarray(total + 1e-12 * count < -MISS * spread)


class _Spread(NamedTuple):
    """Of an option's Black summands. A *scatter* is a matrix of sums of centred products."""

    samples: Floats
    means: Floats
    by_sample: Floats
    """The scatter of the samples, of which an antithetic pair is one."""
    by_path: Floats
    """The scatter of the single paths."""


def in_sample(
    moments: Moments, block_samples: int, with_differences: bool
) -> tuple[Floats, Floats]:
    """The paper's estimator and its error. The controls are the Black summands after X.

    As in the paper, α̂ is fitted to the paths one by one. The error treats a pair as one sample.
    If `with_differences`, the second half of the combinations are those of the pairs' differences.
    """
    count, means, by_sample, by_path = _spread(moments, with_differences)
    x_scatter = by_sample[..., X, X].clip(0)
    leverage = 1 / count
    controls_used = np.zeros(x_scatter.shape)
    for control in range(means.shape[-1])[CONTROLS]:  # each is swept out of those that remain
        scatter, mean = by_sample[..., control, control], means[..., control]
        usable = _is_usable(mean, scatter, count)
        # A slope of a million would magnify the control's rounding into the price.
        usable &= (scatter > 1e-12 * x_scatter) & (count - controls_used > 2)
        ratios = by_path[..., control] / by_path[..., control, control, None]
        slopes = np.where(usable[..., None], ratios, 0.0)
        leverage = leverage + np.where(usable, mean * mean / scatter, 0.0)
        controls_used = controls_used + usable
        means = means - slopes * mean[..., None]
        by_sample, by_path = _swept(by_sample, slopes, control), _swept(by_path, slopes, control)
    residual_scatter = by_sample[..., X, X].clip(0)
    freedom = count - 1 - controls_used
    residual_variance = np.where(count > 1, residual_scatter / freedom, np.nan)
    squared_bias = (
        np.where(controls_used > 0, x_scatter, 0) / count * (_BUDGET_BIAS / block_samples) ** 2
    )
    return means[..., X], np.sqrt(residual_variance * leverage + squared_bias)


def _spread(moments: Moments, with_differences: bool) -> _Spread:
    count, totals = moments.samples[:, None], moments.black_by_common[..., ONE]
    products = moments.black_by_black
    within_pairs: Floats | float = 0.0
    if with_differences:
        half = products.shape[1] // 2
        totals, products, within_pairs = totals[:, :half], products[:, :half], products[:, half:]
    means = totals / count[..., None]
    scatter = products - totals[..., None] * means[..., None, :]
    return _Spread(count, means, scatter, scatter + within_pairs)


def _swept(scatter: Floats, slopes: Floats, control: int) -> Floats:
    """The scatter of the summands once each has had its slope times the control taken off."""
    rows: Floats = scatter - slopes[..., :, None] * scatter[..., None, control, :]
    return rows - rows[..., :, control, None] * slopes[..., None, :]


def _is_usable(mean: Floats, scatter: Floats, count: Floats) -> Flags:
    """A control is left out if it does not vary, or if its mean shows an unfair sample."""
    return (scatter > LEAST_SCATTER) & (mean * mean * count * (count - 1) <= MISS**2 * scatter)
