"""Implied volatilities from prices. The symbols are those of black.py."""

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import exprel, ndtri

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import as_floats, first_index
from gpu_rbergomi.products import black
from gpu_rbergomi.products.european import Contracts, broadcast
from gpu_rbergomi.products.status import STATUS_DTYPE, Status

_MOST_ITERATIONS = 60
_TABLE_SIZE, _TABLE_END = 4096, 5.4  # in a fourth root, of more than any logarithm that is met

# Each band of fractions, by its lowest. NaN sorts last.
_BANDS = [
    (-np.inf, Status.BELOW_INTRINSIC),
    (0.0, Status.NO_TIME_VALUE),
    (sys.float_info.min, Status.OK),
    (0.5, Status.OK),
    (1 - 2 * sys.float_info.epsilon, Status.ABOVE_MAXIMUM),
    (np.nan, Status.UNRESOLVED),
]
_LOWER_HALF, _UPPER_HALF = 2, 3
_EDGES = np.array([lowest for lowest, _ in _BANDS[1:]])
_STATUSES = np.array([status.value for _, status in _BANDS], STATUS_DTYPE)


class ImpliedVol(NamedTuple):
    """Volatilities, and for each `"ok"` or the reason why it is NaN."""

    vol: Floats
    status: NDArray[np.str_]


def implied_vol(
    price: ArrayLike,
    *,
    maturity: ArrayLike,
    strike: ArrayLike | None = None,
    log_strike: ArrayLike | None = None,
    kind: ArrayLike = "otm",
    forward: ArrayLike = 1.0,
    discount: ArrayLike = 1.0,
) -> ImpliedVol:
    """The inverse of `black_price`. The other arguments are those of `price`.

    >>> vol, status = implied_vol([13.5891, 9.0], maturity=1, strike=90, forward=100, kind="call")
    >>> vol.round(4), status.tolist()
    (array([0.2, nan]), ['ok', 'below_intrinsic'])
    """
    contracts = Contracts.build(maturity, strike, log_strike, kind, forward, discount)
    given = as_floats("price", price)
    if np.isnan(given).any():
        raise InputError(f"price{first_index(np.isnan(given))} is NaN, but must be a number.")
    prices, maturities, k = broadcast(
        price=given, maturity=contracts.maturity, strike=contracts.log_strike
    )
    time_value = prices / contracts.discount - contracts.intrinsic
    # What is left of an in-the-money price may be nothing but its rounding.
    rounding = np.where(contracts.intrinsic > 0, 2 * np.spacing(contracts.intrinsic), 0.0)
    time_value = np.where(np.abs(time_value) <= rounding, 0.0, time_value)
    vol, status = invert((time_value / contracts.forward).ravel(), maturities.ravel(), k.ravel())
    return ImpliedVol(vol.reshape(k.shape), status.reshape(k.shape))


def invert(
    unit_price: Floats, maturity: Floats, log_strike: Floats, small: float = black.EXACTLY
) -> ImpliedVol:
    """The implied volatilities of unit prices, all in one-dimensional arrays."""
    fraction = unit_price / black.ceiling(log_strike)
    band = _EDGES.searchsorted(fraction, side="right")
    deviation = np.full(fraction.shape, np.nan)
    for solvable, solve in (
        (_LOWER_HALF, partial(_lower_half, small=small)),
        (_UPPER_HALF, _upper_half),
    ):
        chosen = (band == solvable).nonzero()[0]
        if len(chosen):
            deviation[chosen] = solve(fraction[chosen], np.abs(log_strike[chosen]))
    return ImpliedVol(deviation / np.sqrt(maturity), _STATUSES[band])


def _lower_half(fraction: Floats, k: Floats, small: float) -> Floats:
    """The start is Bachelier's deviation, with the leading factors from it to Black's. It is good
    to 1e-5 up to a deviation of about a quarter, and is never more than 4% too high."""
    log_fraction = np.log(fraction)
    scale = fraction + np.expm1(k)
    start = scale / exprel(k) * _bachelier(log_fraction - np.log(scale))
    start *= 1 + np.minimum(start * start, 1) / 24
    return _halley(partial(black.mills_difference, small=small), 1.0, log_fraction, k, start)


def _bachelier(log_share: Floats) -> Floats:
    """With a deviation of 1, a strike x away has the price p. This is 1 / (p + x) against
    ln(p / (p + x)), which no change of scale moves. It is read from a table."""
    place = np.sqrt(np.sqrt(np.abs(log_share))) * (_TABLE_SIZE / _TABLE_END)
    below = place.astype(np.intp)
    table = _bachelier_table()
    left = table[below]
    return np.asarray(left + (place - below) * (table[below + 1] - left))


@cache
def _bachelier_table() -> Floats:
    x = np.linspace(0, np.sqrt(42), 4 * _TABLE_SIZE) ** 2
    log_price = black.log_density(x) + np.log1p(-x * black.mills(x))
    scale = np.exp(log_price) + x
    places = np.abs(log_price - np.log(scale)) ** 0.25
    return np.interp(np.linspace(0, _TABLE_END, _TABLE_SIZE + 1), places, 1 / scale)


def _upper_half(fraction: Floats, k: Floats) -> Floats:
    """What the fraction lacks of 1 is less than 2 N(z), which gives an upper bound on s."""
    z = ndtri((1 - fraction) / 2)
    return _halley(black.mills_sum, -1.0, np.log1p(-fraction), k, np.sqrt(z * z + 2 * k) - z)


def _halley(
    ratio: Callable[[Floats, Floats], Floats],
    direction: float,
    log_target: Floats,
    k: Floats,
    s: Floats,
    tries: int = _MOST_ITERATIONS,
) -> Floats:
    """Solve ln(n(z) · ratio) = log_target for ln s. `direction` is the sign of its slope.

    The left side is concave, so from where it is too low Newton's steps would close in from one
    side. Each element stops by itself: none depends on its neighbours.
    """
    if not tries:
        raise ArithmeticError(f"no implied vol was found at log-strike {k[0]!r}")
    z = black.distance(k, s)
    value = ratio(z, s)
    slope = direction * s / value
    newton = (log_target - black.log_density(z) - np.log(value)) / slope
    bend = 1 + z * (z + s) - slope  # the second derivative over the first
    step = newton / np.minimum(np.maximum(1 + 0.5 * newton * bend, 0.5), 2.0)
    s = s * np.exp(step)
    rest = (~(np.abs(step) < 1e-5)).nonzero()[0]
    if len(rest):  # the error is about the step cubed
        s[rest] = _halley(ratio, direction, log_target[rest], k[rest], s[rest], tries - 1)
    return s
