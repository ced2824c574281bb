"""Controls that no strike changes. Each has mean 0 under the discrete scheme, exactly.

They need nothing of a path but M, I and A, so a whole smile shares them. All have light tails:
a control whose mean rests on paths too rare to be drawn shifts the price while it seems to
shrink the error.
"""

import numpy as np

from cpu_fallback.inputs import Floats, PlainTerm
from gpu_rbergomi.scheme import Discretisation

# The λ of each exponential martingale, in units of 1 / √E[I]. M and the variance rise together,
# so with λ < 0 a large value needs a small variance, which bounds it. With λ > 0 it would not.
_EXPONENTS = (-0.25, -0.5, -1.0, -2.0)

# An integral of a lognormal is used while the variance of that lognormal's logarithm is in this
# range. Above it the tails are too heavy, and below it only rounding is left.
_LOG_VARIANCES = (1e-3, 5.0)


def forward(scheme: Discretisation) -> PlainTerm:
    """S¹ − 1."""
    return _exponential_martingale(scheme.rho)


def further_controls(scheme: Discretisation) -> list[PlainTerm]:
    unit = 1 / np.sqrt(scheme.mean_integrated_variance)
    return [
        *(_exponential_martingale(exponent * unit) for exponent in _EXPONENTS),
        _integral(1, scheme.mean_integrated_variance, scheme.log_variance),
        _integral(2, scheme.mean_integrated_vol, scheme.log_variance / 4),
    ]


def _exponential_martingale(exponent: Floats) -> PlainTerm:
    """exp(λ M − λ² I / 2) − 1."""
    coefficients = np.zeros((*exponent.shape, 4))
    coefficients[..., 0], coefficients[..., 1] = exponent, -exponent * exponent / 2
    return PlainTerm(coefficients, exponential=True)


def _integral(place: int, mean: Floats, log_variance: Floats) -> PlainTerm:
    """I or A less its mean, or 0 where it cannot be relied on."""
    reliable = (_LOG_VARIANCES[0] <= log_variance) & (log_variance <= _LOG_VARIANCES[1])
    coefficients = np.zeros((*mean.shape, 4))
    coefficients[..., place], coefficients[..., 3] = reliable, -mean * reliable
    return PlainTerm(coefficients, exponential=False)
