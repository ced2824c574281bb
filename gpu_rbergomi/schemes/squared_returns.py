"""The mean of a sum of squared log-returns, under a lognormal model, by quadrature.

Over an interval the return is M − I / 2, and M² has the mean of I. So its square exceeds I, in the
mean, by I² / 4 − M I. Each of those is an integral over two times t < u of the interval.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre
from scipy.special import exprel

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.volterra import Model

_SLOWEST, _FASTEST, _SPACING = 0.05, 1e8, 0.9  # of the kernel's rates. The first two are over T.
_JUMP = 0.2  # in ln ξ. The integrals are cut at a larger one, as their nodes could miss an event.


def excess_over_variance(models: Sequence[Model], dates: Floats, nodes: int) -> Floats:
    """For each of the models, which differ only in their curves. The forward does not grow."""
    kernel, rho = models[0].kernel, models[0].rho
    eta = models[0].volatility.log_kurtosis(1.0) ** 0.5
    early, lags, areas = _pairs_of_times(models[0].curve, dates, nodes)

    rates, masses = kernel.mixture(_SLOWEST / dates[-1], _FASTEST / dates[-1], _SPACING)
    terms = masses * np.exp(-lags[..., None] * rates)
    with_early = early * (exprel(-early[..., None] * (rates[:, None] + rates)) @ masses)
    covariance = eta * eta * (terms * with_early[:, None]).sum(axis=-1)
    of_square = areas * np.exp(covariance) / 2
    tilt = np.exp(covariance / 2 - eta * eta * kernel.variance(early) / 8)
    of_product = areas * rho * eta * terms.sum(axis=-1) * tilt

    curves = ((model.curve(early), model.curve(early + lags)) for model in models)
    return np.array([np.sum(b * (a * of_square - np.sqrt(a) * of_product)) for a, b in curves])


def _pairs_of_times(
    curve: ForwardVariance, dates: Floats, nodes: int
) -> tuple[Floats, Floats, Floats]:
    """A column of t; and in a row for each, some u − t and their weights."""
    jumps = curve.times[:-1][np.abs(np.diff(np.log(curve.values))) > _JUMP]
    ends = np.union1d(dates, jumps[jumps < dates[-1]])
    starts = np.append(0, ends[:-1])
    interval = dates.searchsorted(ends)
    first, second = np.triu(interval[:, None] == interval).nonzero()

    points, weights = legendre.leggauss(nodes)
    # Nodes at the squares crowd towards t = 0 and u = t, where the integrands are steep.
    shares = ((points + 1) / 2) ** 2
    weights = weights * (points + 1) / 2
    spans = (ends - starts)[first, None]
    early = (starts[first, None] + spans * shares).reshape(-1, 1)
    low, high = (each[second].repeat(nodes)[:, None] - early for each in (starts, ends))
    low = np.maximum(low, 0)
    areas = (spans * weights).reshape(-1, 1) * (high - low) * weights
    return early, low + (high - low) * shares, areas
