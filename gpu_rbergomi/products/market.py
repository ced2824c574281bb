"""A day's spot, rates and dividends, which give the forward and the discount to any maturity."""

import datetime
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import AssumptionWarning, InputError, warn
from gpu_rbergomi.common.rules import SAME_DATE, as_floats, checked, checked_date, checked_number
from gpu_rbergomi.common.storage import document, opened_document, write_whole
from gpu_rbergomi.products.calendar import Calendar, checked_calendar
from gpu_rbergomi.products.history import History

ZeroRates: TypeAlias = float | tuple[float, ...]

_FORMAT = "gpu-rbergomi market"
_SINCE_VERSION_2 = "cash_dividends", "history"
_LEAST_LEFT = 0.01  # of the forward, once a shock of the spot has left too little for the dividends
NO_DISCOUNTS = "The quotes have no discounts, so the market's rate is 0."
TRADING_HOURS = 6.5
_NEAR_TERM = 0.25  # years: the forwards up to here are led back to today, for want of a spot


class HasForwards(Protocol):
    """What a market needs of `Quotes`."""

    @property
    def maturity(self) -> Floats: ...
    @property
    def forward(self) -> Floats: ...
    @property
    def discount(self) -> Floats: ...
    @property
    def spot(self) -> float | None: ...
    @property
    def date(self) -> datetime.date | None: ...


