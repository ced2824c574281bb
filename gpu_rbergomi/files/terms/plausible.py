"""Checks that maturities, rates, discounts and forwards are such as a market has."""

import numpy as np

from gpu_rbergomi.arrays import Flags, Floats


def look_like_days(years: Floats) -> bool:
    longest = years.max(initial=0)
    return bool(longest > 30 or (longest > 5 and (years == years.round()).all()))


def look_like_percentages(rates: Floats) -> Flags:
    """0.75 is more often 0.75% than 75%."""
    return (rates >= 0.15) | (rates < -0.03)


def is_absurd_discount(discount: Floats, maturity: Floats) -> Flags:
    """Outside rates of −5% to 40%, give or take the noise of a quote."""
    paid = -np.log(discount)
    return (paid < -0.02 - 0.05 * maturity) | (paid > 0.02 + 0.4 * maturity)


def is_absurd_carry(forward: Floats, spot: Floats, maturity: Floats) -> Flags:
    """Beyond 35% a year, give or take a spot that was noted at another hour."""
    return np.abs(np.log(forward / spot)) > 0.03 + 0.35 * maturity


def disagree(one: Floats, other: Floats | float, maturity: Floats) -> Flags:
    """Of two ways to the same forward, or to the same discount."""
    return np.abs(np.log(one / other)) > 0.005 * (1 + maturity)
