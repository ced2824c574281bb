"""A volatility map as the constants of a `Shape`.

A cell's X is its Y, which the grid's normals show, plus a normal part that they hide. The shape
gives the mean of g over that part, the slope of that mean, and the mean of g².
"""

import numpy as np

from gpu_rbergomi.backends.types import MIXTURE, POLYNOMIAL, SHAPE_SIZES
from gpu_rbergomi.common.arrays import Floats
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


def constants(volatility: Volatility, hidden: Floats, own: Floats, largest: Floats) -> Floats:
    """In a new last axis, for cells that have this hidden variance and this weight on their own
    normal. `largest` is a column of about the most that Var X reaches."""
    size = form_of(volatility)[1]
    if isinstance(volatility, Exponential):
        found = _of_mixture(*volatility.terms(), size, hidden.ravel(), own.ravel())
        return found.reshape(*own.shape, -1)
    assert isinstance(volatility, Polynomial)
    # These keep the constants and the levels within the range of float32.
    square = volatility.smoothed(2, largest)[..., :1]
    scales = np.concatenate([np.sqrt(square), square], axis=-1)
    scales = scales.repeat([2 * size - 1, 2 * size - 3], axis=-1)
    return np.asarray(_of_polynomial(volatility, size, hidden, own) / scales)


def levels(volatility: Volatility, variances: Floats, largest: Floats) -> Floats:
    """What makes E[g²] = 1 on steps where X has these variances."""
    if not isinstance(volatility, Polynomial):
        return np.ones_like(variances)
    at_end, by_step = (volatility.smoothed(2, each)[..., 0] for each in (largest, variances))
    return np.asarray(np.sqrt(at_end / by_step))


def may_die_at_zero(volatility: Volatility) -> bool:
    return isinstance(volatility, Polynomial)


def alive_at_zero(volatility: Volatility, variance: float) -> Volatility:
    """The hybrid scheme's first step has X = 0, where a polynomial with no constant would be 0 / 0.
    It is given one too small to matter at the next step, where X has this variance."""
    assert isinstance(volatility, Polynomial)
    largest = np.abs(volatility.coefficients).max()
    least = _LEAST_AT_ZERO * largest * volatility.smoothed(2, np.array(variance))[0] ** 0.5
    if abs(constant := volatility.coefficients[0]) >= least:
        return volatility
    return Polynomial([np.copysign(least, constant), *volatility.coefficients[1:]])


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
    mean, left = np.zeros((*own.shape, size)), np.zeros((*own.shape, 2 * size - 1))
    mean[..., :count] = polynomial.smoothed(1, hidden)
    left[..., : 2 * count - 1] = polynomial.smoothed(2, hidden)
    slope = own[..., None] * mean[..., 1:] * np.arange(1, size)
    for each in mean, slope:
        for power in range(terms := each.shape[-1]):
            left[..., power : power + terms] -= each[..., power, None] * each
    return np.concatenate([mean, slope, left[..., :-2]], axis=-1)
