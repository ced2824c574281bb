"""The products that depend on the path. S is seen on `dates`, and returns start from the spot."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np

from gpu_rbergomi.common.arrays import Array
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import SAME_DATE, checked_number
from gpu_rbergomi.products.paths import (
    CallOrPut,
    Exotic,
    ObservedPaths,
    ProductTerm,
    at_the_end,
    terms_of,
)

Kind = Annotated[str, ProductTerm(choices={"call": "c", "put": "p"})]
Level = Annotated[float, ProductTerm("level", "currency")]
Share = Annotated[float, ProductTerm("share_of_spot")]
_KNOCKS = {"down_in": "di", "down_out": "do", "up_in": "ui", "up_out": "uo"}


@dataclass(frozen=True, repr=False)
class Asian(CallOrPut):
    """A call or a put on the arithmetic mean of S.

    >>> Asian([0.25, 0.5], strike=100)
    Asian(dates=[0.25, 0.5 ], strike=100.0, kind='call')
    """

    strike: Level
    kind: Kind = "call"

    def value(self, seen: ObservedPaths) -> Array:
        return at_the_end(self._intrinsic(seen.mean, seen), seen)


@dataclass(frozen=True, repr=False)
class Barrier(CallOrPut):
    """A call or a put on the last S, which a touch of the barrier on a date switches on or off.

    `knock` is "down_in", "down_out", "up_in" or "up_out".
    """

    strike: Level
    barrier: Annotated[float, ProductTerm("strike", "currency", headers="barrier_level")]
    knock: Annotated[str, ProductTerm(choices=_KNOCKS, headers="barrier_type")]
    kind: Kind = "call"

    def value(self, seen: ObservedPaths) -> Array:
        extreme = (seen.spots.min if self._is_down else seen.spots.max)(axis=1)
        is_alive = self._touches(extreme) == self.knock.endswith("in")
        return at_the_end(is_alive * self._intrinsic(seen.spots[:, -1], seen), seen)

    @property
    def _is_down(self) -> bool:
        return self.knock.startswith("down")

    def _touches(self, spot: Array) -> Array:
        return spot <= self.barrier if self._is_down else spot >= self.barrier

    @property
    def grows_with(self) -> Literal["spot", "variance"] | None:
        return None if self.knock == "up_out" else super().grows_with

    def check_against(self, spot: float) -> list[str]:
        warnings = super().check_against(spot)
        if self._touches(spot):
            now = "a European option" if self.knock.endswith("in") else "worth nothing"
            raise InputError(
                f"barrier is {self.barrier:g}, but the spot of {spot:g} has crossed it already, so "
                f"this {self.knock} is {now}. A live one has its barrier "
                f"{'below' if self._is_down else 'above'} the spot."
            )
        return warnings


@dataclass(frozen=True, repr=False)
class ForwardStart(CallOrPut):
    """A call or a put on S(maturity), whose strike is `strike` times S(start)."""

    dates: Any = field(init=False)
    start: Annotated[float, ProductTerm("maturity_limit", "years")]
    maturity: Annotated[float, ProductTerm("maturity", "years")]
    strike: Share
    kind: Kind = "call"

    def value(self, seen: ObservedPaths) -> Array:
        fixing = seen.spots[:, 0] if self.start else seen.start
        return at_the_end(self._intrinsic(seen.spots[:, -1], seen, self.strike * fixing), seen)

    @property
    def grows_with(self) -> Literal["spot", "variance"] | None:
        return "spot"

    def _check(self) -> None:
        if self.maturity - self.start < SAME_DATE:
            raise InputError(
                f"maturity is {self.maturity:g}, but must be later than the start, {self.start:g}."
            )
        vars(self)["dates"] = [self.start, self.maturity] if self.start else [self.maturity]


def _realised_variance(seen: ObservedPaths, dates: tuple[float, ...]) -> Array:
    returns = seen.xp.log(seen.growth)
    return (returns * returns).sum(axis=1) / dates[-1]


@dataclass(frozen=True, repr=False)
class VarianceOption(CallOrPut):
    """A call or a put on the sum of the squared log-returns, over the last date.

    A call with a strike of 0 is the floating leg of a variance swap.
    """

    strike: Annotated[float, ProductTerm("variance_strike")]
    kind: Kind = "call"
    takes_returns = True

    def value(self, seen: ObservedPaths) -> Array:
        return at_the_end(self._intrinsic(_realised_variance(seen, self.dates), seen), seen)

    def notional(self, spot: float) -> float:
        return 1.0

    @property
    def grows_with(self) -> Literal["spot", "variance"] | None:
        return "variance" if self.kind == "call" else None


@dataclass(frozen=True, repr=False)
class VolatilitySwap(Exotic):
    """The root of the variance that `VarianceOption` is on, less the strike."""

    strike: Annotated[float, ProductTerm("vol_strike")] = 0.0
    takes_returns = True

    def value(self, seen: ObservedPaths) -> Array:
        return at_the_end(seen.xp.sqrt(_realised_variance(seen, self.dates)) - self.strike, seen)

    def notional(self, spot: float) -> float:
        return 1.0


@dataclass(frozen=True, repr=False)
class Cliquet(Exotic):
    """The sum of the returns, each clipped to the local floor and cap; or `floor` if that is more.

    An infinite floor or cap is none.
    """

    local_floor: Annotated[float, ProductTerm("return", none=-np.inf)]
    local_cap: Annotated[float, ProductTerm("return", none=np.inf)]
    floor: Annotated[float, ProductTerm("total_return", none=-np.inf, headers="global_floor")] = 0.0
    takes_returns = True

    def value(self, seen: ObservedPaths) -> Array:
        returns = seen.xp.clip(seen.growth - 1, self.local_floor, self.local_cap)
        return at_the_end(seen.xp.maximum(returns.sum(axis=1), self.floor), seen)

    def notional(self, spot: float) -> float:
        return 1.0

    @property
    def grows_with(self) -> Literal["spot", "variance"] | None:
        return "spot" if np.isinf(self.local_cap) else None

    def _check(self) -> None:
        if self.local_floor > self.local_cap:
            raise InputError(
                f"local_floor is {self.local_floor:g}, but must not be above the local_cap, "
                f"{self.local_cap:g}."
            )


@dataclass(frozen=True, repr=False)
class Autocallable(Exotic):
    """Pays 1 + i · coupon on the first date i = 1, 2, … with S ≥ trigger · spot.

    If there is none, it pays 1 on the last date, or S / spot if that is below `protection`.
    """

    trigger: Annotated[float, ProductTerm("share_of_spot", headers="autocall_trigger")]
    coupon: Annotated[float, ProductTerm("coupon")]
    protection: Share

    def value(self, seen: ObservedPaths) -> Array:
        called = (1 + self.coupon * np.arange(1, len(self.dates) + 1)) * seen.discounts
        last = seen.spots[:, -1] / seen.start
        paid = at_the_end(1 + (last < self.protection) * (last - 1), seen)
        triggers = seen.spots >= self.trigger * seen.start
        for date, amount in reversed(list(enumerate(called.tolist()))):
            paid += triggers[:, date] * (amount - paid)
        return paid

    def notional(self, spot: float) -> float:
        return 1.0


@dataclass(frozen=True, repr=False)
class Bermudan(CallOrPut):
    """A put or a call that the holder may exercise on any of the dates.

    Its price is that of a fitted rule for exercise, so it is a lower bound.
    """

    strike: Annotated[float, ProductTerm("strike", "currency")]
    kind: Kind = "put"

    def value(self, seen: ObservedPaths) -> Array:
        """What exercise would pay on each date, discounted. A rule chooses among them."""
        return self._intrinsic(seen.spots, seen) * seen.by_date(seen.discounts)


@dataclass(frozen=True, repr=False)
class Payoff(Exotic):
    """Pays `function(spots)` on the last date.

    Args:
        function: Takes the back end's array of shape (paths, dates), and gives a number for each
            path. It is called many times, from several threads.
        scale: What `tol` is a share of. The default is the spot: give 1 for a payoff that has no
            currency, such as a digital's.
    """

    function: Callable[[Array], Array]
    scale: float | None = None

    def value(self, seen: ObservedPaths) -> Array:
        paid = self.function(seen.spots.copy("K"))  # as other products see it too
        if not isinstance(paid, seen.xp.ndarray):
            paid = np.asarray(paid)
        if paid.shape != seen.spots.shape[:1] or paid.dtype.kind not in "biuf":
            raise InputError(
                f"A Payoff's function was given spots of the shape {seen.spots.shape}, and gave "
                f"{paid.dtype} of the shape {paid.shape}. It must give one real number for each "
                f"path, in the shape {seen.spots.shape[:1]}."
            )
        return at_the_end(seen.xp.asarray(paid, np.float64), seen)

    def notional(self, spot: float) -> float:
        return self.scale or spot

    @property
    def grows_with(self) -> Literal["spot", "variance"] | None:
        return "spot"

    def _check(self) -> None:
        if not callable(self.function):
            raise InputError(f"function is {self.function!r:.60}, but must be a function.")
        if self.scale is not None:
            vars(self)["scale"] = checked_number("scale", self.scale, "spot")


PRODUCTS: dict[str, type[Exotic]] = {
    re.sub("(?<=.)(?=[A-Z])", "_", each.__name__).lower(): each
    for each in (*CallOrPut.__subclasses__(), *Exotic.__subclasses__())
    if each not in (CallOrPut, Payoff)
}
"""By the names that a book has for them."""
TERMS = {name: term for each in PRODUCTS.values() for name, term in terms_of(each).items()}
"""The columns that they take."""
