"""A volatility map as the constants of a `Shape`.

A cell's X is its Y, which the grid's normals show, plus a normal part that they hide. The shape
gives the mean of g over that part, the slope of that mean, and the mean of g².
"""

import numpy as np

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.backends.types import MIXTURE, POLYNOMIAL, SHAPE_SIZES
from gpu_rbergomi.models.volatilities import Exponential, Polynomial, Volatility

# Gauss and Hermite's rule on three points.
_NODES, _SHARES = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6
_LEAST_AT_ZERO = 1e-6


def form_of(volatility: Volatility) -> tuple[int, int]:
    """The form, and the least size that holds it."""
    if isinstance(volatility, Exponential):
        form, count = MIXTURE, len(volatility.terms()[0])
    else:
        assert isinstance(volatility, Polynomial)
        form, count = POLYNOMIAL, len(volatility.coefficients)
    return form, next(size for size in SHAPE_SIZES[form] if size >= count)


def constants(volatility: Volatility, hidden: Floats, own: Floats, largest: float) -> Floats:
    """A row for each length of cell, which has this hidden variance and this weight on its own
    normal. `largest` is about the most that Var X reaches."""
    size = form_of(volatility)[1]
    if isinstance(volatility, Exponential):
        return _of_mixture(*volatility.terms(), size, hidden, own)
    assert isinstance(volatility, Polynomial)
    return _of_polynomial(volatility, size, hidden, own) / _powers_of_scale(
        volatility, size, largest
    )


def levels(volatility: Volatility, variances: Floats, largest: float) -> Floats:
    """What makes E[g²] = 1 on steps where X has these variances."""
    if not isinstance(volatility, Polynomial):
        return np.ones_like(variances)
    return np.asarray(
        (volatility.smoothed(2, variances)[..., 0] / _square(volatility, largest)) ** -0.5
    )


def alive_at_zero(volatility: Volatility, variance: float) -> Volatility:
    """The hybrid scheme's first step has X = 0, where a polynomial with no constant would be 0 / 0.
    It is given one too small to matter at the next step, where X has this variance."""
    if not isinstance(volatility, Polynomial):
        return volatility
    largest = np.abs(volatility.coefficients).max()
    least = _LEAST_AT_ZERO * largest * _square(volatility, variance) ** 0.5
    if abs(constant := volatility.coefficients[0]) >= least:
        return volatility
    return Polynomial([np.copysign(least, constant), *volatility.coefficients[1:]])


def _square(polynomial: Polynomial, variance: float) -> float:
    return float(polynomial.smoothed(2, np.array(variance))[0])


def _powers_of_scale(polynomial: Polynomial, size: int, largest: float) -> Floats:
    """They keep the constants and the levels within the range of float32."""
    square = _square(polynomial, largest)
    return np.repeat([square**0.5, square], [2 * size - 1, 2 * size - 3])


def _of_mixture(etas: Floats, weights: Floats, size: int, hidden: Floats, own: Floats) -> Floats:
    """The mean of g is a quadrature. Its nodes are moved to where a lognormal with the middle η
    has its mass, and so it is exact for one lognormal."""
    etas, weights = (
        np.pad(etas, (0, size - len(etas)), "edge"),
        np.pad(weights, (0, size - len(etas))),
    )
    nodes, shares = (_NODES, _SHARES) if size > 1 else (np.zeros(1), np.ones(1))
    hidden, middle = hidden[:, None, None], (etas.max() + etas.min()) / 2
    rest = (etas - middle)[:, None]
    exponents = rest * np.sqrt(hidden) * nodes - hidden * (rest * etas[:, None] / 2 + middle**2 / 4)
    rows = np.empty((len(own), size, 4 + len(nodes)))
    rows[..., 0], rows[..., 1] = etas, -etas * etas / 2
    rows[..., 2], rows[..., 3] = np.log(np.maximum(weights, 1e-300)), np.outer(own, etas / 2)
    rows[..., 4:] = shares**2 * np.exp(exponents.clip(None, 5))
    return rows.reshape(len(own), -1)


def _of_polynomial(polynomial: Polynomial, size: int, hidden: Floats, own: Floats) -> Floats:
    count = len(polynomial.coefficients)
    mean, left = np.zeros((len(own), size)), np.zeros((len(own), 2 * size - 1))
    mean[:, :count], left[:, : 2 * count - 1] = (polynomial.smoothed(n, hidden) for n in (1, 2))
    slope = own[:, None] * mean[:, 1:] * np.arange(1, size)
    for each in mean, slope:
        for power, coefficient in enumerate(each.T):
            left[:, power : power + each.shape[1]] -= coefficient[:, None] * each
    return np.hstack([mean, slope, left[:, :-2]])
