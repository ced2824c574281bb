"""The dates in a book's cells, and what they show of a deal that was struck before today."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats, first_known
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import MOST_DATES, checked_count
from gpu_rbergomi.files.contents import says_no
from gpu_rbergomi.files.maturities import (
    is_plain_number,
    look_like_days,
    warn_of_days,
    years_in_cell,
)
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.files.vocabulary import is_for_a_year, words
from gpu_rbergomi.products.exotics import Autocallable
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.schedules import DAILY, fixing, spaced
from gpu_rbergomi.tables import dates
from gpu_rbergomi.tables.columns import Columns
from gpu_rbergomi.tables.dates import as_date
from gpu_rbergomi.tables.table import plain

_OPTIONAL = "payment_lag", "payment_dates", "issuer_call_dates"  # where a no means none
_BEGINNINGS = {"trade", "traded", "deal", "issue", "inception", "effective", "start", "struck"}


def read_times(book: Reading, meaning: str) -> list[Floats]:
    """The times in each row's cell, in years. Each may be a number, a tenor or a calendar date."""
    columns = book.columns
    times = [np.empty(0)] * len(columns)
    if meaning not in columns:
        return times
    rows = _items(columns, meaning)
    if meaning in _OPTIONAL:
        rows = [[] if says_no(cell := "".join(row)) or plain(cell) == "t0" else row for row in rows]
    every = {item for row in rows for item in row}
    order = columns.date_order or _date_order(columns)
    unit = book.time_unit
    numbers = np.array([float(item.replace(",", ".")) for item in every if is_plain_number(item)])
    if not unit and len(numbers) and look_like_days(numbers):
        warn_of_days(book, meaning, numbers)
    years = cache(years_in_cell)
    todays = np.nan_to_num(book.todays).tolist()
    for row, (items, today) in enumerate(zip(rows, todays, strict=True)):
        try:
            if not (meaning.endswith("dates") and [item.lower() for item in items] == [DAILY]):
                times[row] = np.array(
                    [years(item, today, order, unit or "years") for item in items]
                )
        except InputError as error:
            columns.faults.setdefault(row, f"A time in {columns.heading(meaning)} {error}")
    return times


def read_time(book: Reading, meaning: str) -> Floats:
    """For a cell that has only one. NaN where it is blank."""
    times = read_times(book, meaning)
    if meaning in book.columns:
        is_many = np.array([len(each) > 1 for each in times])
        book.columns.reject(is_many, f"{book.columns.heading(meaning)} must have only one time.")
    return np.array([each[0] if len(each) else np.nan for each in times])


def _items(columns: Columns, meaning: str) -> list[list[str]]:
    """A date such as `15 Jan 2027` stays in one item."""

    def joined(cell: object) -> object:
        for written in dates.dates_within(cell) if isinstance(cell, str) and " " in cell else ():
            cell = str(cell).replace(written, re.sub(",? ", "-", written))
        return cell

    columns.used.add(meaning)
    of_text = cache(lambda cell: columns.items(joined(cell)))
    cells = columns.table.columns[columns.fields[meaning].place]
    return [of_text(cell) if isinstance(cell, str) else columns.items(cell) for cell in cells]


def _date_order(columns: Columns) -> str | None:
    lists = "dates", "knock_in_dates", "issuer_call_dates", "payment_dates"
    meanings = (meaning for meaning in (*lists, "strike_date", "start") if meaning in columns)
    return dates.find_date_order(
        p for meaning in meanings for row in _items(columns, meaning) for p in row
    )


def daily_rows(book: Reading, meaning: str) -> Flags:
    return np.asarray(np.char.lower(book.columns.words(meaning)) == DAILY)


def with_fixings(book: Reading, listed: Sequence[Floats], maturity: Floats) -> list[Floats]:
    """The listed dates, or for a row that has none, its fixings. They are evenly spaced from the
    strike date, or else from today, and the last is at the maturity.

    They are rolled to trading days if the deal is on the calendar. One that is given in years from
    today is not, and nor is one that lists its own past spots.
    """
    columns = book.columns
    start = read_time(book, "strike_date")
    schedules = list(listed)
    has_expiry = ~np.isnan(columns.days("expiry")) if "expiry" in columns.used else False
    is_dated = (start < 0) | has_expiry | (book.given.calendar_or_markets() is not None)
    is_dated &= columns.words("past") == ""
    is_daily = daily_rows(book, "dates")
    for row, count in enumerate(columns.numbers("fixings").tolist()):
        if np.isnan(count + maturity[row]) or count == len(schedules[row]):
            continue
        try:
            count = checked_count(columns.heading("fixings"), count, 1, MOST_DATES)
            if len(schedules[row]) or is_daily[row]:
                raise InputError(
                    f"it has {len(schedules[row]) or DAILY} dates, but {count} fixings."
                )
            market = with_history(Market(1), book, row) if is_dated[row] else Market(1)
            first = float(np.nan_to_num(start[row]))
            schedules[row] = spaced(market, first, maturity[row], count, book.diagnostics.warning)
        except InputError as error:
            columns.faults.setdefault(row, str(error))
    return schedules


