"""Dates as people write them. A time of day is ignored."""

import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta

import numpy as np

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.errors import InputError

_TIME = r"(?:[T\s,]+\d{1,2}:\d{2}.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.](\d{1,2})[-/.](\d{1,2})|(\d\d)(\d\d)(?:\.0)?)" + _TIME)
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])\s?(\d{1,2})\2\s?(\d{4}|\d{2})" + _TIME)
ORDERS = ("dmy", "mdy")


def read_date(cell: str, order: str) -> date | None:
    """The cell's date if it writes day and month in this order, or None if it is none then."""
    try:
        if match := _YEAR_FIRST.fullmatch(cell):
            year, month, day = (int(part) for part in match.groups() if part)
            return date(year, month, day)
        if match := _YEAR_LAST.fullmatch(cell):
            first, second, year = int(match[1]), int(match[3]), int(match[4])
            # Dots are a day-first habit wherever they are used.
            day, month = (first, second) if order == "dmy" or match[2] == "." else (second, first)
            return date(year + 2000 if year < 100 else year, month, day)
        if re.fullmatch(r"[3-7]\d{4}(\.\d+)?", cell):  # a spreadsheet's day number, 1982 to 2119
            return date(1899, 12, 30) + timedelta(int(cell[:5]))
        if re.search("[A-Za-z]{3}", cell):
            from dateutil import parser  # slow to import, and seldom needed

            # The parser fills in what is missing, so a whole date is one that two fillers agree on.
            one, other = (
                parser.parse(cell, default=filler, ignoretz=True).date()
                for filler in (datetime(2000, 1, 1), datetime(2004, 3, 3))
            )
            return one if one == other else None
    except (ValueError, OverflowError):
        pass
    return None


def read_dates(cells: Sequence[str], order: str | None) -> tuple[Floats, dict[int, str]]:
    """The cells' day numbers, NaN where blank, and by index what is wrong with those unread.

    With no `order`, it is taken from the dates that can be read only one way.
    """
    ways = {cell: {each: read_date(cell, each) for each in ORDERS} for cell in set(cells) - {""}}
    shown = {
        each for found in ways.values() for each in ORDERS if found[each] and None in found.values()
    }
    orders = [order] if order else list(shown) if len(shown) == 1 else list(ORDERS)
    readings = {"": (np.nan, "")}
    for cell, found in ways.items():
        readings[cell] = _reading(cell, sorted({day for each in orders if (day := found[each])}))
    faults = {i: fault for i, cell in enumerate(cells) if (fault := readings[cell][1])}
    return np.array([readings[cell][0] for cell in cells], dtype=np.float64), faults


def _reading(cell: str, days: list[date]) -> tuple[float, str]:
    if len(days) == 1:
        return days[0].toordinal(), ""
    if days:
        return np.nan, (
            f"is {cell!r}, which could be {days[0]} or {days[1]}. "
            "Say which: --date-order dmy or --date-order mdy."
        )
    return np.nan, f"is {cell!r}, but must be a date, such as 2027-03-19."


def valuation_date(given: date | str | None, order: str | None) -> date | None:
    if isinstance(given, datetime):
        return given.date()
    if given is None or isinstance(given, date):
        return given
    days, faults = read_dates([str(given).strip() or "?"], order)
    if faults:
        raise InputError(f"The valuation date {faults[0]}")
    return date.fromordinal(int(days[0]))
