"""Reads a table of the spot's closes, and one of an exchange's holidays."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import column_as
from gpu_rbergomi.tables.columns import Columns, no_column, places_of
from gpu_rbergomi.tables.daily import DailyTable, dated_values
from gpu_rbergomi.tables.dates import as_date, is_date, read_dates
from gpu_rbergomi.tables.formats import Source, read_table
from gpu_rbergomi.tables.samples import is_number, mostly
from gpu_rbergomi.tables.table import Search

NO_CLOSE = re.compile(
    r"adj|^(open|high|low|bid|ask|vol|volume|turnover|returns?|change|chg|dividends?)$",
    re.IGNORECASE,
)
"""The names of what is plainly not the price that a day closed at."""


HISTORY_MEANINGS = "close", "history_date"
"""Those that a user may give a history's columns."""
_ROUNDING = 1e-3  # by which a close may lie outside its day's range


class Closes(NamedTuple):
    source: str
    by_time: list[tuple[datetime.datetime, float]]
    warnings: list[str]


def read_closes(
    source: Source,
    decimal: str | None = None,
    date_order: str | None = None,
    close: str | None = None,
    history_date: str | None = None,
) -> Closes:
    """The dates and the closes are told by their headers, or by being the only ones of their kind.
    The last two arguments name them."""
    daily = DailyTable.read(source, history_date, decimal, date_order, _advice("history_date"))
    table = daily.table
    # A fixing is the price that traded, so an adjusted close is never taken unasked.
    unadjusted = [place for place in daily.numeric if "adj" not in table.header[place].lower()]
    places = places_of(table, close) if close else daily.named("close") or unadjusted
    if len(places) != 1:
        raise no_column(table, "one column that is the close", _advice("close"))
    columns = daily.columns({"close": places[0]})
    times, closes, lost = dated_values(columns, "close")
    warnings = [*table.warnings, lost, *_outside_the_range(daily, columns, closes)]
    heading = columns.heading("close")
    if not (close or daily.named("close")) and NO_CLOSE.search(heading):
        warnings.append(
            f"{table.source} has no close, so its only numbers, {heading}, are taken for the "
            f"fixings. If that is right, add {column_as('close', heading)}."
        )
    if not close and not daily.named("adjusted") and (_numbers(daily, "dividends") > 0).any():
        warnings.append(
            f"{table.source} has dividends and no adjusted close, so its closes may be adjusted. "
            "A fixing is the price that traded: give yfinance auto_adjust=False."
        )
    by_time = [(time, float(closes[row])) for row, time in times.items()]
    return Closes(table.source, by_time, [line for line in warnings if line])


def _advice(meaning: str) -> str:
    name = meaning.rpartition("_")[2]
    return f" It needs values, and the name {name}; or with a book, {column_as(meaning, 'HEADER')}."


def _numbers(daily: DailyTable, what: str) -> Floats:
    """NaN where there are none."""
    places = daily.named(what)
    return daily.columns({what: places[0]} if places else {}).unchecked(what)


def _outside_the_range(daily: DailyTable, columns: Columns, closes: Floats) -> list[str]:
    """Some vendors write 0 for a high and a low that they lack."""
    high, low = _numbers(daily, "high"), _numbers(daily, "low")
    is_outside = (low > 0) & ((closes > high * (1 + _ROUNDING)) | (closes < low * (1 - _ROUNDING)))
    return [
        f"{daily.table.where(row)}: the close of {columns.text('date')[row]}, {closes[row]:g}, is "
        f"outside that day's range of {low[row]:g} to {high[row]:g}. That is so on "
        f"{is_outside.sum():,} of {len(closes):,} days. Check that it is no adjusted close."
        for row in np.flatnonzero(is_outside)[:1].tolist()
    ]


def read_holidays(source: Source, date_order: str | None) -> list[datetime.date]:
    """The table need have no header."""
    table = read_table(source, Search(lambda _: False, takes_all=True))
    for place, header in enumerate(table.header):
        cells = [header.strip()] * is_date(header.strip()) + table.cells(place)
        if mostly(lambda cell: is_date(cell) and (len(cell) >= 8 or not is_number(cell)), cells):
            days, faults = read_dates(cells, date_order)
            for fault in faults.values():
                raise InputError(f"{table.source}: a holiday {fault}")
            return [as_date(day) for day in days[~np.isnan(days)]]
    raise InputError(f"{table.source} has no column of dates, so it lists no holidays.")
