"""A Bermudan's two bounds: a rule for exercise by Longstaff and Schwartz's regression, and a hedge
by Rogers's and Haugh and Kogan's duality.

The rule is fitted on paths of its own. On fresh ones it gives a lower bound.

For any martingale M that starts at 0, the price is at most E[max (discounted payoff − M)], over the
dates for exercise. M is here the gains of a hedge in the share and in W¹, which is rebalanced on
finer dates. It is fitted backwards, as by Schoenmakers, Zhang and Huang, on paths of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from gpu_rbergomi.backends.protocol import Backend
from gpu_rbergomi.common.arrays import Array, Floats, Integers, slices, to_host
from gpu_rbergomi.products.exotics import Bermudan
from gpu_rbergomi.products.paths import ObservedPaths
from gpu_rbergomi.schemes.dated import cell_counts

_FEWEST_PATHS = 200  # in the money on a date, for a regression to be believed
_RIDGE = 1e-9
_TERMS, _HEDGING_TERMS = 14, 5  # of the basis, whose first ones also make the hedge
_HEDGES = 192


@dataclass(frozen=True, eq=False)
class ExerciseRule:
    """Exercise when the regression says that waiting would gain nothing.

    Until then the option is hedged with the share. That adds nothing to the mean, and takes most
    of the noise out of the regression and out of the price.
    """

    product: Bermudan
    waiting: Floats
    hedging: Floats
    """The coefficients of the basis, in a column for each date but the last."""

    @classmethod
    def fit(cls, product: Bermudan, observed: ObservedPaths, backend: Backend) -> Self:
        """The paths stay on the back end, and only each regression's sums come home."""
        paid, dates, xp = product.value(observed), len(product.dates) - 1, observed.xp
        worth = paid[:, -1].astype(np.float64)
        waiting, hedging = np.zeros((_TERMS, dates)), np.zeros((_HEDGING_TERMS, dates))
        for date, rows, unit, may_exercise in _regressors(product, observed, backend.tile_size):
            xp.divide(worth, unit, out=rows[-1])
            hedging[:, date] = _least_squares(_products(rows, backend))[:_HEDGING_TERMS]
            worth -= _weighted(hedging[:, date], rows[:_HEDGING_TERMS], backend) * unit

            xp.divide(worth - paid[:, date], unit, out=rows[-1])
            rows = rows[_HEDGING_TERMS:]
            rows *= may_exercise
            if (products := _products(rows, backend))[0, 0] >= _FEWEST_PATHS:
                waiting[:, date] = _least_squares(products)
                stops = _weighted(waiting[:, date], rows[:-1], backend) < 0
                worth = xp.where(stops, paid[:, date], worth)
        return cls(product, waiting, hedging)

    def __call__(self, observed: ObservedPaths) -> Array:
        """What each path pays, discounted, less the hedge's gains."""
        paid, early = self.product.value(observed), slice(-1)
        if not self.waiting.any():  # it is a European option
            return paid[:, -1]
        waiting, hedging = observed.by_date(self.waiting), observed.by_date(self.hedging)
        gain: Array = 0
        shares: Array = 0
        for place, term in enumerate(_basis(State(self.product, observed, early))):
            gain += waiting[place] * term
            if place < _HEDGING_TERMS:
                shares += hedging[place] * term
        stops = _may_exercise(self.product, observed, early) & (gain < 0)
        # Each date is known by how many come after it, so the first stop is the largest.
        to_come = observed.by_date(np.arange(len(self.product.dates), dtype=float)[::-1])
        at_stop = (stops * to_come[:-1]).max(axis=1, keepdims=True)
        paid *= to_come == at_stop
        paid[:, :-1] -= shares * observed.gains(early) * (to_come[:-1] > at_stop)
        return paid.sum(axis=1)


