"""The products that depend on the path, and the shares and futures that hedge them.

S is seen on `dates`. Returns start from `initial`, which is today's spot unless it is given.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from inspect import isabstract
from typing import Annotated, Any, Literal, Self

import numpy as np

from gpu_rbergomi.common.arrays import Array, Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import SAME_DATE, checked_number
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.notes import Autocallable as Autocallable  # where pickles look for it
from gpu_rbergomi.products.notes import BufferedNote as BufferedNote
from gpu_rbergomi.products.paths import (
    CallOrPut,
    Choices,
    Date,
    Exotic,
    ObservedPaths,
    ProductTerm,
    Ratio,
    at_the_end,
    shares_in_money,
    terms_of,
)

Kind = Annotated[str, ProductTerm(choices={"call": "c", "put": "p"})]
Level = Annotated[float, ProductTerm("level", "currency")]
Variance = Annotated[float, ProductTerm("variance_strike")]
_KNOCKS = {"down_in": "di", "down_out": "do", "up_in": "ui", "up_out": "uo"}


@dataclass(frozen=True, repr=False)
class European(CallOrPut):
    """A call or a put on S(maturity). On one asset `price` is far sooner; this one goes on a
    basket, or shares its paths with exotics."""

    dates: Any = field(init=False)
    maturity: Date
    strike: Level
    kind: Kind = "call"

    def value(self, seen: ObservedPaths) -> Array:
        return at_the_end(self._intrinsic(seen.spots[:, -1], seen), seen)

    def _given_dates(self) -> Any:
        return [self.maturity]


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
        return super().check_against(spot) + shares_in_money({"strike": self.strike}, spot)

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
        return at_the_end(pays, seen)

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
        return (returns * returns).sum(axis=1) / self.life

    @property
    def life(self) -> float:
        """The years that the squared returns are divided by."""
        if self.days_per_year is None:
            return self._years
        returns = len(self.dates) - 1 if self.dates[0] == self.strike_date else len(self.dates)
        return returns / self.days_per_year

    @property
    def _years(self) -> float:
        """With no strike date, a live deal's first period is as long as the mean of the others, if
        it has ended or they are even."""
        first = self.dates[0]
        last = self.dates[-1]
        count = len(self.dates)
        lacks_its_start = self.strike_date is None and self.is_live
        if lacks_its_start and count > 1 and (first <= 0 or self._is_even):
            return float(last - min(first - (last - first) / (count - 1), 0))
        return float(last - (self.strike_date or 0))

    @property
    def _is_even(self) -> bool:
        return len(self.dates) > 1 and np.ptp(np.diff(self.dates)) < 1e-6

    def check_against(self, spot: float) -> list[str]:
        if not self.life > 0:
            raise InputError("its variance is over the years since its strike_date, so give that.")
        if self.days_per_year and not self._years / 4 < self.life < 3 * (self._years or np.inf):
            raise InputError(
                f"days_per_year is {self.days_per_year:g}, but its dates come about "
                f"{len(self.dates) / self._years:.0f} times a year. Give that, or leave it out."
            )
        is_guess = self.strike_date is None and not self._is_even and not self.days_per_year
        is_guess &= bool(self.past) or self.initial not in (None, spot)
        guess = f"it has no strike_date, so its variance is taken over {self.life:.4g} years."
        return super().check_against(spot) + ([guess] if is_guess else [])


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
        is_lost = self.kind == "put" and so_far > self.strike * self.life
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
class Bermudan(CallOrPut):
    """A put or a call that the holder may exercise on any of the dates.

    Its price is that of a fitted rule for exercise, so it is a lower bound.
    """

    strike: Annotated[float, ProductTerm("strike", "currency")]
    kind: Kind = "put"
    needs_past = False

    def value(self, seen: ObservedPaths) -> Array:
        return at_the_end(self._intrinsic(seen.spots[:, -1], seen), seen)

    def exercise_values(self, seen: ObservedPaths) -> Array:
        """What that would pay on each date, discounted."""
        return self._intrinsic(seen.spots, seen) * seen.discounts

    def if_exercised(self, spot: Floats, market: Market | None = None) -> Floats | None:
        if 0 not in self.dates:
            return None
        gain = spot - self.strike if self.kind == "call" else self.strike - spot
        return np.asarray(gain * (self.discounts(market)[self.dates.index(0)] if market else 1))

    @property
    def after_today(self) -> "Bermudan":
        return Bermudan(self.future_dates, self.strike, self.kind)

    @property
    def has_choices(self) -> bool:
        return len(self.future_dates) > 1

    def choices(self, seen: ObservedPaths) -> Choices:
        places = np.arange(len(self.past), len(self.dates) - 1)
        paid = self.exercise_values(seen)
        level = seen.spots[:, places]
        return Choices(
            places=places,
            level=level,
            if_ended=paid[:, places],
            if_never=paid[:, -1],
            is_alive=True,
            is_open=level > self.strike if self.kind == "call" else level < self.strike,
            depths=self.depths,
            unit=self.unit(level),
            strike=self.strike,
        )

    def unit(self, spots: Array) -> Array:
        """What exercise delivers. A call on the share is a put on cash."""
        return self.strike if self.kind == "put" else np.maximum(spots, 1e-6 * self.strike)

    def depths(self, spots: Array) -> list[Array]:
        """How far it is in the money, which is below 1."""
        given_up = spots if self.kind == "put" else self.strike
        return [1 - np.minimum(given_up / self.unit(spots), 3)]


@dataclass(frozen=True, repr=False)
class Payoff(Exotic):
    """Pays `function(spots)`.

    Args:
        function: Takes an array of shape (paths, dates), and gives what each path is paid on the
            last date; or, in that shape, on each date. On a `Basket` the array has the assets in
            a third axis. The function may be called many times, from several threads.
        scale: What `tol` is a share of. The default is the spot: give 1 for a payoff that has no
            currency, such as a digital's.
        is_note: Discounts it at the market's funding spread too.
    """

    function: Callable[[Array], Array]
    scale: float | None = None
    _: KW_ONLY
    is_note: bool = False  # type: ignore[misc]
    past_by_asset: Any = field(default=None, hash=False)
    """What `past` was, if it had the spots of each asset of a basket by its name."""

    def __post_init__(self) -> None:
        if isinstance(self.past, Mapping):
            vars(self).update(past_by_asset=dict(self.past), past=())
        super().__post_init__()

    def value(self, seen: ObservedPaths) -> Array:
        paid, shape = self.function(seen.spots.copy("K")), seen.spots.shape  # others see it too
        if not isinstance(paid, type(seen.spots)):
            paid = np.asarray(paid)
        if paid.shape not in (shape[:1], shape[:2]) or paid.dtype.kind not in "biuf":
            raise InputError(
                f"A Payoff's function was given spots of the shape {shape}, and gave {paid.dtype} "
                f"of the shape {paid.shape}. It must give one real number for each path, in the "
                f"shape {shape[:1]}, or for each path and date."
            )
        paid = paid if seen.xp is np else seen.xp.asarray(paid)
        return (paid * seen.discounts).sum(axis=1) if paid.ndim > 1 else at_the_end(paid, seen)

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

    def on_forwards(
        self, market: Market, dates: Floats, spot_factor: float, discounts: Floats | None = None
    ) -> float:
        return market.spot * spot_factor


PRODUCTS: dict[str, type[Exotic]] = {
    re.sub("(?<=.)(?=[A-Z])", "_", name).lower(): each
    for name, each in list(globals().items())
    if isinstance(each, type) and issubclass(each, Exotic) and not isabstract(each)
    if each not in (Payoff, European)
}
"""By the names that a book has for them. Its European options on one asset go to `price`."""
TERMS = {name: term for product in PRODUCTS.values() for name, term in terms_of(product).items()}
"""The columns that they take."""
