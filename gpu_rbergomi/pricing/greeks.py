"""The derivatives of any `Valuation`: which moves to make, and what to make of the prices.

Each is the slope of the parabola through today's price and two moved ones. Those lie on either side
of today if there is room, and else both on one side.

A difference over a wide step is the Greek of a smoothed payoff. Where the payoff jumps, as at a
barrier, a narrow step sees few paths and is all noise, while a wide one has a bias. So a product
may offer several steps, and the one with the least error is taken.
"""

from collections.abc import Sequence

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.common.rules import SAME_DATE
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.bumps import FIRST_GUESSES, parameter_steps
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.moves import Move, Valuation

# Of the mean √ξ. A segment below this is too low to set the step, or to move down.
_LOW_SEGMENT = 0.1
# A date may move as far as ξ stays within the first share of what it is there. It may always move
# by the second share of the last date, as a shorter move would be lost in float32.
_SAME_LEVEL, _LEAST_TIME = 0.005, 2.5e-4
_SURE = 3.0  # standard errors, for two steps to differ
# In standard errors. The spot's widest move is most of a deviation, so it is apt to have a bias,
# and to be chosen just when noise hides that.
_MASKED_BIAS = 0.5


def find_greeks(valuation: Valuation, *names: str) -> dict[str, Estimate]:
    """Delta and gamma to the spot, and any of `vega`, `theta`, `rolled_theta`, and `d_` before a
    parameter. The last is NaN for a model that lacks it."""
    differences = Differences(valuation, *["delta"] if valuation.has_spot else [], *names)
    prices = valuation.reprice([Move(), *differences.moves])
    zeros = {name: Estimate.zeros(len(valuation.maturity)) for name in ("delta", "gamma")}
    return zeros | differences.greeks(prices[0], prices[1:])


class Differences:
    """The moves that make some Greeks, apart from their pricing, so that others can share that."""

    def __init__(self, valuation: Valuation, *names: str) -> None:
        self._valuation = valuation
        self.steps = {name: _steps(valuation, name) for name in names}
        self.moves = [
            _move(name, step)
            for name, sides in self.steps.items()
            for side in sides
            for step in side
        ]

    def greeks(self, today: Estimate, prices: Estimate) -> dict[str, Estimate]:
        """From the price after each move. Gamma comes with delta."""
        greeks = {}
        start = 0
        spot, cash = (self._valuation.spot, self._valuation.cash)
        for name, sides in self.steps.items():
            of_difference = prices.parts[start : start + len(sides) * sides.shape[1]]
            start += len(of_difference)
            moved = Estimate(of_difference.reshape(*sides.shape[:2], *of_difference.shape[1:]))
            if name != "delta":
                greeks[name] = _best(parabola(sides, moved - today)[0])
                continue
            # A value over the spot is a function of the log-strike, and is constant for a share.
            level = (today - cash) / spot
            slope, bend = parabola(sides, (moved - cash) / (spot * np.exp(sides)) - level)
            greeks["delta"] = _best(slope + level, _MASKED_BIAS)
            greeks["gamma"] = _best(slope + bend, _MASKED_BIAS) / spot
        return greeks


def vega_by_segment(
    valuation: Valuation, vega: Estimate, edges: Floats, weight: Floats
) -> Estimate:
    """In total, for the parts of the curve between these times. `vega` is that of each row. Each is
    the vega up to its end less that up to its start, so that they add up to the whole."""
    up_to = Estimate(np.repeat(vega.parts[None], len(edges) + 1, axis=0))
    is_inside = edges[:, None] < valuation.maturity - SAME_DATE
    if is_inside.any():
        steps, is_low = _vol_steps(valuation, valuation.segment_steps)
        steps = np.where(is_low & (steps < 0), -2 * steps, steps)
        inner = np.flatnonzero(is_inside.any(axis=1))
        needed = edges[inner, None] < valuation.dates[:, -1] - SAME_DATE
        moves = [
            Move(vol=step * rows, until=edge)
            for step in steps
            for edge, rows in zip(edges[inner].tolist(), needed, strict=True)
        ]
        prices = valuation.roughly().reprice([Move(), *moves])
        moved = Estimate(prices.parts[1:].reshape(len(steps), len(inner), *vega.parts.shape))
        slopes = parabola(steps[:, None], moved - prices[0])[0]
        up_to.parts[:-1][is_inside] = slopes.parts[is_inside[inner]]
    return Estimate(np.diff(np.tensordot(up_to.parts, weight, (1, 0)), axis=0, prepend=0))


def parameter_greeks(models: Sequence[Model]) -> list[str]:
    names = dict.fromkeys(name for model in models for name in model.parameters())
    return [
        f"d_{name}" for name in dict.fromkeys([*(n for n in FIRST_GUESSES if n in names), *names])
    ]


@np.errstate(divide="ignore", invalid="ignore")
def parabola(steps: Floats, changes: Estimate) -> tuple[Estimate, Estimate]:
    """Its slope and its bend at 0. The first axis has two steps, or one for a straight line."""
    first, second = changes[0] / steps[0], changes[-1] / steps[-1]
    half_bend = (second - first) / (steps[-1] - steps[0] if len(steps) > 1 else 1)
    return first - half_bend * steps[0], half_bend * 2


