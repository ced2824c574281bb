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


def read_times(inputs: Reading, role: str) -> list[Floats]:
    """The times in each row's cell, in years. Each may be a number, a tenor or a calendar date."""
    columns = inputs.columns
    found = [np.empty(0)] * len(columns)
    if role not in columns:
        return found
    rows = _pieces(columns, role)
    if role in _OPTIONAL:
        rows = [[] if says_no(cell := "".join(row)) or plain(cell) == "t0" else row for row in rows]
    every = {piece for row in rows for piece in row}
    order = columns.date_order or _date_order(columns)
    unit = inputs.time_unit
    numbers = np.array(
        [float(piece.replace(",", ".")) for piece in every if is_plain_number(piece)]
    )
    if not unit and len(numbers) and look_like_days(numbers):
        warn_of_days(inputs, role, numbers)
    years, todays = cache(years_in_cell), np.nan_to_num(inputs.todays).tolist()
    for row, (pieces, today) in enumerate(zip(rows, todays, strict=True)):
        try:
            if not (role.endswith("dates") and [piece.lower() for piece in pieces] == [DAILY]):
                found[row] = np.array(
                    [years(piece, today, order, unit or "years") for piece in pieces]
                )
        except InputError as error:
            columns.faults.setdefault(row, f"A time in {columns.heading(role)} {error}")
    return found


def read_time(inputs: Reading, role: str) -> Floats:
    """For a cell that has only one. NaN where it is blank."""
    found = read_times(inputs, role)
    if role in inputs.columns:
        is_many = np.array([len(each) > 1 for each in found])
        inputs.columns.reject(is_many, f"{inputs.columns.heading(role)} must have only one time.")
    return np.array([each[0] if len(each) else np.nan for each in found])


def _pieces(columns: Columns, role: str) -> list[list[str]]:
    """A date such as `15 Jan 2027` stays in one piece."""

    def joined(cell: object) -> object:
        for written in dates.dates_within(cell) if isinstance(cell, str) and " " in cell else ():
            cell = str(cell).replace(written, re.sub(",? ", "-", written))
        return cell

    columns.used.add(role)
    of_text = cache(lambda cell: columns.pieces(joined(cell)))
    cells = columns.table.columns[columns.fields[role].place]
    return [of_text(cell) if isinstance(cell, str) else columns.pieces(cell) for cell in cells]


def _date_order(columns: Columns) -> str | None:
    lists = "dates", "knock_in_dates", "issuer_call_dates", "payment_dates"
    roles = (role for role in (*lists, "strike_date", "start") if role in columns)
    return dates.find_date_order(p for role in roles for row in _pieces(columns, role) for p in row)


def daily_rows(inputs: Reading, role: str) -> Flags:
    return np.asarray(np.char.lower(inputs.columns.words(role)) == DAILY)


def with_fixings(inputs: Reading, listed: Sequence[Floats], maturity: Floats) -> list[Floats]:
    """The listed dates, or for a row that has none, its fixings. They are evenly spaced from the
    strike date, or else from today, and the last is at the maturity.

    They are rolled to trading days if the deal is on the calendar. One that is given in years from
    today is not, and nor is one that lists its own past spots.
    """
    columns, start, found = inputs.columns, read_time(inputs, "strike_date"), list(listed)
    has_expiry = ~np.isnan(columns.days("expiry")) if "expiry" in columns.used else False
    is_dated = (start < 0) | has_expiry | (inputs.given.calendar_or_markets() is not None)
    is_dated &= columns.words("past") == ""
    is_daily = daily_rows(inputs, "dates")
    for row, count in enumerate(columns.numbers("fixings").tolist()):
        if np.isnan(count + maturity[row]) or count == len(found[row]):
            continue
        try:
            count = checked_count(columns.heading("fixings"), count, 1, MOST_DATES)
            if len(found[row]) or is_daily[row]:
                raise InputError(f"it has {len(found[row]) or DAILY} dates, but {count} fixings.")
            market = with_history(Market(1), inputs, row) if is_dated[row] else Market(1)
            first = float(np.nan_to_num(start[row]))
            found[row] = spaced(market, first, maturity[row], count, inputs.remarks.warning)
        except InputError as error:
            columns.faults.setdefault(row, str(error))
    return found