def with_history(market: Market, book: Reading, row: int) -> Market:
    """One that gives a row's trading days and fixings."""
    today = None if np.isnan(book.todays[row]) else as_date(book.todays[row])
    return replace(
        market,
        date=today,
        history=book.given.history_or_markets(),
        calendar=book.given.calendar_or_markets(),
    )


def initial_levels(book: Reading, spot: Floats, is_needed: Flags) -> Floats:
    """What those rows' percentages are shares of."""
    columns = book.columns
    if not is_needed.any() or not columns.fields.keys() & {"initial", "strike_date"}:
        return spot
    level = columns.checked("initial", columns.unchecked("initial"), "spot")
    struck = read_time(book, "strike_date")
    columns.reject(
        is_needed & (struck > 0), "its strike_date is after today, so its strike is not yet known."
    )
    for row in np.flatnonzero(is_needed & np.isnan(level) & (struck <= 0) & (spot > 0)).tolist():
        try:
            level[row] = fixing(with_history(Market(spot[row]), book, row), struck[row])
        except InputError as error:
            columns.faults.setdefault(row, f"its strike_date: {error}")
    return first_known(level, spot)


def warn_if_struck_earlier(book: Reading, listed: Sequence[Floats], starts_today: Flags) -> None:
    """Of the rows that are priced as struck today, some may have calendar dates that say otherwise:
    a schedule whose first period is short, or a date of the trade that has passed."""
    columns, table, todays = book.columns, book.layout.table, book.todays
    if not starts_today.any():
        return
    is_earlier = np.zeros(len(columns), bool)
    for place in book.layout.unused(book.used_places()):
        if _BEGINNINGS & set(words(table.header[place])):
            is_earlier |= dates.read_dates(table.cells(place), columns.date_order)[0] < todays
    items = _items(columns, "dates") if "dates" in columns else [[]] * len(columns)
    expiry = columns.days("expiry") if "expiry" in columns.used else np.nan * todays
    for row in np.flatnonzero(starts_today & ~is_earlier & ~np.isnan(todays)).tolist():
        days = [] if np.isnan(expiry[row]) else [expiry[row]]
        if items[row] and not is_plain_number(items[row][0]) and dates.is_date(items[row][0]):
            days = np.round(todays[row] + 365 * listed[row]).tolist()
        is_earlier[row] = bool(days) and _starts_earlier(
            [*map(as_date, days)], as_date(todays[row])
        )
    is_earlier = is_earlier & starts_today
    if is_earlier.any():
        book.diagnostics.warning(
            f"The dates of {book.rows_named(is_earlier)} suggest a deal that was struck earlier, "
            "but with no initial level it is priced as struck today. Give its initial, or its "
            "strike_date."
        )


def _starts_earlier(days: Sequence[date], today: date) -> bool:
    if len(days) == 1:
        return days[0].day != today.day and (days[0] - today).days % 365 != 0
    months = [12 * day.year + day.month for day in (today, *days)]
    is_monthly = len({day.day for day in days}) == 1 and len(set(np.diff(months[1:]))) == 1
    if is_monthly and months[2] > months[1]:
        return (2 * months[1] - months[2], days[0].day) < (months[0], today.day)
    first, *others = np.diff([day.toordinal() for day in (today, *days)])
    return bool(first < min(others))


_PERIODS = np.array([1 / 52, 1 / 12, 1 / 6, 1 / 4, 1 / 3, 1 / 2, 1, 2])
_PERIOD_SLACK = 6 / 365  # for the lengths of months, and for dates that were rolled


def coupon_by_period(note: Autocallable, book: Reading) -> Autocallable:
    """With what each date pays. Uneven dates would need a day count, which a book does not give."""
    heading = book.columns.heading("coupon")
    if not is_for_a_year(heading):
        return note
    start = [note.strike_date or 0] if note.strike_date is not None or not note.is_live else []
    lengths = np.diff([*start, *note.dates])
    period = _PERIODS[np.abs(_PERIODS - lengths.mean()).argmin()] if len(lengths) else np.nan
    if not len(lengths) or (np.abs(lengths - period) > min(_PERIOD_SLACK, period / 2)).any():
        raise InputError(
            f"{heading} is for a year, but its dates are not evenly weeks, months or years apart. "
            "Name the column coupon, and give what each date pays."
        )
    book.diagnostics.note(f"{heading} is for a year, so each date pays its period's share of it.")
    return replace(note, coupon=np.multiply(note.coupon, period).tolist())
