"""A product as it was struck, and what it is shown of the paths of its assets."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.backends.dated import TOTALS
from gpu_rbergomi.backends.programs import Program
from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision
from gpu_rbergomi.estimators import graph
from gpu_rbergomi.estimators.tracing import Symbol
from gpu_rbergomi.products.levels import Level
from gpu_rbergomi.products.market import Market, RateMove, later
from gpu_rbergomi.products.paths import Exotic, ObservedPaths

Inputs = Mapping[Hashable, Floats]
"""What a program takes beside the paths, by name."""


class Planes(NamedTuple):
    """Where a simulation's arrays lie among its planes: the prices, the totals, and the extras.

    It stops at `stops` times, which are the dates and any cuts that follow a curve.
    """

    dates: Floats
    stop_of_date: Integers
    stops: int
    assets: int
    extras: tuple[str, ...]
    dtype: Precision

    @property
    def in_all(self) -> int:
        return self.stops * (1 + len(self.extras)) + TOTALS

    def spans(self) -> dict[str, slice]:
        """For each array of `DatedPaths`."""
        spans = {"price": slice(self.stops), "totals": slice(self.stops, self.stops + TOTALS)}
        for place, name in enumerate(self.extras, start=1):
            first = place * self.stops + TOTALS
            spans[name] = slice(first, first + self.stops)
        return spans

    def symbols(self, name: str, deal: "Deal", is_moved: bool = False) -> Any:
        """One of those arrays, of the shape (1, the deal's dates, its assets). Only a moved one
        follows a move of the spot."""
        first = self.spans()[name].start or 0
        count = self.assets
        cells = [
            graph.loaded(first + stop, asset, stop, stop * count + asset if is_moved else None)
            for stop in self.stop_of_date[deal.places].tolist()
            for asset in deal.assets
        ]
        return Symbol.of(np.array(cells, object).reshape(1, -1, len(deal.assets)), self.dtype)


class Deal(NamedTuple):
    product: Exotic
    level: Level | None
    """What it sees of several assets. None shows it the spot of its one asset."""
    assets: tuple[int, ...]
    """Their places in the simulation. The first one's market discounts it."""
    places: Integers
    """Of its future dates, in the schedule."""
    start: float
    """The spot or the level on which it was struck."""
    notional: float
    """What `tol` is a share of."""

    def level_of(self, spots: Array) -> Array:
        """The assets are the last axis."""
        return self.level.of(spots) if self.level else spots[..., 0]

    def follow(self, spots: Array, values: Array) -> Array:
        """A number for each asset, mixed as their spots are in the level."""
        return self.level.follow(spots, values) if self.level else values[..., 0]

    def with_past(self, spots: Array, xp: ModuleType = np) -> Array:
        """The level on all its observed dates, from its assets' spots on those to come."""
        level = self.level_of(spots)
        past = np.array((self.level and self.level.past) or self.product.past)
        if not len(past):
            return level
        if isinstance(level, Symbol):
            return np.concatenate([past[None], level], axis=1)
        known = xp.broadcast_to(xp.asarray(past, level.dtype), (len(level), *past.shape))
        return xp.concatenate([known, level], axis=1)

    def traced(self, level: Any, member: int = 0) -> ObservedPaths:
        """For this member of a `Fused` group, from what `with_past` gave."""
        discounts: Any = Symbol.given(("discounts", member), level.shape[1:2], level.real)
        is_paid = self.product.payment_times < 0
        return ObservedPaths(
            level, self.start, np.where(is_paid, 0.0, discounts) if is_paid.any() else discounts
        )


class Fused:
    """A program, and the deals that it pays. They see the same level on the same dates."""

    def __init__(self, program: Program, deals: Sequence[Deal], dates: Floats) -> None:
        """`dates` are those of the schedule."""
        self.program, self.deals, self._dates = program, deals, dates

    def inputs(
        self, markets: Sequence[Market], years: float = 0.0, moved: RateMove | None = None
    ) -> Inputs:
        """Those that come of the assets' markets, once every date is that much nearer."""
        inputs: dict[Hashable, Floats] = {
            ("discounts", member): deal.product.discounts(markets[deal.assets[0]], years, moved)
            for member, deal in enumerate(self.deals)
        }
        if self._is_hedged:
            deal = self.deals[0]
            dates = self._dates
            markets_then = (later(markets[asset], dates, years) for asset in deal.assets)
            forwards = [market.forward(dates[deal.places] - years) for market in markets_then]
            inputs["inverse forwards"] = 1 / np.transpose(forwards)
        return inputs

    @cached_property
    def _is_hedged(self) -> bool:
        return "inverse forwards" in self.program.inputs


class Payer(NamedTuple):
    """How a deal's payoff is found on each path."""

    deal: Deal
    fused: Fused | None
    """None for a user's function that runs as array code."""
    output: int = 0
    rule: Inputs | None = None
    """For a deal that can be ended early: the numbers that were fitted on a pilot run."""
