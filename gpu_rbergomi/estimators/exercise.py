"""A Bermudan's rule for exercise, by Longstaff and Schwartz's regression.

The rule is fitted on paths of its own. On fresh ones it gives a lower bound.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from gpu_rbergomi.common.arrays import Array, Floats
from gpu_rbergomi.products.exotics import Bermudan
from gpu_rbergomi.products.paths import Seen

_FEWEST_PATHS = 200  # in the money on a date, for a regression to be believed
_RIDGE = 1e-9
_TERMS, _HEDGING_TERMS = 14, 5  # of the basis, whose first ones also make the hedge


@dataclass(frozen=True, eq=False)
class Rule:
    """Exercise when the regression says that waiting would gain nothing.

    Until then the option is hedged with the share. That adds nothing to the mean, and takes most
    of the noise out of the regression and out of the price.
    """

    product: Bermudan
    waiting: Floats
    hedging: Floats
    """The coefficients of the basis, in a column for each date but the last."""

    @classmethod
    def fit(cls, product: Bermudan, seen: Seen) -> Self:
        """`seen` is in NumPy."""
        paid, dates = product.value(seen), len(product.dates) - 1
        worth = paid[:, -1].astype(np.float64)
        waiting, hedging = np.zeros((_TERMS, dates)), np.zeros((_HEDGING_TERMS, dates))
        for date in reversed(range(dates)):
            state = State(product, seen, now := slice(date, date + 1))
            terms, unit = np.array([*_basis(state)], np.float64)[..., 0], state.unit[:, 0]
            hedges = terms[:_HEDGING_TERMS] * seen.gains(now)[:, 0]
            both = np.vstack([hedges / unit, terms])
            hedging[:, date] = least_squares(both, worth / unit)[:_HEDGING_TERMS]
            worth -= hedging[:, date] @ hedges
            (rows,) = _may_exercise(product, seen, now)[:, 0].nonzero()
            if len(rows) >= _FEWEST_PATHS:
                gains = (worth - paid[:, date])[rows] / unit[rows]
                waiting[:, date] = least_squares(terms[:, rows], gains)
                stops = rows[waiting[:, date] @ terms[:, rows] < 0]
                worth[stops] = paid[stops, date]
        return cls(product, waiting, hedging)

    def __call__(self, seen: Seen) -> Array:
        """What each path pays, discounted, less the hedge's gains."""
        paid, early = self.product.value(seen), slice(-1)
        worth = paid[:, -1]
        if not self.waiting.any():  # it is a European option
            return worth
        waiting, hedging = seen.by_date(self.waiting), seen.by_date(self.hedging)
        gain: Array = 0
        shares: Array = 0
        for place, term in enumerate(_basis(State(self.product, seen, early))):
            gain += waiting[place] * term
            if place < _HEDGING_TERMS:
                shares += hedging[place] * term
        stops = _may_exercise(self.product, seen, early) & (gain < 0)
        hedged = shares * seen.gains(early)
        for date in reversed(range(stops.shape[1])):
            worth = worth - hedged[:, date]
            worth += stops[:, date] * (paid[:, date] - worth)
        return worth


def _may_exercise(product: Bermudan, seen: Seen, dates: slice) -> Array:
    """Whether it is in the money, and pays more now than it would on the next date's forward. So a
    call on a share that pays no dividend is never exercised early."""
    side, spots = 1 if product.kind == "call" else -1, seen.spots[:, dates]
    on_spot, on_strike = (
        seen.by_date(
            side * np.round(1 - worth[1:] / worth[:-1], 12)[slice(*dates.indices(len(worth)))]
        )
        for worth in (seen.forwards * seen.discounts, seen.discounts)
    )
    is_in_the_money = spots > product.strike if side > 0 else spots < product.strike
    return is_in_the_money & (on_spot * spots > on_strike * product.strike)


class State:
    """What is known on some of a product's dates, which must not take in the last.

    A call on the share is a put on cash, so each is measured in what exercise delivers.
    """

    def __init__(
        self, product: Bermudan, seen: Seen, dates: slice, times: Floats | None = None
    ) -> None:
        """`times` are those of `seen`, if it has more than the product's dates."""
        self.xp = xp = seen.xp
        own = np.array(product.dates)
        now = (own if times is None else times)[dates]
        spots = seen.spots[:, dates]
        if product.kind == "put":
            self.unit = xp.broadcast_to(seen.by_date(np.array(product.strike)), spots.shape)
            ratio = spots / product.strike
        else:
            self.unit = xp.maximum(spots, 1e-6 * product.strike)
            ratio = product.strike / self.unit
        self.depth = 1 - xp.minimum(ratio, 3)
        """How far it is in the money. It is below 1."""
        following = own[own.searchsorted(now + 1e-12)]
        self.near, self.far = (
            xp.minimum(vols[:, dates] * seen.by_date(np.sqrt(end - now)), 1.5) + 1e-6
            for vols, end in ((seen.near_vols, following), (seen.far_vols, own[-1]))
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


def least_squares(terms: Floats, target: Floats) -> Floats:
    """The coefficients of the rows of `terms`, of which some may coincide."""
    products = terms @ terms.T
    scale = np.maximum(products.diagonal(), 1e-200) ** -0.5
    balanced = products * scale * scale[:, None] + _RIDGE * np.eye(len(terms))
    return np.asarray(scale * np.linalg.solve(balanced, scale * (terms @ target)))
