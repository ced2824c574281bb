"""The mean of a sum of squared log-returns, under a lognormal model, by quadrature.

Over an interval the return is M − I / 2, and M² has the mean of I. So its square exceeds I, in the
mean, by I² / 4 − M I. Each of those is an integral over two times t < u of the interval.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre
from scipy.special import exprel

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.models.volterra import Model

_SLOWEST, _FASTEST, _SPACING = 0.05, 1e8, 0.9  # of the kernel's rates. The first two are over T.


def excess_over_variance(models: Sequence[Model], dates: Floats, nodes: int) -> Floats:
    """For each of the models, which differ only in their curves. The forward does not grow."""
    kernel, rho = models[0].kernel, models[0].rho
    eta = models[0].volatility.log_kurtosis(1.0) ** 0.5
    points, weights = legendre.leggauss(nodes)
    # Nodes at the squares crowd towards t = 0 and u = t, where the integrands are steep.
    shares, weights = ((points + 1) / 2) ** 2, weights * (points + 1) / 2
    spans = np.diff(dates, prepend=0)[:, None]
    left = (spans * (1 - shares)).reshape(-1, 1)
    early, lags = dates.repeat(nodes)[:, None] - left, left * shares
    areas = (spans * weights).reshape(-1, 1) * left * weights

    rates, masses = kernel.mixture(_SLOWEST / dates[-1], _FASTEST / dates[-1], _SPACING)
    terms = masses * np.exp(-lags[..., None] * rates)
    with_early = early * (exprel(-early[..., None] * (rates[:, None] + rates)) @ masses)
    covariance = eta * eta * (terms * with_early[:, None]).sum(axis=-1)
    of_square = areas * np.exp(covariance) / 2
    tilt = np.exp(covariance / 2 - eta * eta * kernel.variance(early) / 8)
    of_product = areas * rho * eta * terms.sum(axis=-1) * tilt

    curves = ((each.curve(early), each.curve(early + lags)) for each in models)
    return np.array([np.sum(b * (a * of_square - np.sqrt(a) * of_product)) for a, b in curves])
