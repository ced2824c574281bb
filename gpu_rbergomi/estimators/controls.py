"""Controls that no strike changes. Each has mean 0 under the discrete scheme, exactly.

They need nothing of a path but M, I and A, so a whole smile shares them. All have light tails:
a control whose mean rests on paths too rare to be drawn shifts the price while it seems to
shrink the error.
"""

import numpy as np

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.backends.types import PlainTerms
from gpu_rbergomi.schemes.discretisation import Discretisation

# The λ of each exponential martingale, in units of 1 / √E[I]. M and the variance rise together,
# so with λ < 0 a large value needs a small variance, which bounds it. With λ > 0 it would not.
_EXPONENTS = np.reshape([-0.25, -0.5, -1.0, -2.0], (-1, 1, 1))

# An integral of a lognormal is used while the variance of that lognormal's logarithm is in this
# range. Above it the tails are too heavy, and below it only rounding is left.
_LEAST_LOG_VARIANCE, _MOST_LOG_VARIANCE = 1e-3, 5.0
_SHARES_OF_LOG_VARIANCE = np.reshape([1, 1 / 4], (-1, 1, 1))  # of V, and of √V

# The last axis of `PlainTerms.coefficients`.
_ON_MARTINGALE, _ON_VARIANCE, _ON_VOL, _CONSTANT = range(4)


def forward(grids: Discretisation) -> PlainTerms:
    """S¹ − 1. Every estimator sums it, as it shows whether the paths are a fair sample."""
    return PlainTerms(_exponential_martingales(grids.rho[None]), [True])


def every(grids: Discretisation) -> PlainTerms:
    """The forward, the other exponential martingales, I and A."""
    others = _EXPONENTS / np.sqrt(grids.mean_integrated_variance)
    martingales = _exponential_martingales(np.concatenate([grids.rho[None], others]))
    integrals = _integrals(grids)
    is_exponential = [True] * len(martingales) + [False] * len(integrals)
    return PlainTerms(np.concatenate([martingales, integrals]), is_exponential)


def _exponential_martingales(exponents: Floats) -> Floats:
    """exp(λ M − λ² I / 2) − 1."""
    coefficients = np.zeros((*exponents.shape, 4))
    coefficients[..., _ON_MARTINGALE] = exponents
    coefficients[..., _ON_VARIANCE] = -0.5 * exponents * exponents
    return coefficients


def _integrals(grids: Discretisation) -> Floats:
    """I and A less their means, or 0 where they cannot be relied on."""
    log_variances = grids.log_variance * _SHARES_OF_LOG_VARIANCE
    reliable = (log_variances >= _LEAST_LOG_VARIANCE) & (log_variances <= _MOST_LOG_VARIANCE)
    means = np.array([grids.mean_integrated_variance, grids.mean_integrated_vol])
    of_variance, of_vol = coefficients = np.zeros((*means.shape, 4))
    of_variance[..., _ON_VARIANCE], of_vol[..., _ON_VOL] = reliable
    coefficients[..., _CONSTANT] = -means * reliable
    return coefficients
