"""A table with a row for each day, such as a vendor's download of a share's prices."""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import listed
from gpu_rbergomi.tables.columns import Columns, Field, no_column, places_of
from gpu_rbergomi.tables.dates import as_date, is_date
from gpu_rbergomi.tables.formats import Source, read_table
from gpu_rbergomi.tables.headers import HEADERS, names_of
from gpu_rbergomi.tables.samples import is_number, mostly, values
from gpu_rbergomi.tables.table import Search, Table, plain

# The names of a day's prices, with the best first. Stooq's Polish pages have names of their own.
NAMES = {
    "close": "fixing close closelast closeprice closingprice zamkniecie pxlast last lastprice spot "
    "price level",
    "high": "high najwyzszy pxhigh",
    "low": "low najnizszy pxlow",
    "adjusted": "adjclose adjustedclose",
    "dividends": "dividends",
}
_EVERY_NAME = set(" ".join([*NAMES.values(), "open volume data"]).split())
_KNOWN_NAMES, _DATE_NAMES = _EVERY_NAME | names_of(*HEADERS), names_of("date")
# Yahoo's page puts a sentence after two of its headers.
_EXPLANATION = re.compile(r"(closepriceadjusted|adjustedclosepriceadjusted).*")


def _name(header: str) -> str:
    return _EXPLANATION.sub("", plain(header).strip("<>*"))


@dataclass(frozen=True)
class DailyTable:
    table: Table
    date_place: int
    decimal: str | None
    date_order: str | None

    @classmethod
    def read(
        cls,
        source: Source,
        date_header: str | None = None,
        decimal: str | None = None,
        date_order: str | None = None,
        advice: str = " Name it date.",
    ) -> Self:
        """`advice` says how to choose the column of dates."""
        search = Search(lambda cell: _name(cell) in _KNOWN_NAMES, takes_all=True)
        table = _under_one_header(read_table(_with_one_level(source), search))
        if not len(table):
            raise InputError(f"{table.source} has a header but no rows.")
        if any(is_date(name.strip()) and not is_number(name) for name in table.header):
            raise InputError(
                f"{table.source} has no header. Begin it with a row such as date,close."
            )
        places = places_of(table, date_header) if date_header else _date_places(table)
        if len(places) != 1:
            raise no_column(table, "one column that is the date", advice)
        return cls(table, places[0], decimal, date_order)

    @property
    def numeric(self) -> list[int]:
        """The places of the columns that have numbers."""
        others = (place for place in range(len(self.table.header)) if place != self.date_place)
        return [place for place in others if any(map(is_number, self.table.sample(place)))]

    def named(self, what: str) -> list[int]:
        """Those that have the best of its `NAMES`."""
        names = {place: _name(self.table.header[place]) for place in self.numeric}
        by_name = ([p for p in names if names[p] == name] for name in NAMES[what].split())
        return next(filter(None, by_name), [])

    def columns(self, places: Mapping[str, int]) -> Columns:
        """With the meaning `date`, and these of numbers."""
        fields = {meaning: Field(place, "numbers") for meaning, place in places.items()}
        fields["date"] = Field(self.date_place, "dates")
        return Columns(self.table, fields, self.decimal, self.date_order)


def dated_values(
    columns: Columns, meaning: str
) -> tuple[dict[int, datetime.datetime], Floats, str]:
    """The time of each row that has one and a value; every row's value; and a warning, if a value
    has no date. A holiday may have a dot or a dash, but a value must not be lost unseen."""
    days = columns.days("date")
    numbers = columns.numbers(meaning)
    cells = columns.text(meaning)
    columns.raise_ambiguities()
    for row, fault in columns.faults.items():
        is_event = re.search(r"dividend|split", cells[row], re.IGNORECASE)
        if not np.isnan(days[row]) and any(map(str.isdigit, cells[row])) and not is_event:
            raise InputError(f"{columns.table.where(row)}: {fault}")
    warning = ""
    lost = np.flatnonzero(np.isnan(days) & ~np.isnan(numbers))
    if len(lost):
        others = f", as are {len(lost) - 1:,} more" if len(lost) > 1 else ""
        warning = (
            f"{columns.table.where(lost[0])}: {columns.text('date')[lost[0]]!r:.40} is no date, so "
            f"its {meaning} is left out{others}."
        )
    shares = np.nan_to_num(columns.times_of_day("date")).clip(0, 0.9999)
    times = {
        row: datetime.datetime.combine(as_date(days[row]), datetime.time())
        + datetime.timedelta(seconds=round(86400 * shares[row]))
        for row in np.flatnonzero(~np.isnan(days + numbers)).tolist()
    }
    return times, numbers, warning


def _date_places(table: Table) -> list[int]:
    """By their header; or else by their cells, of which large numbers are the last resort, as a
    day's turnover can pass for seconds since 1970."""
    dated = [place for place in range(len(table.header)) if mostly(is_date, table.sample(place))]
    named = [place for place in dated if _name(table.header[place]) in _DATE_NAMES]
    written = [place for place in dated if not mostly(is_number, table.sample(place))]
    counted = [place for place in dated if _run_like_days(values(table.sample(place)))]
    return named[:1] or written or counted


def _run_like_days(numbers: Floats) -> bool:
    steps = np.diff(numbers)
    return bool(numbers.min(initial=np.inf) > 1e7 and ((steps > 0).all() or (steps < 0).all()))


def _with_one_level(source: Any) -> Any:
    """yfinance's frames have the ticker in a second level of their columns."""
    if getattr(getattr(source, "columns", None), "nlevels", 1) == 1:
        return source
    levels = [list(map(str, source.columns.get_level_values(n))) for n in (0, -1)]
    tickers, names = sorted(levels, key=lambda level: len(_EVERY_NAME & set(map(_name, level))))
    _refuse_several("The DataFrame", tickers)
    return source.set_axis(names, axis=1)


def _under_one_header(table: Table) -> Table:
    """Such a frame is saved with three rows of headers, which begin Price, Ticker and Date."""
    first = [plain(table.header[0]), *map(plain, table.cells(0)[:2])]
    if first[0] != "price" or ("date" not in first[1:] and "datetime" not in first[1:]):
        return table
    rows = [[str(column[0] or "") for column in table.columns]] if first[1] == "ticker" else []
    for tickers in rows or table.above[-1:]:
        _refuse_several(table.source, tickers[1:])
    body = table.only(range(1 + len(rows), len(table)))
    return replace(body, header=["date", *table.header[1:]])


def _refuse_several(source: str, tickers: Sequence[str]) -> None:
    names = sorted(set(tickers) - {""})
    if len(names) > 1:
        raise InputError(f"{source} has the prices of {listed(names[:8])}. Give those of one.")
