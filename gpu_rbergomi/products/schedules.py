"""A deal's dates on trading days, and the spots that were fixed on them. Times are in years from
the market's date."""

import datetime
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked_date
from gpu_rbergomi.common.wording import argument, keyword, listed
from gpu_rbergomi.products.calendar import are_open
from gpu_rbergomi.products.market import Market

DAILY = "daily"
Say = Callable[[str], None]
"""Takes a warning."""

_LONGEST_HOLIDAY = 7  # days from one close to the next, unless a calendar says otherwise
_LONGEST_CLOSURE = 30
_TRADING_DAYS = 252
_MOST_NAMED = 8


def is_daily(value: object) -> bool:
    return isinstance(value, str) and value.lower() == DAILY


def is_on_the_calendar(value: Any) -> bool:
    """Whether a time, or any of a list, is other than a number of years."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
        return False
    kinds = str, datetime.date, np.datetime64
    return any(isinstance(item, kinds) for item in (value if _is_list(value) else [value]))


def checked_times(name: str, value: Any) -> Any:
    """With each calendar date as a `date`. Numbers are left to be checked later."""
    if _is_list(value):
        return tuple(checked_times(f"{name}[{place}]", item) for place, item in enumerate(value))
    if is_daily(value) and name.endswith("dates"):
        return DAILY
    try:
        return checked_date(name, value) if is_on_the_calendar(value) else value
    except InputError as error:
        raise InputError(f"{error} A number is counted in years from today.") from None


def _is_list(value: Any) -> bool:
    has_items = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
    return has_items and not isinstance(value, str)


def in_years(value: Any, today: datetime.date | None) -> Any:
    """Of what `checked_times` gives."""
    if isinstance(value, tuple):
        return tuple(in_years(item, today) for item in value)
    if not isinstance(value, datetime.date):
        return value
    if today is None:
        raise InputError(f"{value} is a calendar date, so the market needs its date.")
    return (value - today).days / 365


def daily(market: Market, start: float, last: float, say: Say) -> Floats:
    """Every trading day after the start, and the last date. If the market has no date, they are
    evenly spaced."""
    if market.date is None:
        return np.linspace(start, last, max(round(_TRADING_DAYS * (last - start)), 1) + 1)[1:]
    days, skipped = _trading_days(market, round(365 * start), round(365 * last))
    _name_the_skipped(market, skipped, say)
    return np.append(days / 365, last)


def spaced(market: Market, start: float, last: float, count: int, say: Say) -> Floats:
    """So many fixings after the start, of which the last is `last`. If the market has a date, they
    are rolled to trading days: from the same day of each month, where that gives so many."""
    even = start + (last - start) * np.arange(1, count + 1) / count
    if market.date is None or count == 1 or last <= start:
        return even
    first, end = round(365 * start), round(365 * last)
    days, skipped = _trading_days(market, first, end)
    if count - 1 > len(days):
        if count - 1 <= 1.05 * len(days):  # as when a year is said to have 252
            return daily(market, start, last, say)
        if market.calendar is None:
            return even  # such a deal is fixed at weekends too
        raise InputError(f"it has {count} fixings, but only {len(days) + 1} trading days.")
    wanted = _by_months(market.date, first, end, count)
    wanted = np.round(365 * even[:-1]).astype(np.int64) if wanted is None else wanted
    places = days.searchsorted(wanted)
    if (np.diff(places, append=len(days)) <= 0).any():  # two have rolled to one day
        places = np.arange(1, count) * (len(days) + 1) // count - 1
        _name_the_skipped(market, skipped, say)
    else:
        is_passed = (skipped[:, None] >= wanted) & (skipped[:, None] < days[places])
        _name_the_skipped(market, skipped[is_passed.any(axis=1)], say)
    return np.append(days[places] / 365, last)


def _by_months(today: datetime.date, first: int, end: int, count: int) -> Integers | None:
    """All but the last, in days from today, if the life is a whole number of months for each."""
    from dateutil.relativedelta import relativedelta

    start = today + datetime.timedelta(first)
    months = round((end - first) * 12 / 365.25)
    if not months or months % count:
        return None
    dates = [start + relativedelta(months=n * months // count) for n in range(1, count + 1)]
    days = np.array([(date - today).days for date in dates])
    return days[:-1] if abs(days[-1] - end) <= 4 else None


def _trading_days(market: Market, after: int, before: int) -> tuple[Integers, Integers]:
    """Those between these two, in days from today; and the past weekdays that were skipped.

    With no calendar, the history's own days are the past ones. But a long gap is no holiday: its
    days stay, so that the first of them is named as missing.
    """
    assert market.date
    today = market.date.toordinal()
    days = np.arange(after + 1, before)
    is_open = are_open(market.calendar, today + days)
    if market.calendar is not None or not market.history:
        return days[is_open], days[:0]
    is_known = np.isin(today + days, [day.toordinal() for day in market.history])
    closes = np.concatenate([[after], days[is_known & (days < 0)], [0]])
    gap = np.diff(closes)[(closes.searchsorted(days) - 1).clip(0, len(closes) - 2)]
    has_traded = np.where((days < 0) & (gap <= _LONGEST_HOLIDAY), is_known, is_open)
    return days[has_traded], days[is_open & ~has_traded]


def _name_the_skipped(market: Market, skipped: Integers, say: Say) -> None:
    """The latest are named, as those are the likeliest to be no holidays."""
    if market.date and len(skipped):
        names = [str(market.date + datetime.timedelta(int(day))) for day in skipped[-_MOST_NAMED:]]
        if len(skipped) > len(names):
            names.append(f"{len(skipped) - len(names)} more before those")
        say(
            f"The history has no close for {listed(names)}. A weekday with no close is taken to be "
            "a holiday, and has no fixing. To have that checked, give the exchange, as in "
            f"{argument('calendar', 'XNYS')}."
        )


def fixing(market: Market, years: float) -> float:
    """The spot on a day that is not after today, or on the next one that the calendar has open.
    Today's is the market's own, until the history has a close for it."""
    day = market.date and market.date + datetime.timedelta(round(365 * years))
    history: Mapping[Any, float] = market.history or {}
    if day and years and day not in history and market.calendar is not None:
        day = _following(market, day)
    if day in history:
        return history[day]
    if not years or (day and day == market.date and market.calendar is not None):
        return market.spot
    when = f"{day} ({years:.6g} years)" if day else f"the date at {years:.6g} years"
    if not (history and day):
        raise InputError(
            f"{when} has passed, and has no fixing. Give the deal's own past and initial, or the "
            f"market's {keyword('history')}{'' if day else ' with its date'}."
        )
    if market.calendar is not None:
        raise InputError(f"{day} was a trading day, but the history has no close for it.")
    raise InputError(
        f"{when} has passed, but the history has no close for it. If the exchange was closed, give "
        f"its calendar, as in {argument('calendar', 'XNYS')}: the next trading day is then taken."
    )


def _following(market: Market, day: datetime.date) -> datetime.date:
    is_open = are_open(market.calendar, day.toordinal() + np.arange(_LONGEST_CLOSURE))
    following = day + datetime.timedelta(int(is_open.argmax()))
    if market.date and following > market.date:
        raise InputError(
            f"{day} was no trading day, and the next has yet to come. Write that one, {following}."
        )
    return following
