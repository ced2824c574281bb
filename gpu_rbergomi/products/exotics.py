"""The products that depend on the path, and the shares and futures that hedge them.

S is seen on `dates`. Returns start from `initial`, which is today's spot unless it is given.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import lru_cache
from inspect import isabstract
from typing import Annotated, Any, Literal, Self

import numpy as np

from gpu_rbergomi.common.arrays import Array, Floats, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import SAME_DATE, checked_dates, checked_number
from gpu_rbergomi.common.wording import counted
from gpu_rbergomi.products.market import Market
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
Ratio = Annotated[float, ProductTerm("share_of_spot")]
Variance = Annotated[float, ProductTerm("variance_strike")]
Date = Annotated[float, ProductTerm("date_in_years", "years")]
_ROUNDING = 1 - 1e-12  # so that a fixing of 84 reaches 0.84 of 100
_HIGHEST_USUAL = {"trigger": 1.5, "strike": 1.5, "coupon_barrier": 1.25, "protection": 1.0}
_KNOCKS = {"down_in": "di", "down_out": "do", "up_in": "ui", "up_out": "uo"}


def _in_money(shares: dict[str, float], start: float) -> list[str]:
    """A warning for each share of the starting level that looks like a level of its own. On a
    cheap share that is within the valid range."""
    return [
        f"{name} is {share:g}, which is read as {share:.0%} of the level of {start:g}. If it is a "
        f"price, give {share / start:.6g}."
        for name, share in shares.items()
        if (share > _HIGHEST_USUAL[name] or share == start != 1) and 0.2 < share / start < 2
    ]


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

    @property
    def needs_paths(self) -> bool:
        is_lost = self.kind == "put" and sum(self.past) > self.strike * len(self.dates)
        return super().needs_paths and not is_lost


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

    @property
    def needs_paths(self) -> bool:
        is_out = self.knock.endswith("out") and any(map(self._touches, self.past))
        return super().needs_paths and not is_out

    @property
    def has_knocked_in(self) -> bool:
        return self.knock.endswith("in") and any(map(self._touches, self.past))

    def check_against(self, spot: float) -> list[str]:
        warnings = super().check_against(spot)
        if self._touches(spot) and not self.is_live:
            now = "a European option" if self.knock.endswith("in") else "worth nothing"
            raise InputError(
                f"barrier is {self.barrier:g}, but the spot of {spot:g} has crossed it already, so "
                f"this {self.knock} is {now}. A new one has its barrier "
                f"{'below' if self._is_down else 'above'} the spot. For one that was struck "
                "earlier, give its past or its initial level."
            )
        return warnings


@dataclass(frozen=True, repr=False)
class ForwardStart(CallOrPut):
    """A call or a put on S(maturity), whose strike is `strike` times S(start)."""

    dates: Any = field(init=False)
    start: Date
    maturity: Date
    strike: Ratio
    kind: Kind = "call"

    def value(self, seen: ObservedPaths) -> Array:
        fixing = seen.spots[:, 0] if len(self.dates) > 1 else seen.start
        return at_the_end(self._intrinsic(seen.spots[:, -1], seen, self.strike * fixing), seen)

    @property
    def grows_with(self) -> Literal["spot", "variance"] | None:
        return "spot"

    def check_against(self, spot: float) -> list[str]:
        return super().check_against(spot) + _in_money({"strike": self.strike}, spot)

    def _given_dates(self) -> Any:
        if self.maturity - self.start < SAME_DATE:
            raise InputError(
                f"maturity is {self.maturity:g}, but must be later than the start, {self.start:g}."
            )
        has_fixing = self.start or self.past or self.strike_date is not None
        return [self.start, self.maturity] if has_fixing else [self.maturity]


@dataclass(frozen=True, repr=False)
class Digital(Exotic):
    """Pays 1 if S(maturity) is above the strike, for a call; or if it is not, for a put."""

    dates: Any = field(init=False)
    maturity: Date
    strike: Annotated[float, ProductTerm("strike", "currency")]
    kind: Kind = "call"
    has_currency = False

    def value(self, seen: ObservedPaths) -> Array:
        pays = (seen.spots[:, -1] > self.strike) == (self.kind == "call")
        return at_the_end(pays.astype(seen.spots.dtype), seen)

    def _given_dates(self) -> Any:
        return [self.maturity]


@dataclass(frozen=True, repr=False)
class OnVariance(Exotic):
    """One on the realised variance: the sum of the squared log-returns, over the years from the
    strike date to the last date.

    Args:
        days_per_year: With it, those years are instead the number of returns over this. Traded
            swaps have 252.
    """

    _: KW_ONLY
    days_per_year: Annotated[float | None, ProductTerm("days_per_year")] = None
    takes_returns, needs_initial, has_currency = True, True, False

    def _variance(self, seen: ObservedPaths) -> Array:
        returns = seen.xp.log(seen.growth)
        return (returns * returns).sum(axis=1) / self._life

    @property
    def _life(self) -> float:
        if self.days_per_year is None:
            return self._years
        returns = len(self.dates) - 1 if self.dates[0] == self.strike_date else len(self.dates)
        return returns / self.days_per_year

    @property
    def _years(self) -> float:
        """With no strike date, a live deal's first period is as long as the mean of the others, if
        it has ended or they are even."""
        first, last, count = self.dates[0], self.dates[-1], len(self.dates)
        lacks_its_start = self.strike_date is None and self.is_live
        if lacks_its_start and count > 1 and (first <= 0 or self._is_even):
            return float(last - min(first - (last - first) / (count - 1), 0))
        return float(last - (self.strike_date or 0))

    @property
    def _is_even(self) -> bool:
        return len(self.dates) > 1 and np.ptp(np.diff(self.dates)) < 1e-6

    def check_against(self, spot: float) -> list[str]:
        if not self._life > 0:
            raise InputError("its variance is over the years since its strike_date, so give that.")
        if self.days_per_year and not self._years / 4 < self._life < 3 * (self._years or np.inf):
            raise InputError(
                f"days_per_year is {self.days_per_year:g}, but its dates come about "
                f"{len(self.dates) / self._years:.0f} times a year. Give that, or leave it out."
            )
        is_guess = self.strike_date is None and not self._is_even and not self.days_per_year
        is_guess &= bool(self.past) or self.initial not in (None, spot)
        guess = f"it has no strike_date, so its variance is taken over {self._life:.4g} years."
        return super().check_against(spot) + [guess] * is_guess


@dataclass(frozen=True, repr=False)
class VarianceOption(CallOrPut, OnVariance):
    """A call or a put on the sum of the squared log-returns, over the deal's life in years."""

    strike: Variance
    kind: Kind = "call"

    def value(self, seen: ObservedPaths) -> Array:
        return at_the_end(self._intrinsic(self._variance(seen), seen), seen)

    @property
    def grows_with(self) -> Literal["spot", "variance"] | None:
        return "variance" if self.kind == "call" else None

    @property
    def needs_paths(self) -> bool:
        so_far = np.square(np.diff(np.log([self.initial or 1, *self.past]))).sum()
        is_lost = self.kind == "put" and so_far > self.strike * self._life
        return super().needs_paths and not is_lost