@dataclass(frozen=True, init=False, repr=False)
class Market:
    """The forward to T is spot · exp((rate − dividend) T), and the discount is exp(−rate T).

    Args:
        spot: Today's price of the underlying.
        rate: Continuously compounded. With `maturities`, it may be a zero rate for each.
        dividend: The yield, likewise.
        date: The valuation date, for a book that has expiry dates.
        maturities: In years, rising. Between two, the logarithms of the forward and of the discount
            are straight lines. Outside them the nearest one's rates hold.
        cash_dividends: Amounts by their ex-dates, which are years or calendar dates. Each that is
            still to come lowers the forward from its date on, by its amount carried forward.
        history: The spot's closes by calendar date, for deals' past fixings: a Series, a mapping,
            a DataFrame or a file.
        calendar: The days on which deals are fixed: an exchange's code, such as "XNYS", or a list
            of holidays. The default is weekdays.
        funding_spread: What the issuer of a note pays above the rate. It discounts a note's
            payments, and changes no forward and no option.

    >>> Market(spot=5000, rate=0.04, dividend=0.013).forward([0.5, 1]).round(2)
    array([5067.96, 5136.84])
    """

    spot: float
    rate: ZeroRates
    dividend: ZeroRates
    date: datetime.date | None
    maturities: tuple[float, ...] | None
    cash_dividends: Mapping[Any, float] | None = field(default=None, hash=False)
    history: History | None = field(default=None, hash=False)
    calendar: Calendar = None
    funding_spread: float = 0.0

    def __init__(
        self,
        spot: float,
        rate: ArrayLike = 0.0,
        dividend: ArrayLike = 0.0,
        date: datetime.date | str | None = None,
        maturities: ArrayLike | None = None,
        cash_dividends: Mapping[Any, float] | None = None,
        history: Any = None,
        calendar: Any = None,
        funding_spread: float = 0.0,
    ) -> None:
        times = None if maturities is None else checked("maturities", maturities, "maturity")
        if times is not None and (times.ndim != 1 or not times.size or (np.diff(times) <= 0).any()):
            raise InputError("maturities must be a list of years that rise.")
        vars(self).update(
            spot=checked_number("spot", spot),
            rate=_checked_rates("rate", rate, times),
            dividend=_checked_rates("dividend", dividend, times),
            date=None if date is None else checked_date("date", date),
            maturities=None if times is None else tuple(times.tolist()),
            cash_dividends=_checked_dividends(cash_dividends),
            history=None if history is None else History.of(history),
            calendar=checked_calendar(calendar),
            funding_spread=checked_number("funding_spread", funding_spread),
        )
        if self.cash_dividends and (share := self._paid[1][-1]) >= 1:
            raise InputError(
                f"The cash dividends are worth {share * self.spot:g} today, which is more than "
                f"the spot of {self.spot:g}."
            )

    @classmethod
    def from_quotes(cls, quotes: HasForwards, history: Any = None, calendar: Any = None) -> Self:
        """With the chain's date, and its own forward and discount at each of its expiries."""
        if not hasattr(quotes, "discount"):
            raise InputError(f"quotes is {quotes!r:.60}, but must be what read_quotes returns.")
        known = ~np.isnan(quotes.forward)
        if not known.any():
            raise InputError("These quotes have no forwards, so they give no market.")
        times, first = np.unique(quotes.maturity[known], return_index=True)
        forward = quotes.forward[known][first]
        rate = -np.log(quotes.discount[known][first]) / times
        has_rate = ~np.isnan(rate)
        if has_rate.any():
            rate = np.interp(times, times[has_rate], rate[has_rate])
        else:
            warn(NO_DISCOUNTS, AssumptionWarning)
            rate = np.zeros(len(times))
        spot = quotes.spot or _implied_spot(times, forward, rate)
        dividend = rate - np.log(forward / spot) / times
        return cls(spot, rate, dividend, quotes.date, times, history=history, calendar=calendar)

    def rates(self, maturity: ArrayLike) -> tuple[Floats, Floats]:
        """The zero rate and the dividend yield to each maturity."""
        time = as_floats("maturity", maturity)

        def at(rates: ZeroRates) -> Floats:
            if isinstance(rates, float):
                return np.full(time.shape, rates)
            nodes = np.array(self.maturities)
            within = np.clip(time, nodes[0], nodes[-1])
            return np.asarray(np.interp(within, nodes, nodes * rates) / within)

        return at(self.rate), at(self.dividend)

    def forward(self, maturity: ArrayLike) -> Floats:
        gross = self._gross_forward(maturity)
        return np.asarray(gross - self.carried(maturity)) if self.cash_dividends else gross

    def carried(self, maturity: ArrayLike) -> Floats:
        """What the cash dividends take off the forward. A share opens without the dividend that
        goes ex on that day, so an option that settles at the open has it taken off too."""
        times, shares = self._paid
        years = as_floats("maturity", maturity)
        at_close = years + TRADING_HOURS / 24 / 365
        is_morning = np.abs(at_close - np.round(365 * at_close) / 365) < SAME_DATE
        count = times.searchsorted(np.where(is_morning, at_close, years) + SAME_DATE)
        return np.asarray(shares[count] * self._gross_forward(maturity))

    def _gross_forward(self, maturity: ArrayLike) -> Floats:
        rate, dividend = self.rates(maturity)
        return np.asarray(self.spot * np.exp((rate - dividend) * np.asarray(maturity)))

    @property
    def _paid(self) -> tuple[Floats, Floats]:
        """The years to each cash dividend; and the share of the spot that none of them is worth,
        then the first, then the first two, and so on."""
        times, cash = np.reshape(sorted(self.dividends_in_years().items()), (-1, 2)).T
        return times, np.append(0, np.cumsum(cash / self._gross_forward(times)))

    def dividends_in_years(self) -> dict[float, float]:
        """The cash dividends that are still to come."""
        by_time: dict[float, float] = {}
        for day, cash in (self.cash_dividends or {}).items():
            years = day
            if isinstance(day, datetime.date):
                if self.date is None:
                    raise InputError(
                        f"A cash dividend is dated {day}, so the market needs its date."
                    )
                years = (day - self.date).days / 365
            if years >= SAME_DATE:
                by_time[years] = by_time.get(years, 0) + cash
        return by_time

    def discount(self, maturity: ArrayLike) -> Floats:
        return np.asarray(np.exp(-self.rates(maturity)[0] * np.asarray(maturity)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the market as JSON. `load` gives back exactly the same numbers."""
        write_whole(path, market_file(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a market that `save` wrote."""
        spot, *others = names = [each.name for each in fields(cls)]
        with opened_document(path, _FORMAT, {1: [spot], 2: [spot], 3: [spot]}, others) as content:
            if not isinstance(content.get("history") or {}, dict):
                raise InputError("history must hold a close for each date.")
            return cls(**{name: content[name] for name in names if name in content})

    def __repr__(self) -> str:
        return f"Market({', '.join(f'{n}={v!r}' for n, v in _arguments(self).items())})"


class RateMove(NamedTuple):
    """Of the zero rates and the dividend yields to the maturities above `low`, up to `high`. What
    any cash dividends are worth today stays as it is."""

    low: float
    high: float
    rate: float
    dividend: float

    def on_forwards(self, times: Floats) -> Floats:
        return np.asarray(np.exp((self.rate - self.dividend) * self._within(times)))

    def on_discounts(self, times: Floats) -> Floats:
        return np.asarray(np.exp(-self.rate * self._within(times)))

    def _within(self, times: Floats) -> Floats:
        return np.asarray(
            times * ((times - SAME_DATE > self.low) & (times - SAME_DATE <= self.high))
        )


def _arguments(market: Market) -> dict[str, Any]:
    every = {each.name: getattr(market, each.name) for each in fields(market)}
    if market.calendar is None:
        del every["calendar"]
    if not market.funding_spread:
        del every["funding_spread"]
    return {name: each for name, each in every.items() if each or name not in _SINCE_VERSION_2}


def for_paths(market: Market) -> Market:
    """Without the history and the calendar, which paths do not need."""
    has_either = market.history or market.calendar is not None
    return replace(market, history=None, calendar=None) if has_either else market


def later(market: Market, dates: Floats, years: float) -> Market:
    """As it will be for these dates once they are that much nearer. Each keeps its zero rates, and
    the cash dividends that come before it."""
    if not years or not (market.maturities or market.cash_dividends):
        return market
    carried = market.carried(dates)
    gross = carried + market.forward(dates)
    cash = np.maximum(np.diff(carried / gross, prepend=0), 0) * gross
    paid = {
        day: each for day, each in zip(dates - years, cash, strict=True) if each > 1e-14 * gross[0]
    }
    return Market(market.spot, *market.rates(dates), None, dates - years, paid)


def forward_move(spot_move: Floats, carried_share: Floats | float) -> Floats:
    """The move of a forward's logarithm for that of the spot's. It is the larger where cash
    dividends, which stay as they are, have taken this multiple of it off."""
    more = np.maximum(-carried_share * np.expm1(-spot_move), _LEAST_LEFT - 1)
    return np.asarray(spot_move + np.log1p(more))


def spot_factors(market: Market, dates: Floats, factors: Floats) -> Floats:
    """On the forward to each date, in a new last axis, for each of these factors on the spot."""
    if not market.cash_dividends:
        return factors[..., None].repeat(len(dates), axis=-1)
    carried_share = market.carried(dates) / market.forward(dates)
    return np.asarray(np.exp(forward_move(np.log(factors)[..., None], carried_share)))


def checked_market(market: object, name: str = "market") -> Market:
    if not isinstance(market, Market):
        raise InputError(
            f"{name} is {market!r:.60}, but must be a Market, such as Market(spot=100)."
        )
    return market


def _checked_rates(name: str, given: ArrayLike, maturities: Floats | None) -> ZeroRates:
    rates = as_floats(name, given)
    if not rates.ndim:
        return checked_number(name, given)
    if maturities is None or rates.shape != maturities.shape:
        raise InputError(f"{name} must be one number, or one for each of maturities.")
    # Over a day or two, a tick in the forward is a huge rate, so the rule is on the whole gain.
    checked(name, rates * np.minimum(maturities, 1), name)
    return tuple(rates.tolist())


def market_file(market: Market) -> bytes:
    """Of the earliest version whose readers know all that it has."""
    members: dict[str, Any] = _arguments(market) | {"date": market.date and market.date.isoformat()}
    newer = {
        name: {str(day): each for day, each in members[name].items()}
        for name in _SINCE_VERSION_2
        if name in members
    }
    if isinstance(market.calendar, tuple):
        members["calendar"] = [day.isoformat() for day in market.calendar]
    version = 3 if members.keys() & {"calendar", "funding_spread"} else 2 if newer else 1
    return document(_FORMAT, version, members | newer)


def _checked_dividends(given: Any) -> dict[Any, float] | None:
    if given is None:
        return None
    if not hasattr(given, "items"):
        raise InputError(
            f"cash_dividends is {given!r:.60}, but must give an amount for each date, as in "
            "{0.25: 0.5}."
        )
    amounts: dict[Any, float] = {}
    for key, cash in given.items():
        name, day = "A date of cash_dividends", key
        if isinstance(key, str) and not re.match(r"\d{4}", key):  # as JSON holds years
            with suppress(ValueError):
                day = float(key)
        day = (
            checked_number(name, day, "date_in_years")
            if isinstance(day, Real)
            else checked_date(name, day)
        )
        amounts[day] = amounts.get(day, 0) + checked_number(
            f"cash_dividends[{key!r}]", cash, "cash"
        )
    return amounts or None


def _implied_spot(times: Floats, forward: Floats, rate: Floats) -> float:
    """With one expiry, the dividend is taken to be 0."""
    far = min(max(int(np.searchsorted(times, _NEAR_TERM)), 1), len(times) - 1)
    carry = np.log(forward[far] / forward[0]) / (times[far] - times[0]) if far else rate[0]
    return float(forward[0] * np.exp(-carry * times[0]))
