"""The Greeks of exotics, smoothed as far as each can bear.

A difference over a wide bump is the Greek of a smoothed payoff. Where the payoff jumps, as at a
barrier, a narrow bump sees few paths and is all noise, while a wide one has a bias. So each Greek
is found on a ladder of bumps, and the rung with the least error is taken. That needs nothing of a
product but its payoff.
"""

from dataclasses import replace

import numpy as np

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.models.forward_variance import lowest_vol, shifted
from gpu_rbergomi.pricing.exotic.valuation import Valuation
from gpu_rbergomi.pricing.measures import BIAS, ESTIMATE, Measure

GREEKS = "delta", "gamma", "vega"

# The narrowest move of the spot is a share of its deviation on the first date, and the widest of
# that on the last. Those of the vol are shares of the lowest √ξ, and those of the dates shares of
# the first.
_NARROWEST, _WIDEST, _FEWEST_RUNGS, _MOST_RUNGS = 0.05, 0.8, 4, 8
_VOL_BUMPS = np.array([0.1, 0.2, 0.4])
_TIME_BUMPS = np.array([0.15, 0.3, 0.6])

_SURE = 3.0  # standard errors, for two rungs to differ


def sensitivities(valuation: Valuation) -> dict[str, Floats]:
    """Delta and gamma to the spot, and vega. Each has a row for each deal, and the last axis that
    `measures.py` describes."""
    model, spot = valuation.model, valuation.setting.market.spot
    widths = _spot_widths(valuation)
    moves = 1 + np.hstack([0 * widths[:, :1], -widths, widths])
    level, down, up = np.split(valuation.nearby(moves=moves)[0], [1, 1 + widths.shape[1]], axis=1)
    slopes = (up - down) / (2 * widths[..., None])
    bends = (up - 2 * level + down) / widths[..., None] ** 2

    shifts = _VOL_BUMPS * lowest_vol(model.xi)
    models = [replace(model, xi=shifted(model.xi, shift)) for shift in (*-shifts, *shifts)]
    return {
        "delta": best_rung(slopes) / spot,
        "gamma": best_rung(bends) / spot**2,
        "vega": _slope(valuation.nearby(models), shifts),
    }


def theta(valuation: Valuation) -> Floats:
    """For a year, as every date draws nearer under the same spot, rates and model."""
    years = _TIME_BUMPS * valuation.setting.schedule.dates[0]
    return _slope(np.vstack([valuation.nearby(years=each) for each in (*years, *-years)]), years)


def _slope(prices: Floats, widths: Floats) -> Floats:
    """The first axis has each move down, and then each move up."""
    down, up = np.split(prices[:, :, 0].swapaxes(0, 1), 2, axis=1)
    return best_rung((up - down) / (2 * widths[:, None]))


def _spot_widths(valuation: Valuation) -> Floats:
    """For each deal, a ladder that doubles up to its widest. They have few bits, so that float32
    moves the spot by just these shares."""
    ends = np.array([(d.product.dates[0], d.product.dates[-1]) for d in valuation.deals])
    first, last = np.minimum(np.sqrt(valuation.model.curve.variance_swap(ends) * ends), 0.5).T
    rungs = 1 + np.log2(_WIDEST * last / (_NARROWEST * first)).max().round()
    fractions, exponents = np.frexp(np.maximum(_WIDEST * last, 2**-10))
    widest = np.ldexp(np.round(8 * fractions) / 8, exponents)
    return np.outer(widest, 0.5 ** np.arange(np.clip(rungs, _FEWEST_RUNGS, _MOST_RUNGS))[::-1])


def best_rung(differences: Floats) -> Floats:
    """From central differences of shape (deals, widths that double, the last axis).

    Each two neighbours cancel their error of second order. What is left of a rung's bias is judged
    from the next wider one, and from how far it surely lies from any narrower one (Lepski's rule).
    """
    rungs = (4 * differences[:, :-1] - differences[:, 1:]) / 3
    gaps = Measure.of(rungs[:, :, None] - rungs[:, None])
    from_narrower = np.tril(np.abs(gaps.value) - _SURE * gaps.stderr).max(axis=2).clip(0)
    # It should fall 16 times with each rung, and is taken to fall only 5 times.
    steps = np.abs(np.diff(rungs[..., ESTIMATE], axis=1)) / 4
    smoothing = np.maximum(from_narrower, np.hstack([steps, 5 * steps[:, -1:]]))
    best = (Z_95 * Measure.of(rungs).stderr + smoothing).argmin(axis=1)
    deals = np.arange(len(rungs))
    found = rungs[deals, best]
    found[:, BIAS] += np.copysign(smoothing[deals, best], found[:, BIAS])
    return np.asarray(found)