@dataclass(frozen=True, repr=False)
class VarianceSwap(OnVariance):
    """The variance that `VarianceOption` is on, less the strike, which is a variance too."""

    strike: Variance = 0.0

    def value(self, seen: ObservedPaths) -> Array:
        return at_the_end(self._variance(seen) - self.strike, seen)

    @property
    def grows_with(self) -> Literal["spot", "variance"] | None:
        return "variance"


@dataclass(frozen=True, repr=False)
class VolatilitySwap(OnVariance):
    """The root of the variance that `VarianceOption` is on, less the strike."""

    strike: Annotated[float, ProductTerm("vol_strike")] = 0.0

    def value(self, seen: ObservedPaths) -> Array:
        return at_the_end(seen.xp.sqrt(self._variance(seen)) - self.strike, seen)


@dataclass(frozen=True, repr=False)
class Cliquet(Exotic):
    """The sum of the returns, each clipped to the local floor and cap; or `floor` if that is more.

    An infinite floor or cap is none.
    """

    local_floor: Annotated[float, ProductTerm("return", none=-np.inf)]
    local_cap: Annotated[float, ProductTerm("return", none=np.inf)]
    floor: Annotated[float, ProductTerm("total_return", none=-np.inf, headers="global_floor")] = 0.0
    takes_returns, needs_initial, has_currency = True, True, False

    def value(self, seen: ObservedPaths) -> Array:
        returns = seen.xp.clip(seen.growth - 1, self.local_floor, self.local_cap)
        return at_the_end(seen.xp.maximum(returns.sum(axis=1), self.floor), seen)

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
    """A note that is called on the first date with S ≥ trigger · initial. It then pays 1, and the
    coupons of that date and of all before it. If it is never called, it pays 1 on the last date, or
    S / initial if that is below `protection`.

    Args:
        trigger: A number, or one for each date. An infinite one is a date with no call.
        coupon: Likewise.
        coupon_barrier: With it, a date's coupon is instead paid on that date, if S is at or above
            this share of the initial level and the note was not called before.
        memory: Coupons that were missed are then paid too.
        knock_in_dates: The protection is lost if S is below it on any of these. The holder then
            gets the lesser of 1 and the last S / initial.
    """

    trigger: Annotated[
        Any,
        ProductTerm("share_of_spot", none=np.inf, headers="autocall_trigger", takes_a_list=True),
    ]
    coupon: Annotated[Any, ProductTerm("coupon", takes_a_list=True)]
    protection: Ratio
    _: KW_ONLY
    coupon_barrier: Annotated[float | None, ProductTerm("share_of_spot")] = None
    memory: Annotated[bool, ProductTerm(unit="switch", headers="memory_coupon")] = False
    knock_in_dates: Annotated[Any, ProductTerm("date_in_years", "years", takes_a_list=True)] = None
    needs_initial, has_currency = True, False

    def value(self, seen: ObservedPaths) -> Array:
        spots, discounts = seen.spots, seen.discounts
        last = spots[:, -1] / seen.start
        loss = (last < self.protection * _ROUNDING) * (last - 1)
        if self.knock_in_dates:
            knocks, own = (self._places(each) for each in (self.knock_in_dates, self.dates))
            lowest = seen.on_dates(knocks).spots.min(axis=1)
            is_lost = lowest < self.protection * seen.start * _ROUNDING
            loss = is_lost * seen.xp.minimum(last - 1, 0)
            spots, discounts = seen.on_dates(own).spots, discounts[own]
        paid, coupons = at_the_end(1 + loss, seen), np.broadcast_to(self.coupon, len(self.dates))
        triggers = spots >= seen.by_date(self._levels(seen.start))
        called = discounts * (1 + coupons.cumsum() * (self.coupon_barrier is None))
        by_date = self._coupons(spots, seen.start, coupons, discounts)
        for date, amount in reversed(list(enumerate(called.tolist()))):
            paid += triggers[:, date] * (amount - paid)
            if by_date:
                paid += by_date[date]
        return paid

    def _coupons(
        self, spots: Array, start: float, coupons: Floats, discounts: Floats
    ) -> list[Array]:
        """What each date pays if the note is still there, discounted."""
        if self.coupon_barrier is None:
            return []
        pays = (spots >= self.coupon_barrier * start * _ROUNDING).astype(spots.dtype)
        found: list[Array] = []
        owed: Array = 0
        for date, (coupon, discount) in enumerate(np.c_[coupons, discounts].tolist()):
            due = pays[:, date] * (owed + coupon)
            owed = owed + coupon - due if self.memory else 0
            found.append(due * discount)
        return found

    def _levels(self, start: float) -> Floats:
        return np.full(len(self.dates), np.multiply(self.trigger, start * _ROUNDING))

    def _places(self, dates: Sequence[float]) -> Integers:
        return np.searchsorted(self.observed_dates, np.subtract(dates, SAME_DATE))

    @property
    def observed_dates(self) -> tuple[float, ...]:
        return _together(self.dates, self.knock_in_dates) if self.knock_in_dates else self.dates

    @property
    def needs_paths(self) -> bool:
        fixings = np.append(self.past, np.zeros(len(self.observed_dates) - len(self.past)))
        is_called = fixings[self._places(self.dates)] > self._levels(self.initial or 1)
        return super().needs_paths and not is_called.any()

    @property
    def has_knocked_in(self) -> bool:
        if not self.knock_in_dates:
            return False
        fixings = np.append(self.past, np.full(len(self.observed_dates) - len(self.past), np.inf))
        lowest = fixings[self._places(self.knock_in_dates)].min()
        return bool(lowest < self.protection * (self.initial or 0) * _ROUNDING)

    def check_against(self, spot: float) -> list[str]:
        start, triggers = self.initial or spot, np.ravel(self.trigger)
        levels = {
            "trigger": triggers[np.isfinite(triggers)].max(initial=0),
            "protection": self.protection,
            "coupon_barrier": self.coupon_barrier or 0,
        }
        return super().check_against(spot) + _in_money(levels, start)

    def _check(self) -> None:
        for name in "trigger", "coupon":
            if isinstance(given := getattr(self, name), tuple) and len(given) != len(self.dates):
                raise InputError(
                    f"{name} has {counted(len(given), 'number')}, but must have 1, or one for each "
                    f"of the {counted(len(self.dates), 'date')}."
                )
        if self.knock_in_dates is not None:
            dates = checked_dates(self.knock_in_dates, "knock_in_dates", may_be_past=True)
            vars(self)["knock_in_dates"] = tuple(dates.tolist())
            if dates[-1] > self.dates[-1] + SAME_DATE:
                raise InputError(
                    f"knock_in_dates run to {dates[-1]:g}, but the note ends at {self.dates[-1]:g}."
                )
            checked_dates(self.observed_dates, "dates with knock_in_dates", may_be_past=True)