def with_history(market: Market, inputs: Reading, row: int) -> Market:
    """One that gives a row's trading days and fixings."""
    today = None if np.isnan(inputs.todays[row]) else as_date(inputs.todays[row])
    return replace(
        market,
        date=today,
        history=inputs.given.history_or_markets(),
        calendar=inputs.given.calendar_or_markets(),
    )


def initial_levels(inputs: Reading, spot: Floats, is_needed: Flags) -> Floats:
    """What those rows' percentages are shares of."""
    columns = inputs.columns
    if not is_needed.any() or not columns.fields.keys() & {"initial", "strike_date"}:
        return spot
    level = columns.checked("initial", columns.unchecked("initial"), "spot")
    struck = read_time(inputs, "strike_date")
    columns.reject(
        is_needed & (struck > 0), "its strike_date is after today, so its strike is not yet known."
    )
    for row in np.flatnonzero(is_needed & np.isnan(level) & (struck <= 0) & (spot > 0)).tolist():
        try:
            level[row] = fixing(with_history(Market(spot[row]), inputs, row), struck[row])
        except InputError as error:
            columns.faults.setdefault(row, f"its strike_date: {error}")
    return first_known(level, spot)


def warn_if_struck_earlier(inputs: Reading, listed: Sequence[Floats], starts_today: Flags) -> None:
    """Of the rows that are priced as struck today, some may have calendar dates that say otherwise:
    a schedule whose first period is short, or a date of the trade that has passed."""
    columns, table, todays = inputs.columns, inputs.layout.table, inputs.todays
    if not starts_today.any():
        return
    found = np.zeros(len(columns), bool)
    for place in inputs.layout.unused(inputs.used_places()):
        if _BEGINNINGS & set(words(table.header[place])):
            found |= dates.read_dates(table.cells(place), columns.date_order)[0] < todays
    pieces = _pieces(columns, "dates") if "dates" in columns else [[]] * len(columns)
    expiry = columns.days("expiry") if "expiry" in columns.used else np.nan * todays
    for row in np.flatnonzero(starts_today & ~found & ~np.isnan(todays)).tolist():
        days = [] if np.isnan(expiry[row]) else [expiry[row]]
        if pieces[row] and not is_plain_number(pieces[row][0]) and dates.is_date(pieces[row][0]):
            days = np.round(todays[row] + 365 * listed[row]).tolist()
        found[row] = bool(days) and _starts_earlier([*map(as_date, days)], as_date(todays[row]))
    if (found := found & starts_today).any():
        inputs.remarks.warning(
            f"The dates of {inputs.rows_named(found)} suggest a deal that was struck earlier, but "
            "with no initial level it is priced as struck today. Give its initial, or its "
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


def coupon_by_period(note: Autocallable, inputs: Reading) -> Autocallable:
    """With what each date pays. Uneven dates would need a day count, which a book does not give."""
    if not is_for_a_year(heading := inputs.columns.heading("coupon")):
        return note
    start = [note.strike_date or 0] if note.strike_date is not None or not note.is_live else []
    lengths = np.diff([*start, *note.dates])
    period = _PERIODS[np.abs(_PERIODS - lengths.mean()).argmin()] if len(lengths) else np.nan
    if not len(lengths) or (np.abs(lengths - period) > min(_PERIOD_SLACK, period / 2)).any():
        raise InputError(
            f"{heading} is for a year, but its dates are not evenly weeks, months or years apart. "
            "Name the column coupon, and give what each date pays."
        )
    inputs.remarks.note(f"{heading} is for a year, so each date pays its period's share of it.")
    return replace(note, coupon=np.multiply(note.coupon, period).tolist())