def _regressors(
    product: Bermudan, observed: ObservedPaths, room: int
) -> Iterator[tuple[int, Array, Array, Array]]:
    """Each date but the last, backwards; its rows of the hedges' gains and of the basis, with one
    to spare; their unit; and 1 where it may be exercised. They are made several dates at a time."""
    xp, paths, size = observed.xp, len(observed.spots), _HEDGING_TERMS + _TERMS + 1
    for some in reversed(list(slices(len(product.dates) - 1, room // (size * paths)))):
        state = State(product, observed, some)
        rows = xp.empty((size, some.stop - some.start, paths))
        for place, term in enumerate(_basis(state), start=_HEDGING_TERMS):
            rows[place] = term.T
        unit = state.unit.T.astype(float)
        may = _may_exercise(product, observed, some).T.astype(float)
        terms = rows[_HEDGING_TERMS : 2 * _HEDGING_TERMS]
        xp.multiply(terms, observed.gains(some).T / unit, out=rows[:_HEDGING_TERMS])
        for place in reversed(range(len(unit))):
            yield some.start + place, rows[:, place], unit[place], may[place]


def _may_exercise(product: Bermudan, observed: ObservedPaths, dates: slice) -> Array:
    """Whether it is in the money, and pays more now than it would on the next date's forward. So a
    call on a share that pays no dividend is never exercised early."""
    side, spots = 1 if product.kind == "call" else -1, observed.spots[:, dates]
    on_spot, on_strike = (
        observed.by_date(
            side * np.round(1 - worth[1:] / worth[:-1], 12)[slice(*dates.indices(len(worth)))]
        )
        for worth in (observed.forwards * observed.discounts, observed.discounts)
    )
    is_in_the_money = spots > product.strike if side > 0 else spots < product.strike
    return is_in_the_money & (on_spot * spots > on_strike * product.strike)


class State:
    """What is known on some of a product's dates, which must not take in the last.

    A call on the share is a put on cash, so each is measured in what exercise delivers.
    """

    def __init__(
        self, product: Bermudan, observed: ObservedPaths, dates: slice, times: Floats | None = None
    ) -> None:
        """`times` are those of `observed`, if it has more than the product's dates."""
        self.xp = xp = observed.xp
        own = np.array(product.dates)
        now = (own if times is None else times)[dates]
        spots = observed.spots[:, dates]
        if product.kind == "put":
            self.unit = xp.broadcast_to(observed.by_date(np.array(product.strike)), spots.shape)
            ratio = spots / product.strike
        else:
            self.unit = xp.maximum(spots, 1e-6 * product.strike)
            ratio = product.strike / self.unit
        self.depth = 1 - xp.minimum(ratio, 3)
        """How far it is in the money. It is below 1."""
        following = own[own.searchsorted(now + 1e-12)]
        self.near, self.far = (
            xp.minimum(vols[:, dates] * observed.by_date(np.sqrt(end - now)), 1.5) + 1e-6
            for vols, end in ((observed.near_vols, following), (observed.far_vols, own[-1]))
        )
        """About the deviation of ln S up to the next date for exercise, and to the last."""


def _basis(state: State) -> Iterator[Array]:
    """A hyperbola less its asymptote has the shape of an option's time value, and its slope that
    of a delta, at little cost."""
    depth, near, far, xp = state.depth, state.near, state.far, state.xp
    squared = depth * depth
    yield xp.ones_like(depth)
    for deviation in far, near, (near + far) / 4:
        hyperbola = xp.sqrt(squared + deviation * deviation)
        yield depth / hyperbola
        yield hyperbola - depth
    yield from (depth, near, far)
    for first, second in (depth, far), (depth, near), (far, far):
        yield first * second
    yield squared


def _products(rows: Array, backend: Backend) -> Floats:
    """Of each two rows, summed over the paths."""
    return to_host(backend.matmul(rows[None], rows.T[None])[0])


def _weighted(coefficients: Floats, rows: Array, backend: Backend) -> Array:
    return backend.matmul(np.array([[coefficients]]), rows[None])[0, 0]


def _least_squares(products: Floats) -> Floats:
    """The coefficients of the last row on the others, of which some may coincide."""
    scale = np.maximum(products.diagonal()[:-1], 1e-200) ** -0.5
    balanced = products[:-1, :-1] * scale * scale[:, None] + _RIDGE * np.eye(len(scale))
    return np.asarray(scale * np.linalg.solve(balanced, scale * products[-1, :-1]))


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
    def fit(cls, product: Bermudan, observed: ObservedPaths, backend: Backend) -> Self:
        """`observed` is on the finer dates. What is known at the start of a period goes into its
        regression too, which leaves the hedge to explain the rest."""
        (times, places), xp = hedging_dates(np.array(product.dates)), observed.xp
        paid, columns = product.value(observed), []
        worth = paid[:, -1].astype(np.float64)
        for start, stop in reversed(list(pairwise([0, *places.tolist()]))):
            gains = [
                each.sum(axis=1) for each in _gains(product, observed, slice(start, stop), times)
            ]
            state = State(product, observed, slice(start, start + 1), times)
            known = [(state.unit * each)[:, 0] for each in _levels(state)]
            rows = xp.stack([*gains, *known, worth])
            columns.append(_least_squares(_products(rows, backend))[: len(gains)])
            worth -= _weighted(columns[-1], rows[: len(gains)], backend)
            worth = xp.maximum(worth, paid[:, start]) if stop != places[0] else worth
        return cls(product, np.array(columns[::-1]).T)

    @cached_property
    def _dates(self) -> tuple[Floats, Integers]:
        return hedging_dates(np.array(self.product.dates))

    def __call__(self, observed: ObservedPaths) -> Array:
        """The most that each path pays, less the hedge's gains until then."""
        times, places = self._dates
        periods = np.diff(places, prepend=0)
        coefficients = observed.by_date(self.coefficients.repeat(periods, axis=1))
        terms = zip(coefficients, _gains(self.product, observed, slice(-1), times), strict=True)
        gains: Array = sum(coefficient * term for coefficient, term in terms)
        paid = self.product.value(observed)
        worth = paid[:, -1]
        for period, end in reversed(list(enumerate(places.tolist()))):
            start = end - int(periods[period])
            worth = worth - gains[:, start:end].sum(axis=1)
            worth = observed.xp.maximum(worth, paid[:, start]) if period else worth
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


def _gains(
    product: Bermudan, observed: ObservedPaths, dates: slice, times: Floats
) -> Iterator[Array]:
    """Of each position that the hedge is made of, from each of these dates to the next."""
    start, stop, _ = dates.indices(len(times))
    state, later = State(product, observed, dates, times), slice(start + 1, stop + 1)
    on_share = observed.gains(dates)
    # A claim on the variance to come moves the more with W¹, the sooner it ends.
    pace = observed.by_date((times[-1] - times[dates]) ** -0.5)
    on_variance = state.unit * pace * observed.increments[:, later]
    yield on_share
    for delta, vega in _shapes(state):
        yield from (delta * on_share, vega / state.far * on_share, vega * on_variance)
