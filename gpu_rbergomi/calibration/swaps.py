"""Variance swap rates from smiles, and a positive forward variance curve from those."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.models.forward_variance import ForwardVariance

# A smile that leaves more than this much of Δ uncovered at an end has a wing missing.
_WING = 0.05

# Forward variance is kept above this share of the lowest swap rate.
_FLOOR = 0.1


class Swaps(NamedTuple):
    maturity: Floats
    rate: Floats
    """Annualised variance."""
    lacks_wing: Floats
    """The maturities at which flat extrapolation stands in for a wing."""


def variance_swaps(quotes: Quotes) -> Swaps:
    """The paper's integral: a swap's rate is ∫ σ(Δ)² dΔ over [0, 1], with Δ = N(−d₋).

    σ² is interpolated by a monotone cubic, and is flat beyond the last quotes.
    """
    from scipy.interpolate import PchipInterpolator  # slow to import, and pricing needs none

    maturities, rates, lacking = [], [], []
    for maturity, where in quotes.expiries():
        deviation = quotes.mid[where] * np.sqrt(maturity)
        # Noisy quotes can put Δ out of order, so it is sorted again.
        delta, places = np.unique(
            ndtr(quotes.log_strike[where] / deviation + deviation / 2).round(12), return_index=True
        )
        variance = quotes.mid[where][places] ** 2
        rate = delta[0] * variance[0] + (1 - delta[-1]) * variance[-1]
        if len(delta) > 1:
            rate += PchipInterpolator(delta, variance).integrate(delta[0], delta[-1])
        maturities.append(maturity)
        rates.append(rate)
        if max(delta[0], 1 - delta[-1]) > _WING:
            lacking.append(maturity)
    return Swaps(np.array(maturities), np.array(rates), np.array(lacking))


def positive_curve(
    maturity: Floats, rate: Floats, weights: Floats | float = 1.0
) -> ForwardVariance:
    """The curve nearest to these swap rates, in relative terms, that stays above a floor.

    Rates that allow one are matched exactly. Others hold a calendar arbitrage, or nearly.
    """
    from scipy.optimize import isotonic_regression

    floor, total = _FLOOR * rate.min(), maturity * rate
    excess = isotonic_regression(total - floor * maturity, weights=weights / total**2).x
    values = floor + np.diff(excess, prepend=0.0) / np.diff(maturity, prepend=0.0)
    return ForwardVariance(maturity, values)