@lru_cache(maxsize=256)
def _together(dates: tuple[float, ...], others: tuple[float, ...]) -> tuple[float, ...]:
    """Of two that are one date but for rounding, the first list's is kept."""
    after = np.append(dates, np.inf)[np.searchsorted(dates, np.subtract(others, SAME_DATE))]
    return tuple(np.union1d(dates, np.array(others)[after > np.add(others, SAME_DATE)]).tolist())


@dataclass(frozen=True, repr=False)
class Bermudan(CallOrPut):
    """A put or a call that the holder may exercise on any of the dates.

    Its price is that of a fitted rule for exercise, so it is a lower bound.
    """

    strike: Annotated[float, ProductTerm("strike", "currency")]
    kind: Kind = "put"
    needs_past = False

    def value(self, seen: ObservedPaths) -> Array:
        """What exercise would pay on each date, discounted. A rule chooses among them."""
        return self._intrinsic(seen.spots, seen) * seen.by_date(seen.discounts)

    def if_exercised(self, spot: Floats) -> Floats | None:
        gain = spot - self.strike if self.kind == "call" else self.strike - spot
        return gain if 0 in self.dates else None

    @property
    def after_today(self) -> "Bermudan":
        return Bermudan(self.future_dates, self.strike, self.kind)


@dataclass(frozen=True, repr=False)
class Payoff(Exotic):
    """Pays `function(spots)`.

    Args:
        function: Takes the back end's array of shape (paths, dates), and gives what each path is
            paid on the last date; or, in that same shape, on each date. It is called many times,
            from several threads.
        scale: What `tol` is a share of. The default is the spot: give 1 for a payoff that has no
            currency, such as a digital's.
    """

    function: Callable[[Array], Array]
    scale: float | None = None

    def value(self, seen: ObservedPaths) -> Array:
        paid, shape = self.function(seen.spots.copy("K")), seen.spots.shape  # others see it too
        if not isinstance(paid, seen.xp.ndarray):
            paid = np.asarray(paid)
        if paid.shape not in (shape[:1], shape) or paid.dtype.kind not in "biuf":
            raise InputError(
                f"A Payoff's function was given spots of the shape {shape}, and gave {paid.dtype} "
                f"of the shape {paid.shape}. It must give one real number for each path, in the "
                f"shape {shape[:1]}, or for each path and date."
            )
        paid = seen.xp.asarray(paid, np.float64)
        if paid.ndim > 1:
            return (paid * seen.xp.asarray(seen.discounts)).sum(axis=1)
        return at_the_end(paid, seen)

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


