"""What a product that depends on the path is, and what it is shown of the paths."""

import datetime
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cache
from numbers import Real
from types import ModuleType
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from gpu_rbergomi.common.arrays import Array, Floats, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import (
    SAME_DATE,
    as_floats,
    checked_choice,
    checked_dates,
    checked_number,
)
from gpu_rbergomi.common.wording import counted
from gpu_rbergomi.products import schedules
from gpu_rbergomi.products.market import Market, RateMove, spot_factors
from gpu_rbergomi.products.schedules import Say, fixing

UNDERFLOW = 1e-30
"""A spot below this share of the first has lost its digits in float32, or is about to."""
_HIGHEST_USUAL = {"trigger": 1.5, "strike": 1.5, "coupon_barrier": 1.25, "protection": 1.0}
_FAR = 20  # times the spot, or that share of it: a level beyond this is in another unit


class ProductTerm(NamedTuple):
    """What one of a product's fields may hold. Its check and its column in a book follow."""

    rule: str = ""
    """For a number, its key in `RULES`."""
    unit: Literal["share", "currency", "years", "switch"] = "share"
    """A book may give an amount of currency in percent of the spot, and years as a date."""
    none: float | None = None
    """A value beyond the rule, which says that the product has no such term."""
    choices: Mapping[str, str] | None = None
    """For a word, each that it may be, with its short form."""
    headers: str = ""
    """What else a book may call it."""
    takes_a_list: bool = False

    def checked(self, name: str, value: Any) -> Any:
        if self.choices:
            short = {brief: each for each, brief in self.choices.items()}
            lower = str(value).lower()
            word = short.get(lower, lower)
            return checked_choice(name, word if word in self.choices else value, self.choices)
        if self.unit == "switch":
            if not isinstance(value, Real | np.bool_) or value not in (0, 1):
                raise InputError(f"{name} is {value!r:.60}, but must be True or False.")
            return bool(value)
        if self.takes_a_list and (values := as_floats(name, value)).ndim == 1:
            return tuple(self._number(f"{name}[{i}]", v) for i, v in enumerate(values.tolist()))
        return self._number(name, value)

    def _number(self, name: str, value: Any) -> float:
        is_none = self.none is not None and np.array_equal(value, self.none)
        return float(value) if is_none else checked_number(name, value, self.rule)


Past = Annotated[Any, ProductTerm("spot", "currency", headers="past_spots", takes_a_list=True)]
Initial = Annotated[
    float | None,
    ProductTerm("spot", "currency", headers="initial_level initial_fixing initial_spot"),
]
StrikeDate = Annotated[
    float | None, ProductTerm("date_in_years", "years", headers="initial_fixing_date initial_date")
]

Ratio = Annotated[float, ProductTerm("share_of_spot")]
Date = Annotated[float, ProductTerm("date_in_years", "years")]
Times = Annotated[Any, ProductTerm("date_in_years", "years", takes_a_list=True)]


@cache
def terms_of(product: "type[Exotic]") -> dict[str, ProductTerm]:
    """Its fields that are annotated with one."""
    metadata = {each.name: getattr(each.type, "__metadata__", None) for each in fields(product)}
    return {name: notes[0] for name, notes in metadata.items() if notes}


@dataclass(frozen=True)
class ObservedPaths:
    """Some paths on a product's observed dates. The past spots come first."""

    spots: Array
    """Of shape (paths, dates). It is mostly a `Symbol`, so a payoff is plain NumPy code."""
    start: float
    """The spot on which the deal was struck. It stays when the spot is moved for a Greek."""
    discounts: Array
    """Of what each date fixes. What was paid before today has 0, so a payoff need not know which
    of its dates have passed."""
    xp: ModuleType = np
    shared: dict[str, Array] = field(default_factory=dict)
    """What another product on the same spots has worked out already."""

    @property
    def mean(self) -> Array:
        """Of each path's spots."""
        if "mean" not in self.shared:
            self.shared["mean"] = self.spots.mean(axis=1)
        return self.shared["mean"]

    @property
    def growth(self) -> Array:
        """Each spot over the one before."""
        spots = np.maximum(self.spots, UNDERFLOW * self.start)
        return np.concatenate([spots[:, :1] / self.start, spots[:, 1:] / spots[:, :-1]], axis=1)


