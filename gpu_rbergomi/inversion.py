"""Implied volatilities from prices. The symbols are those of black.py."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from cpu_fallback.inputs import Floats
from gpu_rbergomi import black
from gpu_rbergomi.contracts import Contracts, broadcast
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.rules import as_floats, first_index
from gpu_rbergomi.status import STATUS_DTYPE, Status

_MAX_ITERATIONS = 60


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
    contracts = Contracts.build(
        maturity=maturity,
        strike=strike,
        log_strike=log_strike,
        kind=kind,
        forward=forward,
        discount=discount,
    )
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


def invert(unit_price: Floats, maturity: Floats, log_strike: Floats) -> ImpliedVol:
    """The implied volatilities of unit prices, all in one-dimensional arrays."""
    fraction = unit_price / black.ceiling(log_strike)
    status = np.full(fraction.shape, Status.OK.value, STATUS_DTYPE)
    status[fraction < np.finfo(float).tiny] = Status.NO_TIME_VALUE.value
    status[fraction < 0] = Status.BELOW_INTRINSIC.value
    status[fraction >= 1 - 2 * np.finfo(float).eps] = Status.ABOVE_MAXIMUM.value
    deviation = np.full(fraction.shape, np.nan)
    solvable = status == Status.OK.value
    for part, solve in (fraction <= 0.5, _from_below), (fraction > 0.5, _from_above):
        if (chosen := part & solvable).any():
            deviation[chosen] = solve(fraction[chosen], np.abs(log_strike[chosen]))
    return ImpliedVol(deviation / np.sqrt(maturity), status)


def _from_below(fraction: Floats, k: Floats) -> Floats:
    # The fraction is less than N(−z), and less than s n(0): each gives a lower bound on s.
    start = np.maximum(_deviation_at(-ndtri(fraction), k), np.sqrt(2 * np.pi) * fraction)
    return _halley(black.mills_difference, 1.0, np.log(fraction), k, start)


def _from_above(fraction: Floats, k: Floats) -> Floats:
    # What the fraction lacks of 1 is less than 2 N(z), which gives an upper bound on s.
    start = _deviation_at(ndtri((1 - fraction) / 2), k)
    return _halley(black.mills_sum, -1.0, np.log1p(-fraction), k, start)


def _deviation_at(z: Floats, k: Floats) -> Floats:
    """The s at which k / s − s / 2 = z."""
    total: Floats = np.sqrt(z * z + 2 * k) + np.abs(z)
    np.divide(2 * k, total, out=total, where=z > 0)
    return total


def _halley(
    ratio: Callable[[Floats, Floats], Floats],
    direction: float,
    log_target: Floats,
    k: Floats,
    deviation: Floats,
) -> Floats:
    """Solve ln(n(z) · ratio) = log_target for ln s. `direction` is the sign of its slope.

    The left side is concave and the start lies where it is too low, so Newton's steps would
    close in from one side. Each element stops by itself: none depends on its neighbours.
    """
    active = np.arange(len(deviation))
    for _ in range(_MAX_ITERATIONS):
        s = deviation[active]
        z = black.distance(k[active], s)
        value = ratio(z, s)
        slope = direction * s / value
        newton = (log_target[active] - black.log_density(z) - np.log(value)) / slope
        bend = 1 + z * (z + s) - slope  # the second derivative over the first
        step = newton / np.clip(1 + newton * bend / 2, 0.5, 2.0)
        deviation[active] = s * np.exp(step)
        active = active[~(np.abs(step) < 1e-6)]  # the error left is about the step cubed
        if not len(active):
            return deviation
    raise ArithmeticError(f"no implied vol was found at log-strike {k[active[0]]!r}")
