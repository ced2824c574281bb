"""Controls that no strike changes. Each has mean 0 under the discrete scheme, exactly.

They need nothing of a path but M, I and A, so a whole smile shares them. All have light tails:
a control whose mean rests on paths too rare to be drawn shifts the price while it seems to
shrink the error.
"""

import numpy as np

from cpu_fallback.inputs import Floats, PlainTerms
from gpu_rbergomi.scheme import Discretisation

# The λ of each exponential martingale, in units of 1 / √E[I]. M and the variance rise together,
# so with λ < 0 a large value needs a small variance, which bounds it. With λ > 0 it would not.
_EXPONENTS = np.reshape([-0.25, -0.5, -1.0, -2.0], (-1, 1, 1))

# An integral of a lognormal is used while the variance of that lognormal's logarithm is in this
# range. Above it the tails are too heavy, and below it only rounding is left.
_LOG_VARIANCES = (1e-3, 5.0)
_SHARES_OF_LOG_VARIANCE = np.reshape([1, 1 / 4], (-1, 1, 1))  # of V, and of √V


def forward(scheme: Discretisation) -> PlainTerms:
    """S¹ − 1. Every estimator sums it, as it shows whether the paths are a fair sample."""
    return PlainTerms(_exponential_martingales(scheme.rho[None]), [True])


def every(scheme: Discretisation) -> PlainTerms:
    """The forward, the other exponential martingales, I and A."""
    exponents = np.concatenate([scheme.rho[None], _EXPONENTS / np.sqrt(scheme.means[0])])
    martingales, integrals = _exponential_martingales(exponents), _integrals(scheme)
    is_exponential = [True] * len(martingales) + [False] * len(integrals)
    return PlainTerms(np.concatenate([martingales, integrals]), is_exponential)


def _exponential_martingales(exponents: Floats) -> Floats:
    """exp(λ M − λ² I / 2) − 1."""
    coefficients = np.zeros((*exponents.shape, 4))
    coefficients[..., 0], coefficients[..., 1] = exponents, -0.5 * exponents * exponents
    return coefficients


def _integrals(scheme: Discretisation) -> Floats:
    """I and A less their means, or 0 where they cannot be relied on."""
    log_variances = scheme.log_variance * _SHARES_OF_LOG_VARIANCE
    reliable = (_LOG_VARIANCES[0] <= log_variances) & (log_variances <= _LOG_VARIANCES[1])
    coefficients = np.zeros((*scheme.means.shape, 4))
    coefficients[0, ..., 1], coefficients[1, ..., 2] = reliable
    coefficients[..., 3] = -scheme.means * reliable
    return coefficients