def _move(greek: str, amount: Floats) -> Move:
    if greek.startswith("d_"):
        return Move(parameter=greek[2:], by=amount)
    if greek.endswith("theta"):
        return Move(years=amount, rolls=greek != "theta")
    return Move(amount) if greek == "delta" else Move(vol=amount)


def _steps(valuation: Valuation, greek: str) -> Floats:
    """Of shape (sides, sizes of step, rows)."""
    if greek == "delta":
        return np.array(valuation.spot_steps())
    if greek == "vega":
        steps, is_low = _vol_steps(valuation, valuation.vol_steps)
        return np.array([np.where(is_low, 2 * steps, -steps), steps])
    if greek.endswith("theta"):
        return _time_steps(valuation, rolls=greek != "theta")
    return parameter_steps(valuation, greek[2:])[:, None]


def _vol_steps(valuation: Valuation, shares: Floats) -> tuple[Floats, Flags]:
    """Of shape (shares, rows); and which rows' curves have a segment that is too low to move
    down."""
    models = valuation.models
    places = valuation.row_model
    last = valuation.dates[:, -1:]
    mean = models.averages(places, last * [0, 1], of_root=True)[:, 0]
    lowest = np.sqrt(models.of_xi(lambda curve: curve.values.min()))[places]
    is_low = lowest < _LOW_SEGMENT * mean
    # A power of two, so that most maturities share their moved curves.
    return np.outer(shares, np.where(is_low, 2 ** np.floor(np.log2(mean)), lowest)), is_low


def _time_steps(valuation: Valuation, rolls: bool) -> Floats:
    """A price has a kink wherever a date meets a jump of the curve, so no step crosses one. On a
    jump the slope is that of the time before it, as the dates draw nearer. If the curve rolls with
    them, the only kink is where its first jump reaches today."""
    shares = valuation.time_steps[:, None] / valuation.time_steps[-1]
    dates = valuation.dates
    widest = valuation.time_steps[-1] * dates[:, 0]
    least = np.minimum(_LEAST_TIME * dates[:, -1], widest)
    if rolls:  # by a power of two, so that most maturities share their rolled curves
        widest = 2 ** np.floor(np.log2(widest))
        least, dates = np.minimum(least, widest), least[:, None]
    sooner = np.maximum(_room(valuation, dates, widest, least, 1 if rolls else -1), least)
    if len(shares) == 1:  # which is small enough for a straight line
        return np.array([shares * sooner])
    both_ways = np.minimum(sooner, _room(valuation, dates, widest, least, 1))
    is_central = both_ways > sooner / 8
    return np.where(
        is_central,
        [shares * both_ways, -shares * both_ways],
        [shares * sooner / 2, shares * sooner],
    )


def _room(valuation: Valuation, dates: Floats, widest: Floats, least: Floats, way: int) -> Floats:
    """How far the dates can move that way, by halves of the widest step. It may be 0."""
    places = valuation.row_model.repeat(dates.shape[1])

    def level(years: Floats) -> Floats:
        edges = np.sort(np.stack([dates, dates + years[:, None]], axis=-1)).reshape(-1, 2)
        return valuation.models.averages(places, edges).reshape(dates.shape)

    here = level(-least)
    room = np.zeros(len(dates))
    is_free = np.ones(len(dates), bool)
    for halvings in range(int(np.log2(widest / least).max(initial=0)) + 1, -1, -1):
        gaps = np.abs(level(way * widest / 2**halvings) / here - 1)
        is_free &= (widest / 2**halvings < least) | (
            np.maximum(gaps[:, -1], gaps.mean(axis=1)) <= _SAME_LEVEL
        )
        room = np.where(is_free & (widest / 2**halvings >= least), widest / 2**halvings, room)
    return room


def _best(differences: Estimate, hidden: float = 0) -> Estimate:
    """From those of shape (steps that double, rows).

    Each two neighbours cancel their error of second order. What is left of the bias is judged from
    the next wider pair, and from how far it surely lies from any narrower one (Lepski's rule). The
    widest has only the next narrower to go by, and `hidden` standard errors are added to their gap.
    """
    if len(differences.parts) == 1:
        return differences[0]
    pairs = (differences[:-1] * 4 - differences[1:]) / 3
    gaps = pairs[:, None] - pairs[None]
    sure_gaps = np.moveaxis(np.abs(gaps.value) - _SURE * gaps.stderr, 2, 0)
    from_narrower = np.tril(sure_gaps).max(axis=2).clip(0).T
    # It should fall 8 or 16 times with each halving, and is taken to fall only 5 times.
    changes = np.abs(np.diff(pairs.value, axis=0)) / 4
    of_widest = 5 * changes[-1] + hidden * gaps[-1, -2].stderr
    smoothing = np.maximum(from_narrower, np.vstack([changes, of_widest]))
    best = (Z_95 * pairs.stderr + smoothing).argmin(axis=0), np.arange(smoothing.shape[1])
    return pairs[best].with_bias(smoothing[best])
