"""Which days an exchange is open. A day is its number, as `date.toordinal` gives it."""

import datetime
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked_date, did_you_mean
from gpu_rbergomi.common.wording import named

Calendar: TypeAlias = str | tuple[datetime.date, ...] | None
"""An exchange's code, or the holidays among the weekdays. None is weekdays too, but does not
claim to know the holidays."""

WEEKDAYS = "weekdays"
_FIRST_YEAR, _LAST_YEAR = 1900, 2200


def checked_calendar(given: Any) -> Calendar:
    if given is None:
        return None
    if isinstance(given, str):
        return _checked_name(given)
    if not isinstance(given, Iterable):
        raise InputError(
            f"{named('calendar')} is {given!r:.60}, but must be an exchange's code, such as XNYS, "
            "or a list of holidays."
        )
    return tuple(sorted({checked_date("A holiday of the calendar", day) for day in given}))


def _checked_name(name: str) -> str:
    if name.lower() == WEEKDAYS:
        return WEEKDAYS
    import exchange_calendars  # which needs pandas, and so is slow to import

    known = {code.lower(): code for code in exchange_calendars.get_calendar_names()}
    if name.lower() not in known:
        raise InputError(
            f"{named('calendar')} is {name!r:.60}, but must be an exchange's code, such as XNYS or "
            f"XLON, or a list of holidays.{did_you_mean(name, known)}"
        )
    return str(exchange_calendars.resolve_alias(known[name.lower()]))


def are_open(calendar: Calendar, days: Integers) -> Flags:
    """In the years whose holidays an exchange has not published, it is open on weekdays."""
    is_open = (days - 1) % 7 < 5  # day 1 was a Monday
    if isinstance(calendar, tuple):
        return np.asarray(is_open & ~np.isin(days, [day.toordinal() for day in calendar]))
    if calendar in (None, WEEKDAYS) or not len(days):
        return np.asarray(is_open)
    ends = (datetime.date.fromordinal(int(day)).year for day in (days.min(), days.max()))
    first, last = (year // 10 * 10 for year in ends)
    for decade in range(max(first, _FIRST_YEAR), min(last + 1, _LAST_YEAR), 10):
        known, sessions = _sessions(calendar, decade)
        is_known = (days >= known.start) & (days < known.stop)
        is_open = np.where(is_known, np.isin(days, sessions), is_open)
    return np.asarray(is_open)


@lru_cache(maxsize=64)
def _sessions(name: str, decade: int) -> tuple[range, list[int]]:
    """The days of these ten years that the library knows of, and those that are open."""
    import exchange_calendars

    exchange = type(exchange_calendars.get_calendar(name))
    first, last = datetime.date(decade, 1, 1), datetime.date(decade + 9, 12, 31)
    first = max(first, bound.date()) if (bound := exchange.bound_min()) else first
    last = min(last, bound.date()) if (bound := exchange.bound_max()) else last
    if first >= last:
        return range(0), []
    sessions = exchange(start=first.isoformat(), end=last.isoformat()).sessions
    return range(first.toordinal(), last.toordinal() + 1), [day.toordinal() for day in sessions]
