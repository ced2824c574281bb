"""An upper bound on a Bermudan, by Rogers's and Haugh and Kogan's duality.

For any martingale M that starts at 0, the price is at most E[max (discounted payoff − M)], over the
dates for exercise. M is here the gains of a hedge in the share and in W¹, which is rebalanced on
finer dates. It is fitted backwards, as by Schoenmakers, Zhang and Huang, on paths of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gpu_rbergomi.common.arrays import Array, Floats, Integers
from gpu_rbergomi.estimators.exercise import State, least_squares
from gpu_rbergomi.products.exotics import Bermudan
from gpu_rbergomi.products.paths import Seen
from gpu_rbergomi.schemes.dated import cell_counts

_HEDGES = 192


def hedging_dates(dates: Floats) -> tuple[Floats, Integers]:
    """About `_HEDGES` dates, and the places of the given ones among them."""
    spans, counts = np.diff(dates, prepend=0), cell_counts(dates, _HEDGES)
    pieces = zip(dates - spans, dates, counts.tolist(), strict=True)
    finer = [np.linspace(start, end, count + 1)[1:] for start, end, count in pieces]
    return np.concatenate(finer), counts.cumsum() - 1


@dataclass(frozen=True, eq=False)
class Hedge:
    """It starts on the first of the finer dates, as there is no state before that."""

    product: Bermudan
    coefficients: Floats
    """Of shape (gains, dates for exercise)."""

    @classmethod
    def fit(cls, product: Bermudan, seen: Seen) -> Self:
        """`seen` is in NumPy, on the finer dates. What is known at the start of a period goes into
        its regression too, which leaves the hedge to explain the rest."""
        times, places = hedging_dates(np.array(product.dates))
        paid, columns = product.value(seen)[:, places], []
        worth = paid[:, -1].astype(np.float64)
        for period in reversed(range(len(places))):
            dates = slice(places[period - 1] if period else 0, places[period])
            gains = np.array([each.sum(axis=1) for each in _gains(product, seen, dates, times)])
            state = State(product, seen, slice(dates.start, dates.start + 1), times)
            known = [(state.unit * each)[:, 0] for each in _levels(state)]
            columns.append(
                least_squares(np.vstack([gains, known], dtype=float), worth)[: len(gains)]
            )
            worth -= columns[-1] @ gains
            worth = np.maximum(worth, paid[:, period - 1]) if period else worth
        return cls(product, np.array(columns[::-1]).T)

    @cached_property
    def _dates(self) -> tuple[Floats, Integers]:
        return hedging_dates(np.array(self.product.dates))

    def __call__(self, seen: Seen) -> Array:
        """The most that each path pays, less the hedge's gains until then."""
        times, places = self._dates
        periods = np.diff(places, prepend=0)
        coefficients = seen.by_date(self.coefficients.repeat(periods, axis=1))
        terms = zip(coefficients, _gains(self.product, seen, slice(-1), times), strict=True)
        gains: Array = sum(coefficient * term for coefficient, term in terms)
        paid = self.product.value(seen)
        worth = paid[:, -1]
        for period, end in reversed(list(enumerate(places.tolist()))):
            start = end - int(periods[period])
            worth = worth - gains[:, start:end].sum(axis=1)
            worth = seen.xp.maximum(worth, paid[:, start]) if period else worth
        return worth


def _shapes(state: State) -> Iterator[tuple[Array, Array]]:
    """Rough forms of an option's delta and of its vega, at several distances from the money."""
    depth, near, far, xp = state.depth, state.near, state.far, state.xp
    for shift, deviation in (0, far), (0, near), (far, near + far / 2), (far, far):
        distance, squared = depth - shift, deviation * deviation
        inverse = 1 / xp.sqrt(distance * distance + squared)
        yield distance * inverse, deviation * squared * inverse * inverse


def _levels(state: State) -> Iterator[Array]:
    yield from (1 + 0 * state.depth, state.depth, state.near, state.far)
    for delta, vega in _shapes(state):
        yield from (delta, delta * state.depth, vega)


def _gains(product: Bermudan, seen: Seen, dates: slice, times: Floats) -> Iterator[Array]:
    """Of each position that the hedge is made of, from each of these dates to the next."""
    start, stop, _ = dates.indices(len(times))
    state, later = State(product, seen, dates, times), slice(start + 1, stop + 1)
    on_share = seen.gains(dates)
    # A claim on the variance to come moves the more with W¹, the sooner it ends.
    pace = seen.by_date((times[-1] - times[dates]) ** -0.5)
    on_variance = state.unit * pace * seen.increments[:, later]
    yield on_share
    for delta, vega in _shapes(state):
        yield from (delta * on_share, vega / state.far * on_share, vega * on_variance)
