"""Controls that no strike changes. Each has mean 0, which by cells is exact only for I and A.

They need nothing of a path but its integrals, so a whole smile shares them. All have light tails:
a control whose mean rests on paths too rare to be drawn shifts the price while it seems to
shrink the error.
"""

import numpy as np

from gpu_rbergomi.backends.types import CommonTerms
from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.estimators import formulas
from gpu_rbergomi.schemes.discretisation import Discretisation

# The λ of each exponential martingale, in units of 1 / √E[I]. M and the variance rise together,
# so with λ < 0 a large value needs a small variance, which bounds it. With λ > 0 it would not.
# So a model whose vol falls with W¹ has the other sign, and one that does both has none of these.
_EXPONENTS = np.reshape([-0.25, -0.5, -1.0, -2.0], (-1, 1, 1))

# An integral of a lognormal is used while the variance of that lognormal's logarithm is in this
# range. Above it the tails are too heavy, and below it only rounding is left.
_LEAST_LOG_VARIANCE, _MOST_LOG_VARIANCE = 1e-3, 5.0
COMMON_TERMS = 5 + len(_EXPONENTS)
"""How many the sums have, with `every` control."""

_SHARES_OF_LOG_VARIANCE = np.reshape([1, 1 / 4], (-1, 1, 1))  # of V, and of √V


def forward(grids: Discretisation) -> CommonTerms:
    """S¹ − 1. Every estimator sums it, as it shows whether the paths are a fair sample."""
    return CommonTerms(formulas.log_martingale(grids.coupling.rho[None], grids.coupling), [True])


def every(grids: Discretisation) -> CommonTerms:
    """The forward, the other exponential martingales, I and A."""
    means = mean_variance, _ = grids.mean_integrals
    others = _EXPONENTS * grids.directions / np.sqrt(mean_variance)
    exponents = np.concatenate([grids.coupling.rho[None], others])
    martingales = formulas.log_martingale(exponents, grids.coupling)
    integrals = _integrals(means, grids.log_variance)
    if grids.coupling.has_vol_map:
        integrals[0, ..., formulas.ON_HIDDEN] = integrals[0, ..., formulas.ON_VARIANCE]
        integrals[1] = 0
    is_exponential = [True] * len(martingales) + [False] * len(integrals)
    return CommonTerms(np.concatenate([martingales, integrals]), is_exponential)


def are_reliable(log_variance: Floats) -> Flags:
    """Whether I is, and whether A is, in a new first axis."""
    log_variances = log_variance * _SHARES_OF_LOG_VARIANCE
    is_in_range = (log_variances >= _LEAST_LOG_VARIANCE) & (log_variances <= _MOST_LOG_VARIANCE)
    return np.asarray(is_in_range)


def _integrals(means: Floats, log_variance: Floats) -> Floats:
    """I and A less their means, or 0 where they cannot be relied on."""
    reliable = are_reliable(log_variance)
    of_variance, of_vol = coefficients = formulas.blank(*means.shape)
    of_variance[..., formulas.ON_VARIANCE], of_vol[..., formulas.ON_VOL] = reliable
    coefficients[..., formulas.CONSTANT] = -means * reliable
    return coefficients
