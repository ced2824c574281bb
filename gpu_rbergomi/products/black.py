"""Black's formula on the host, to full relative precision at any maturity and strike.

With s = σ√T and z = |k| / s − s / 2, the out-of-the-money price divided by min(F, K) is

    n(z) (R(z) − R(z + s)),    R(z) = N(−z) / n(z),

which is called the *fraction* here: it rises from 0 to 1 with s, and its slope is n(z).
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfcx

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.rules import checked
from gpu_rbergomi.products.european import Contracts, broadcast

EXACTLY, ROUGHLY = 0.25, 1e-3
"""Up to such a deviation R(z) − R(z + s) would cancel, so −R' = 1 − zR is integrated instead. The
second keeps only eleven digits, which is ample for an estimate, and takes a third of the time."""

# Gauss and Legendre's rule on six points, moved to [0, 1].
_HALF_NODES = np.array([0.2386191860831969086, 0.6612093864662645137, 0.9324695142031520278])
_NODES = (1 + np.concatenate([-_HALF_NODES, _HALF_NODES])) / 2
_WEIGHTS = np.tile([0.4679139345726910474, 0.3607615730481386076, 0.1713244923791703450], 2) / 2
_ROOT_HALF, _ROOT_HALF_PI = math.sqrt(0.5), math.sqrt(math.pi / 2)


def black_price(
    vol: ArrayLike,
    *,
    maturity: ArrayLike,
    strike: ArrayLike | None = None,
    log_strike: ArrayLike | None = None,
    kind: ArrayLike = "otm",
    forward: ArrayLike = 1.0,
    discount: ArrayLike = 1.0,
) -> Floats:
    """Black's price at the volatility `vol`. The other arguments are those of `price`.

    >>> black_price(0.2, maturity=1.0, strike=[90, 110], forward=100).round(4)
    array([3.5891, 4.292 ])
    """
    contracts = Contracts.build(maturity, strike, log_strike, kind, forward, discount)
    vols, maturities, k = broadcast(
        vol=checked("vol", vol), maturity=contracts.maturity, strike=contracts.log_strike
    )
    unit = unit_price(vols.ravel(), maturities.ravel(), k.ravel())
    return contracts.from_unit_price(unit.reshape(k.shape))


def unit_price(vol: Floats, maturity: Floats, log_strike: Floats, small: float = EXACTLY) -> Floats:
    """Takes one-dimensional arrays."""
    # Below this deviation every price is 0, and the bound keeps the arithmetic finite.
    deviation = np.maximum(vol * np.sqrt(maturity), 1e-100)
    z = distance(log_strike, deviation)
    fraction = density(z) * mills_difference(np.maximum(z, -1), deviation, small)
    high = (z <= -1).nonzero()[0]
    if len(high):
        fraction[high] = 1 - density(z[high]) * mills_sum(z[high], deviation[high])
    return np.where(vol > 0, ceiling(log_strike) * fraction, 0.0)


def unit_vega(vol: Floats, maturity: Floats, log_strike: Floats) -> Floats:
    """The slope of the unit price in the volatility."""
    root: Floats = np.sqrt(maturity)
    return ceiling(log_strike) * density(distance(log_strike, vol * root)) * root


def ceiling(log_strike: Floats) -> Floats:
    """min(1, K): the unit price at an infinite volatility."""
    return np.exp(np.minimum(log_strike, 0.0))


def distance(log_strike: Floats, deviation: Floats) -> Floats:
    """z above: −d₊ for a call, and d₋ for a put."""
    return np.abs(log_strike) / deviation - deviation / 2


def log_density(z: Floats) -> Floats:
    return -0.5 * z * z - 0.918938533204672741780


def density(z: Floats) -> Floats:
    return np.exp(log_density(z))


def mills_difference(z: Floats, deviation: Floats, small: float = EXACTLY) -> Floats:
    """R(z) − R(z + s): the fraction divided by n(z). Takes one-dimensional arrays."""
    is_small = deviation < small
    if is_small.all():
        points = z[:, None] + deviation[:, None] * _NODES
        return np.asarray(deviation * (_WEIGHTS * (1 - points * mills(points))).sum(axis=1))
    difference = mills(z) - mills(z + deviation)
    if is_small.any():
        difference[is_small] = mills_difference(z[is_small], deviation[is_small], small)
    return difference


def mills_sum(z: Floats, deviation: Floats) -> Floats:
    """R(−z) + R(z + s): 1 less the fraction, divided by n(z)."""
    return mills(-z) + mills(np.abs(z + deviation))


def mills(z: Floats) -> Floats:
    """R(z)."""
    return np.asarray(_ROOT_HALF_PI * erfcx(z * _ROOT_HALF))