@dataclass(frozen=True, repr=False)
class Future(Exotic):
    """Its price less the `strike` at which it was last settled, which is today's unless given."""

    dates: Any = field(init=False)
    maturity: Date
    strike: Annotated[float | None, ProductTerm("level", "currency")] = None
    needs_paths = False

    def value(self, seen: ObservedPaths) -> Array:
        return seen.spots[:, -1] - self.strike

    def fixed_by(self, market: Market) -> Self:
        strike = float(market.forward(self.maturity)) if self.strike is None else self.strike
        return replace(super().fixed_by(market), strike=strike)

    def _given_dates(self) -> Any:
        return [self.maturity]


@dataclass(frozen=True, repr=False)
class Forward(Future):
    """The same, paid at the maturity."""

    def value(self, seen: ObservedPaths) -> Array:
        return at_the_end(super().value(seen), seen)


@dataclass(frozen=True, repr=False)
class Share(Exotic):
    """One unit of the underlying."""

    dates: Any = field(init=False, default=(0.0,))
    needs_past = False

    def value(self, seen: ObservedPaths) -> Array:
        return seen.spots[:, -1]

    def on_forwards(self, market: Market, dates: Floats, spot_factor: float) -> float:
        return market.spot * spot_factor


PRODUCTS: dict[str, type[Exotic]] = {
    re.sub("(?<=.)(?=[A-Z])", "_", name).lower(): each
    for name, each in list(globals().items())
    if isinstance(each, type) and issubclass(each, Exotic) and not isabstract(each)
    if each is not Payoff
}
"""By the names that a book has for them."""
TERMS = {name: term for each in PRODUCTS.values() for name, term in terms_of(each).items()}
"""The columns that they take."""
