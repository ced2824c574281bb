"""An exotic's dates: a list in one cell, or a number of evenly spaced fixings."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import MOST_DATES, checked_count
from gpu_rbergomi.common.wording import argument
from gpu_rbergomi.files.books.inputs import Inputs
from gpu_rbergomi.files.tables import dates
from gpu_rbergomi.files.tables.columns import Columns
from gpu_rbergomi.files.tables.table import text

_MIDNIGHT = re.compile(r"[ T]00:00(:00(\.0+)?)?")
_NUMBER = re.compile(r"-?\d{0,4}([.,]\d*)?(e-?\d+)?", re.IGNORECASE)


def read(inputs: Inputs, role: str) -> list[Floats]:
    """The times in each row's cell, in years. Each may be a number, a tenor or a calendar date."""
    columns = inputs.columns
    found = [np.empty(0)] * len(columns)
    if role not in columns:
        return found
    columns.used.add(role)
    rows = [
        _pieces(cell, columns.decimal_mark)
        for cell in columns.table.columns[columns.fields[role].place]
    ]
    order = columns.date_order or dates.find_date_order(piece for row in rows for piece in row)
    given = inputs.given.date
    todays = np.full(len(columns), given.toordinal()) if given else columns.days("date")
    unit = (
        columns.fields["maturity"].unit if "maturity" in columns else ""
    ) or inputs.given.time_unit
    for row, (pieces, today) in enumerate(zip(rows, todays.tolist(), strict=True)):
        try:
            found[row] = np.array(
                [_years(piece, today, order, unit or "years") for piece in pieces]
            )
        except InputError as error:
            columns.faults.setdefault(row, f"A time in {columns.heading(role)} {error}")
    return found


def with_fixings(columns: Columns, listed: Sequence[Floats], maturity: Floats) -> list[Floats]:
    """The listed dates, or for a row that has none, its fixings. The last is at the maturity."""
    found = list(listed)
    for row, count in enumerate(columns.numbers("fixings").tolist()):
        if np.isnan(count) or count == len(found[row]):
            continue
        try:
            count = checked_count(columns.heading("fixings"), count, 1, MOST_DATES)
            if len(found[row]):
                raise InputError(f"it has {len(found[row])} dates, but {count} fixings.")
            found[row] = maturity[row] * np.arange(1, count + 1) / count
        except InputError as error:
            columns.faults.setdefault(row, str(error))
    return found


def _pieces(cell: Any, decimal_mark: str | None) -> list[str]:
    """A comma parts them unless it may be the decimal mark."""
    if isinstance(cell, list | tuple | np.ndarray):
        cell = ";".join(map(text, cell))
    written = _MIDNIGHT.sub("", text(cell)).strip("[]() ")
    is_mark = decimal_mark == "," or (re.search(r"\d,\d+\s*[;| ]", written) and "." not in written)
    pieces = re.split(r",?[;|\s]+" if is_mark else r"[,;|\s]+", written)
    return [piece.strip("'\"") for piece in pieces if piece]


def _years(piece: str, today: float, order: str | None, unit: str) -> float:
    if _NUMBER.fullmatch(piece) and re.search(r"\d", piece.split("e")[0]):
        return float(piece.replace(",", ".")) * dates.YEARS_IN[unit]
    if (tenor := dates.read_tenor(piece)) is not None:
        return tenor
    if not dates.is_date(piece):
        raise InputError(f"is {piece!r:.40}, but must be a number of years, a tenor or a date.")
    (day,), faults = dates.read_dates([piece], order)
    if faults:
        raise InputError(faults[0])
    if np.isnan(today):
        raise InputError(
            f"is a date, so the valuation date is needed: add {argument('date', 'YYYY-MM-DD')}."
        )
    if day < today:
        raise InputError(f"is {piece}, which has passed. Past fixings cannot be priced.")
    return float(day - today) / 365
