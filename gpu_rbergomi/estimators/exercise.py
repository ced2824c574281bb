"""A Bermudan's rule for exercise, by Longstaff and Schwartz's regression.

The rule is fitted on paths of its own. On fresh ones it gives a lower bound.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from gpu_rbergomi.arrays import Array, Floats
from gpu_rbergomi.products.exotics import Bermudan
from gpu_rbergomi.products.paths import Seen, at_the_first

_FEWEST_PATHS = 200  # in the money on a date, for a regression to be believed
_RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Rule:
    """Exercise when the regression says that waiting would gain nothing."""

    product: Bermudan
    coefficients: Floats
    """Of shape (terms of the basis, dates but the last)."""

    @classmethod
    def fit(cls, product: Bermudan, seen: Seen) -> Self:
        """`seen` is in NumPy. A path's later gains from holding the share have a mean of 0, so they
        go into each regression to take up its noise."""
        paid, shares = product.value(seen), seen.spots / seen.by_date(seen.forwards)
        cash, held = paid[:, -1].astype(np.float64), shares[:, -1].copy()
        columns = []
        for date in reversed(range(len(product.dates) - 1)):
            state = State(product, seen, slice(date, date + 1))
            (rows,) = state.may_exercise[:, 0].nonzero()
            terms = np.array([each[rows, 0] for each in _basis(state)], np.float64)
            unit = state.unit[rows, 0] * seen.discounts[date]
            hedges = terms[:_HEDGED] * ((held - shares[:, date])[rows] / shares[rows, date])
            gains = (cash - paid[:, date])[rows] / unit
            column = np.eye(len(terms))[0]  # which never exercises
            if len(rows) >= _FEWEST_PATHS:
                column = least_squares(np.vstack([terms, hedges]), gains)[: len(terms)]
            stops = rows[column @ terms < 0]
            cash[stops], held[stops] = paid[stops, date], shares[stops, date]
            columns.append(column)
        return cls(product, np.array(columns[::-1]).T)

    def __call__(self, seen: Seen) -> Array:
        """What each path pays, discounted."""
        paid = self.product.value(seen)
        if len(self.product.dates) == 1:
            return paid[:, 0]
        state = State(self.product, seen, slice(-1))
        terms = zip(seen.by_date(self.coefficients), _basis(state), strict=True)
        gain = sum(coefficient * term for coefficient, term in terms)
        return at_the_first(state.may_exercise & (gain < 0), paid, paid[:, -1])


class State:
    """What is known on some of a product's dates, which must not take in the last.

    A call on the share is a put on cash, so each is measured in what exercise delivers.
    """

    def __init__(
        self, product: Bermudan, seen: Seen, dates: slice, times: Floats | None = None
    ) -> None:
        """`times` are those of `seen`, if it has more than the product's dates."""
        self._product, self._seen, self._dates, xp = product, seen, dates, seen.xp
        self.xp, own = xp, np.array(product.dates)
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

    @property
    def may_exercise(self) -> Array:
        """Whether it is in the money, and pays more now than it would on the next date's forward.
        So a call on a share that pays no dividend is never exercised early."""
        seen, side = self._seen, 1 if self._product.kind == "call" else -1
        on_spot, on_strike = (
            seen.by_date(side * np.round(1 - worth[1:] / worth[:-1], 12)[self._own])
            for worth in (seen.forwards * seen.discounts, seen.discounts)
        )
        spots = seen.spots[:, self._dates]
        return (self.depth > 0) & (on_spot * spots > on_strike * self._product.strike)

    @property
    def _own(self) -> slice:
        return slice(*self._dates.indices(len(self._product.dates)))


_HEDGED = 6  # the first terms of the basis also make the shares that are held


def _basis(state: State) -> Iterator[Array]:
    """A hyperbola less its asymptote has the shape of an option's time value, at little cost."""
    depth, near, far, xp = state.depth, state.near, state.far, state.xp
    squared = depth * depth
    yield xp.ones_like(depth)
    yield depth
    yield near
    yield far
    for deviation in far, near, (near + far) / 4:
        hyperbola = xp.sqrt(squared + deviation * deviation)
        yield depth / hyperbola
        yield hyperbola - depth
    yield squared
    yield depth * far
    yield depth * near
    yield far * far


def least_squares(terms: Floats, target: Floats) -> Floats:
    """The coefficients of the rows of `terms`, of which some may coincide."""
    products = terms @ terms.T
    scale = np.maximum(products.diagonal(), 1e-200) ** -0.5
    balanced = products * scale * scale[:, None] + _RIDGE * np.eye(len(terms))
    return np.asarray(scale * np.linalg.solve(balanced, scale * (terms @ target)))
