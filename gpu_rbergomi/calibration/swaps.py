"""Variance swap rates from smiles, and a positive forward variance curve from those."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from gpu_rbergomi.common.arrays import Flags, Floats, changes, distinct_rows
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
    deviation = quotes.mid * np.sqrt(quotes.maturity)
    delta = ndtr(quotes.log_strike / deviation + deviation / 2).round(12)
    # Noisy quotes can put Δ out of order, so it is sorted again.
    places, _ = distinct_rows(np.column_stack([quotes.maturity, delta]))
    maturity = quotes.maturity[places]
    delta = delta[places]
    variance = quotes.mid[places] ** 2
    is_first = changes(maturity)
    (first,) = is_first.nonzero()
    last = np.append(first[1:], len(delta))[: len(first)] - 1
    between = np.bincount(
        is_first.cumsum() - 1, _pchip_areas(delta, variance, is_first), len(first)
    )
    rate = delta[first] * variance[first] + between + (1 - delta[last]) * variance[last]
    lacks_wing = np.maximum(delta[first], 1 - delta[last]) > _WING
    return Swaps(maturity[first], rate, maturity[first][lacks_wing])


@np.errstate(divide="ignore", invalid="ignore")
def _pchip_areas(x: Floats, y: Floats, is_first: Flags) -> Floats:
    """Under SciPy's `PchipInterpolator`, up to each point from the one before, for many curves that
    lie end to end. SciPy takes one at a time, which would be a tenth of a fit's time."""
    width = np.where(is_first, np.nan, np.diff(x, prepend=0))
    secant = np.diff(y, prepend=0) / width

    def moved(values: Floats, by: int) -> Floats:
        return np.pad(values, 2, constant_values=np.nan)[2 + by :][: len(values)]

    def end_slope(way: int) -> Floats:
        """At the end of each interval that faces that way."""
        (w, s), (back_w, back_s) = ((moved(width, by), moved(secant, by)) for by in (way, -way))
        mean = 3 * (width + w) / ((2 * w + width) / secant + (w + 2 * width) / s)
        inner = np.where(secant * s > 0, mean, 0)
        outer = ((2 * width + back_w) * secant - width * back_s) / (width + back_w)
        outer = np.where(outer * secant > 0, outer, 0)
        turns = (np.sign(secant) != np.sign(back_s)) & (np.abs(outer) > 3 * np.abs(secant))
        outer = np.where(np.isnan(back_w), secant, np.where(turns, 3 * secant, outer))
        return np.where(np.isnan(w), outer, inner)

    areas = width * (y + moved(y, -1)) / 2 + width * width * (end_slope(-1) - end_slope(1)) / 12
    return np.where(is_first, 0, areas)


def positive_curve(
    maturity: Floats, rate: Floats, weights: Floats | float = 1.0
) -> ForwardVariance:
    """The curve nearest to these swap rates, in relative terms, that stays above a floor.

    Rates that allow one are matched exactly. Others hold a calendar arbitrage, or nearly.
    """
    from scipy.optimize import isotonic_regression

    floor = _FLOOR * rate.min()
    total = maturity * rate
    excess = isotonic_regression(total - floor * maturity, weights=weights / total**2).x
    values = floor + np.diff(excess, prepend=0.0) / np.diff(maturity, prepend=0.0)
    return ForwardVariance(maturity, values)
