"""Checks that rates, discounts and forwards are such as a market has."""

import numpy as np

from gpu_rbergomi.arrays import Flags, Floats


def look_like_percentages(rates: Floats) -> Flags:
    """0.75 is more often 0.75% than 75%."""
    return (rates >= 0.2) | (rates < -0.03)


def is_absurd_discount(discount: Floats, maturity: Floats) -> Flags:
    """Outside rates of −5% to 40%, give or take the noise of a quote."""
    paid = -np.log(discount)
    return (paid < -0.02 - 0.05 * maturity) | (paid > 0.02 + 0.4 * maturity)


def is_absurd_carry(forward: Floats, spot: Floats, maturity: Floats) -> Flags:
    """Beyond 35% a year, give or take a spot that was noted at another hour."""
    return np.abs(np.log(forward / spot)) > 0.03 + 0.35 * maturity
