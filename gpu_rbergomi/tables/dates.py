"""Dates, times of day and tenors, as people and programs write them."""

import re
from collections.abc import Iterable, Sequence
from datetime import date, datetime, timedelta

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import choices
from gpu_rbergomi.tables.numbers import Ambiguity

ORDERS = ("dmy", "mdy")
YEARS_IN = {"years": 1.0, "months": 1 / 12, "weeks": 7 / 365, "days": 1 / 365}

_TIME = r"(?:[T\s,]+\d{1,2}:\d{2}.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.](\d{1,2})[-/.](\d{1,2})|(\d\d)(\d\d)(?:\.0)?)" + _TIME)
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])\s?(\d{1,2})\2\s?(\d{4}|\d{2})" + _TIME)
_DAY_NUMBER = re.compile(r"[3-7]\d{4}([.,]\d+)?")  # a spreadsheet's, from 1982 to 2119
# Seconds since 1970, or their thousandths, millionths or billionths: from 2001 to 2096.
_EPOCH = re.compile(r"([1-3]\d{9})(?:\d{3}){0,3}(?:\.\d+)?")
_CLOCK = re.compile(r"(?<![\d:+-])(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([AP]M)?", re.IGNORECASE)
_TENOR = re.compile(
    r"(\d+(?:[.,]\d+)?)\s*(days?|d|weeks?|wks?|w|months?|mths?|mo|m|years?|yrs?|y)", re.IGNORECASE
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WITHIN = re.compile(
    r"(?<!\d)(?:\d{4}[-/.]\d\d[-/.]\d\d|20\d{6}|\d{1,2}[-/.]\d{1,2}[-/.]\d{4}"
    rf"|\d{{1,2}}[- /]?{_MONTH}[- /]?(?:\d{{4}}|\d\d)|{_MONTH} \d{{1,2}},? \d{{4}})(?!\d)",
    re.IGNORECASE,
)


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
        if _DAY_NUMBER.fullmatch(cell):
            return date(1899, 12, 30) + timedelta(int(cell[:5]))
        seconds = _epoch_seconds(cell)
        if seconds is not None:
            return date(1970, 1, 1) + timedelta(seconds // 86400)
        if re.search("[A-Za-z]{3}", cell) and re.search(_MONTH, cell, re.IGNORECASE):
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


def _epoch_seconds(cell: str) -> int | None:
    if re.fullmatch(r"\d\.\d+e\+1[58]", cell):  # as a float of this size is printed
        cell = f"{float(cell):.0f}"
    return int(match[1]) if (match := _EPOCH.fullmatch(cell)) else None


def is_date(cell: str) -> bool:
    return any(read_date(cell, order) for order in ORDERS)


def time_of_day(cell: str) -> float:
    """As a share of the day, on the cell's own clock. NaN if it has none."""
    seconds = _epoch_seconds(cell)
    if seconds is not None:
        return seconds % 86400 / 86400
    match = _DAY_NUMBER.fullmatch(cell)
    if match and match[1]:
        return float("." + match[1][1:])
    match = _CLOCK.search(cell)
    if not match:
        return np.nan
    hour = (
        int(match[1]) % 12 + (12 if match[4].upper() == "PM" else 0) if match[4] else int(match[1])
    )
    return (3600 * hour + 60 * int(match[2]) + float(match[3] or 0)) / 86400


def dates_within(words: str) -> list[str]:
    """The parts of a title or a name that are dates."""
    return [written for written in _WITHIN.findall(words) if is_date(written)]


def read_tenor(cell: str) -> float | None:
    """The years in `3M`, `2 weeks` or `1Y6M`."""
    if cell.upper() in ("ON", "O/N"):
        return YEARS_IN["days"]
    if not cell or _TENOR.sub("", cell).strip():
        return None
    units = {name[0]: years for name, years in YEARS_IN.items()}
    parts = _TENOR.findall(cell)
    return sum(float(count.replace(",", ".")) * units[unit[0].lower()] for count, unit in parts)


def find_date_order(cells: Iterable[str]) -> str | None:
    """The order shown by the dates that can be read only one way, if they agree."""
    shown: set[str] = set()
    for cell in set(cells):
        if _YEAR_LAST.fullmatch(cell):
            orders = [order for order in ORDERS if read_date(cell, order)]
            shown.update(orders if len(orders) == 1 else ())
    return shown.pop() if len(shown) == 1 else None


def read_dates(cells: Sequence[str], order: str | None) -> tuple[Floats, dict[int, str]]:
    """The cells' day numbers, NaN where blank, and by index what is wrong with those unread.

    With no `order`, it is taken from the dates that can be read only one way.
    """
    distinct = set(cells) - {""}
    order = order or find_date_order(distinct)
    readings = {"": (np.nan, "")}
    for cell in distinct:
        days = (read_date(cell, each) for each in ([order] if order else ORDERS))
        readings[cell] = _reading(cell, sorted({day for day in days if day}))
    faults = {i: fault for i, cell in enumerate(cells) if (fault := readings[cell][1])}
    return np.array([readings[cell][0] for cell in cells], dtype=np.float64), faults


def _reading(cell: str, days: list[date]) -> tuple[float, str]:
    if len(days) == 1:
        return days[0].toordinal(), ""
    if days:
        return np.nan, Ambiguity(
            f"is {cell!r}, which could be {days[0]} or {days[1]}. "
            f"Say which: {choices('date_order', *ORDERS)}."
        )
    return np.nan, f"is {cell!r}, but must be a date, such as 2027-03-19."


def given_date(given: object, order: str | None, name: str) -> date | None:
    """From an argument."""
    if isinstance(given, datetime):
        return given.date()
    if given is None or isinstance(given, date):
        return given
    days, faults = read_dates([str(given).strip() or "?"], order)
    if faults:
        raise InputError(f"The {name} {faults[0]}")
    return as_date(days[0])


def as_date(day_number: float) -> date:
    return date.fromordinal(int(day_number))