class Choices(NamedTuple):
    """Where a deal may be ended early. An array has the shape (paths, those dates)."""

    places: Integers
    """Of the dates among the observed ones. None has passed, and none is the last."""
    level: Array
    if_ended: Array
    """All that the path pays, discounted, if it is ended then."""
    if_never: Array
    """The same for each path, if it is left to run."""
    is_alive: Array
    is_open: Array
    """Whether the deal is still there, and whether ending it is worth a thought."""
    depths: Callable[[Array], list[Array]]
    """How far a level lies on the far side of each barrier that matters, as a share."""
    unit: Array = 1.0
    """What the gain from waiting is measured in."""
    memories: Sequence[Array] = ()
    """What else the path has left that bears on the value, such as coupons that are owed."""
    strike: float | None = None
    """If it is an option."""


@dataclass(frozen=True, repr=False)
class Exotic(ABC):
    """Terms that do not change. `dates` are in years from today, and rise.

    Any time may instead be a calendar date, which is counted from the market's date. `dates` may
    be "daily", for every trading day up to `expiry`.

    A deal that was struck earlier also has these. What it lacks comes from the market's history.

    Args:
        past: The spots on those of the dates that are not after today.
        initial: The spot on which it was struck, which returns and triggers start from.
        strike_date: When that was, in years from today.

    Any deal may be paid later than it is fixed:

    Args:
        payment_lag: By so many years.
        payment_dates: Or on these, one for each of `dates`. One alone is that of the last.
    """

    dates: Any
    _: KW_ONLY
    past: Past = ()
    initial: Initial = None
    strike_date: StrikeDate = None
    expiry: Any = None
    payment_lag: Annotated[float | None, ProductTerm("payment_lag", "years")] = None
    payment_dates: Times = None
    takes_returns: ClassVar[bool] = False
    """Whether it divides one spot by another, which it cannot do once they underflow."""
    needs_initial: ClassVar[bool] = False
    needs_past: ClassVar[bool] = True
    has_currency: ClassVar[bool] = True
    """If not, its price is a share of a notional of 1."""
    is_note: ClassVar[bool] = False
    """Whether it is a loan to its issuer, and so is discounted at the funding spread too."""

    def __post_init__(self) -> None:
        on_calendar = self._on_the_calendar()
        for name, term in terms_of(type(self)).items():
            is_optional = getattr(type(self), name, 0) is None  # which is its default
            value = getattr(self, name)
            is_given = value is not None or not is_optional
            if is_given and name not in on_calendar:
                vars(self)[name] = term.checked(name, value)
        vars(self)["past"] = tuple(np.ravel(self.past).tolist())
        if (self.expiry is not None) != schedules.is_daily(vars(self).get("dates")):
            raise InputError('Give an expiry if the dates are "daily", and only then.')
        if on_calendar:  # the rest is checked once the market's date is known
            vars(self).setdefault("dates", ())
            vars(self).update({n: schedules.checked_times(n, v) for n, v in on_calendar.items()})
            return
        vars(self)["dates"] = tuple(checked_dates(self._given_dates(), may_be_past=True).tolist())
        self._check()
        self._check_payments()
        self._own_fixings()
        if self.strike_date is not None and not self.strike_date <= min(self.dates[0], 0):
            raise InputError(
                f"strike_date is {self.strike_date:g} years, but must not be after today or after "
                "the first date. A deal that is yet to be struck can be priced as a Payoff."
            )

    def _on_the_calendar(self) -> dict[str, Any]:
        """Those of its times that are not yet in years."""
        terms = terms_of(type(self)).items()
        names = [name for name, term in terms if term.rule == "date_in_years"]
        times = {name: vars(self).get(name) for name in ("dates", "expiry", *names)}
        return {name: value for name, value in times.items() if schedules.is_on_the_calendar(value)}

    def in_years(self, market: Market, say: Say) -> Self:
        """With every time counted from the market's date."""
        on_calendar = self._on_the_calendar()
        if not on_calendar:
            return self
        times = {name: schedules.in_years(v, market.date) for name, v in on_calendar.items()}
        terms = vars(self) | times
        if by_day := [name for name in times if schedules.is_daily(times[name])]:
            dates = np.ravel(terms["expiry"] if "dates" in by_day else terms["dates"])
            dates = checked_dates(dates, may_be_past=True)
            start = terms["strike_date"]
            if start is None and (self.past or self.initial or dates[0] <= 0):
                raise InputError(
                    f"its {by_day[0]} are daily, so it needs the strike_date on which they began."
                )
            start = checked_number("strike_date", start or 0.0, "date_in_years")
            times |= dict.fromkeys(by_day, schedules.daily(market, start, dates[-1], say))
        times["expiry"] = None
        return replace(self, **times)

    def doubts_on(self, market: Market) -> list[str]:
        """Those on the market's history, if it takes any of its fixings from that."""
        first = min(self.strike_date or 0, self.observed_dates[0])
        lacks_past = self.needs_past and not self.past and self.observed_dates[0] <= 0
        lacks_initial = self.needs_initial and self.is_live and not self.initial
        if not (market.history and market.date and (lacks_past or lacks_initial)):
            return []
        since = market.date + datetime.timedelta(round(365 * first))
        return market.history.doubts(market.spot, market.date, since)

    def _given_dates(self) -> Any:
        return self.dates

    def _check(self) -> None:  # noqa: B027
        """Check what no one `ProductTerm` can."""

    def _check_payments(self) -> None:
        if self.payment_dates is None:
            return
        if self.payment_lag is not None:
            raise InputError("payment_lag and payment_dates were both given, but only one may be.")
        vars(self)["payment_dates"] = paid = tuple(np.ravel(self.payment_dates).tolist())
        if len(paid) not in (1, len(self.dates)):
            raise InputError(
                f"payment_dates has {counted(len(paid), 'date')}, but must have 1, or one for each "
                f"of the {counted(len(self.dates), 'date')}."
            )
        for payment, date in zip(paid, self.dates[-len(paid) :], strict=True):
            if payment < date - SAME_DATE:
                raise InputError(
                    f"A payment is at {payment:g} years, which is before the date that fixes it, "
                    f"{date:g}."
                )

    @property
    def payment_times(self) -> Floats:
        """Of what each of the observed dates fixes."""
        times = np.array(self.observed_dates) + (self.payment_lag or 0)
        if self.payment_dates is not None:
            places = self._places(self.dates)[-len(self.payment_dates) :]
            times[places] = self.payment_dates
        return np.where(np.abs(times) < SAME_DATE, 0, times)

    def discounts(
        self, market: Market, years: float = 0.0, moved: RateMove | None = None
    ) -> Floats:
        """As `ObservedPaths` has them, once every date is that much nearer and keeps its rate."""
        times = self.payment_times
        rates = market.rates(times)[0] + (market.funding_spread if self.is_note else 0)
        discounts = np.where(times > 0, np.exp(-rates * (times - years)), times == 0)
        return discounts * moved.on_discounts(times) if moved else discounts

    def _places(self, dates: Sequence[float]) -> Integers:
        """Among the observed ones."""
        return np.searchsorted(self.observed_dates, np.subtract(dates, SAME_DATE))

    @abstractmethod
    def value(self, seen: ObservedPaths) -> Array:
        """What each path pays, discounted. It sees the `observed_dates`, and runs to its end."""

    @property
    def has_choices(self) -> bool:
        """Whether its holder or its issuer may end it on a date to come."""
        return False

    @property
    def is_callable(self) -> bool:
        """Whether it is the issuer who chooses."""
        return False

    def choices(self, seen: ObservedPaths) -> Choices:
        """Only if it `has_choices`."""
        raise NotImplementedError

    def notional(self, spot: float) -> float:
        """What `tol` is a share of."""
        return spot if self.has_currency else 1.0

    @property
    def grows_with(self) -> Literal["spot", "variance"] | None:
        """What it pays without bound on, if anything. Heavy tails in that could hide its value."""
        return None

    @property
    def observed_dates(self) -> tuple[float, ...]:
        """All on which it looks at the spot."""
        return tuple(self.dates)

    @property
    def future_dates(self) -> tuple[float, ...]:
        dates = self.observed_dates
        return dates[bisect_right(dates, 0) :]

    @property
    def is_live(self) -> bool:
        """Whether it says that it has been struck already."""
        return self.observed_dates[0] <= 0 or (self.initial, self.strike_date) != (None, None)

    @property
    def needs_paths(self) -> bool:
        """It does not if the forwards give its value, as when the past has settled what it pays."""
        return bool(self.dates[-1] > 0)

    @property
    def has_knocked_in(self) -> bool:
        """Whether its past has touched a barrier that switches a payment on."""
        return False

    def on_forwards(
        self, market: Market, dates: Floats, spot_factor: float, discounts: Floats | None = None
    ) -> float:
        """Its value if the spot is moved, and then follows the forwards to its future dates, which
        are now these."""
        discounts = self.discounts(market) if discounts is None else discounts
        forwards = market.forward(dates)
        forwards *= spot_factors(market, dates, np.array(spot_factor))
        spots = np.append(self.past, forwards)[None]
        return float(self.value(ObservedPaths(spots, self.initial or market.spot, discounts))[0])

    def if_exercised(self, spot: Floats, market: Market | None = None) -> Floats | None:
        """What it pays if its holder or its issuer ends it today, at each of these spots. None if
        nobody can. The market discounts a late payment."""
        return None

    def fixed_by(self, market: Market) -> Self:
        """With all the past spots, and the initial one, that it needs. Its times are in years."""
        if not self.is_live:
            return self
        fixings = self._own_fixings()
        initial = self.initial
        past = [
            fixings.get(date) or fixing(market, date if self.needs_past else 0)
            for date in self.observed_dates
            if date <= 0
        ]
        if self.needs_initial and initial is None:
            if self.strike_date is None:
                raise InputError(
                    f"its first date is at {self.observed_dates[0]:.6g} years, so it was struck "
                    "before today, and needs its initial level or its strike_date. If it is "
                    "struck today, leave out that date."
                )
            initial = fixing(market, self.strike_date)
        return replace(self, past=past, initial=initial)

    def _own_fixings(self) -> dict[float, float]:
        """`past`, by date. It may leave out today, and the dates that are only observed."""
        dates, observed = (
            [d for d in each if d <= 0] for each in (self.dates, self.observed_dates)
        )
        for candidate in dates, observed, [d for d in dates if d], [d for d in observed if d], []:
            if len(candidate) == len(self.past):
                return dict(zip(candidate, self.past, strict=True))
        lacking = "".join(f" There is none for {d:.6g} years." for d in dates[len(self.past) :][:1])
        raise InputError(
            f"past has {counted(len(self.past), 'spot')}, but must have one for each of the "
            f"{counted(len(dates), 'date')} up to today.{lacking}"
        )

    def check_against(self, spot: float) -> list[str]:
        """Raise if these terms make no sense at this spot. Gives a warning for each that is odd."""
        terms = terms_of(type(self))
        levels = {name: getattr(self, name) for name in terms if terms[name].unit == "currency"}
        strike = levels.get("strike") or 0
        if strike >= _FAR * spot:
            raise InputError(
                f"strike is {strike:g}, which is {strike / spot:,.0f} times the spot of {spot:g}. "
                "Give a market whose spot is in the same unit."
            )
        levels["past"] = min(self.past, default=0)
        warnings = [
            f"{name} is {level:g}, which is under a twentieth of the spot of {spot:g}. It is read "
            f"in the spot's unit: for that share of the spot, give {level * spot:g}."
            for name, level in levels.items()
            if level and level <= spot / _FAR
        ]
        highest = max((self.initial or 0, *self.past))
        if highest >= _FAR * spot:
            warnings.append(
                f"a fixing is {highest:g}, but the spot is {spot:g}. Check their units."
            )
        return warnings

    def stated(self) -> dict[str, Any]:
        """Its terms, without the keywords that have their defaults."""
        defaults = {each.name: each.default for each in fields(self) if each.kw_only}
        return {n: v for n, v in vars(self).items() if n not in defaults or v != defaults[n]}

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if not isinstance(value, tuple):
                return repr(str(value) if isinstance(value, datetime.date) else value)
            value = [str(time) for time in value] if schedules.is_on_the_calendar(value) else value
            return np.array2string(
                np.array(value), 999, 4, separator=", ", threshold=4, edgeitems=1
            )

        stated = self.stated()
        members = sorted(fields(self), key=lambda each: bool(each.kw_only))
        terms = (
            f"{f.name}={shown(stated[f.name])}" for f in members if f.init and f.name in stated
        )
        return f"{type(self).__name__}({', '.join(terms)})"


class CallOrPut(Exotic):
    """One that has a `strike`, and a `kind` that is "call" or "put"."""

    strike: float
    kind: str

    def _intrinsic(self, level: Array, seen: ObservedPaths, strike: Array = None) -> Array:
        strike = self.strike if strike is None else strike
        return seen.xp.maximum(level - strike if self.kind == "call" else strike - level, 0)

    @property
    def grows_with(self) -> Literal["spot", "variance"] | None:
        return "spot" if self.kind == "call" else None


def at_the_end(amounts: Array, seen: ObservedPaths) -> Array:
    """Paid on the last date."""
    return amounts * seen.discounts[-1]


def shares_in_money(shares: dict[str, float], start: float) -> list[str]:
    """A warning for each share of the starting level that looks like a level of its own. On a
    cheap share that is within the valid range."""
    return [
        f"{name} is {share:g}, which is read as {share:.0%} of the level of {start:g}. If it is a "
        f"price, give {share / start:.6g}."
        for name, share in shares.items()
        if (share > _HIGHEST_USUAL[name] or share == start != 1) and 0.2 < share / start < 2
    ]
