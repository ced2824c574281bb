"""A table's columns as checked values, with a record of what is wrong in each row."""

import re
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from decimal import Decimal
from functools import cache
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import RULES
from gpu_rbergomi.common.wording import column_as, either, listed
from gpu_rbergomi.tables import dates
from gpu_rbergomi.tables.numbers import Ambiguity, find_decimal_mark, read_numbers
from gpu_rbergomi.tables.table import NumberColumn, Table, plain, text

Holds = Literal["numbers", "dates", "text"]

PARTS_IN_ONE = {"percent": 100, "basis points": 10_000}

_FAULTS_SHOWN, _MOST_NAMED = 10, 40
_MIDNIGHT = re.compile(r"[ T]00:00(:00(\.0+)?)?")
_NO_NUMBER = {"-", "inf", "+inf", "-inf", "infinity", "none", "n/a", "na", "nc"}


class Field(NamedTuple):
    """A column that has a meaning."""

    place: int
    holds: Holds
    unit: str = ""
    """As its header says: a key of `PARTS_IN_ONE` or of `dates.YEARS_IN`."""


class Columns:
    """Reads columns by their meanings. Faults name them by the file's own headers."""

    def __init__(
        self, table: Table, fields: Mapping[str, Field], decimal: str | None, date_order: str | None
    ) -> None:
        """The last two settle a file that could be read two ways. None leaves it to the file."""
        self.table = table
        self.fields = dict(fields)
        self.faults: dict[int, str] = {}
        self.used: set[str] = set()
        """The meanings whose cells have been asked for."""
        self._texts: dict[int, list[str]] = {}
        numeric = (
            self.written(meaning) for meaning in fields if fields[meaning].holds == "numbers"
        )
        mark = {"point": ".", "comma": ","}.get(decimal or "", decimal)
        self.decimal_mark = mark or find_decimal_mark(numeric, table.delimiter or ",")
        self.date_order = date_order or dates.find_date_order(
            cell
            for meaning in fields
            if fields[meaning].holds == "dates"
            for cell in self._cells(meaning)
        )

    def __contains__(self, meaning: str) -> bool:
        return meaning in self.fields

    def __len__(self) -> int:
        return len(self.table)

    def heading(self, meaning: str) -> str:
        return self.table.heading(self.fields[meaning].place)

    def only(self, rows: Flags) -> Self:
        """These rows, read by the conventions that the whole table showed."""
        part = copy(self)
        kept = np.flatnonzero(rows).tolist()
        part.table = self.table.only(kept)
        part.faults = {}
        part.used = set(self.used)
        part._texts = {place: [cells[i] for i in kept] for place, cells in self._texts.items()}
        return part

    def trial(self) -> Self:
        """A copy, whose faults count for nothing."""
        return self.only(np.ones(len(self), bool))

    def recast(self, meaning: str, other: str) -> None:
        """Give a column another meaning."""
        self.fields[other] = self.fields.pop(meaning)

    def text(self, meaning: str) -> list[str]:
        """Blank where there is no such column."""
        self.used.add(meaning)
        return self._cells(meaning) if meaning in self else [""] * len(self)

    def words(self, meaning: str) -> NDArray[np.str_]:
        return np.array(self.text(meaning), dtype=str)

    def unchecked(self, meaning: str) -> Floats:
        """NaN where the cell is blank or no number, or there is no such column."""
        if meaning not in self:
            return np.full(len(self), np.nan)
        values, faults = self._numbers(meaning)
        self._record(meaning, faults)
        if parts := PARTS_IN_ONE.get(self.fields[meaning].unit):
            values = np.where(
                ["%" in cell for cell in self._cells(meaning)], values, values / parts
            )
        return values

    def numbers(self, meaning: str) -> Floats:
        """The same, with NaN too where a number breaks its meaning's rule."""
        values = self.unchecked(meaning)
        if meaning not in self or meaning not in RULES:
            return values
        advice = ""
        if meaning in ("rate", "dividend") and self.fields[meaning].unit not in PARTS_IN_ONE:
            advice = f" For percentages, add {column_as(f'{meaning}%', self.heading(meaning))}."
        return self.checked(self.heading(meaning), values, meaning, advice)

    def ratios(self, meaning: str) -> Floats:
        """Numbers near 1, which may be written as percentages with no sign."""
        values = self.numbers(meaning)
        known = values[~np.isnan(values)]
        return values / (100 if len(known) and np.median(known) > 5 else 1)

    def lists(self, meaning: str, none: float | None) -> list[list[float]]:
        """The numbers in each cell. `none` is what a dash or `inf` stands for, if anything."""
        parts = PARTS_IN_ONE.get(self.fields[meaning].unit, 1)

        def read(cell: str) -> tuple[list[float], str]:
            is_one = (
                not re.search(r"[\d-]\s+\d", cell)
                and read_numbers([cell], self.decimal_mark)[1] == {}
            )
            listed = [cell] if cell and is_one else self.items(re.sub(r"\s+%", "%", cell))
            values, faults = read_numbers(listed, self.decimal_mark)
            values /= [1 if "%" in item else parts for item in listed]
            for place, item in enumerate(listed):
                if none is not None and item.lower() in _NO_NUMBER:
                    values[place] = none
                    del faults[place]
            return values.tolist(), next(iter(faults.values()), "")

        self.used.add(meaning)
        column = self.table.columns[self.fields[meaning].place]
        written = self.written(meaning)
        by_cell = cache(read)
        by_row = []
        for row, cell in enumerate(column):
            if _is_number(cell):
                by_row.append([] if cell != cell else [float(cell) / parts])
            elif isinstance(cell, list | tuple | np.ndarray) and all(map(_is_number, cell)):
                by_row.append([float(each) / parts for each in cell])
            else:
                values, fault = by_cell(written[row] if written else "")
                self._record(meaning, {row: fault} if fault else {})
                by_row.append(values)
        return by_row

    def items(self, cell: object) -> list[str]:
        """Of a cell that lists things. A comma parts them unless it may be the decimal mark."""
        if isinstance(cell, list | tuple | np.ndarray):
            cell = ";".join(map(text, cell))
        written = _MIDNIGHT.sub("", text(cell)).strip("[]() ")
        is_mark = self.decimal_mark == "," or (
            re.search(r"\d,\d", written) and re.search("[;| ]", written) and "." not in written
        )
        items = re.split(r",?[;|\s]+" if is_mark else r"[,;|\s]+", written)
        return [item.strip("'\"") for item in items if item]

    def years(self, meaning: str, unit: str) -> Floats:
        """Lengths of time, which are tenors such as 3M or else numbers in this unit."""
        if meaning not in self:
            return np.full(len(self), np.nan)
        values, faults = self._numbers(meaning)
        values = values / 365 if unit == "days" else values * dates.YEARS_IN[unit]
        tenors = {
            cell: dates.read_tenor(cell) for cell in {self._cells(meaning)[i] for i in faults}
        }
        for row in list(faults):
            tenor = tenors[self._cells(meaning)[row]]
            if tenor is not None:
                values[row] = tenor
                del faults[row]
        self._record(meaning, faults)
        return values

    def days(self, meaning: str) -> Floats:
        """Dates as day numbers, with NaN as for `numbers`."""
        if meaning not in self:
            return np.full(len(self), np.nan)
        values, faults = dates.read_dates(self.text(meaning), self.date_order)
        self._record(meaning, faults)
        return values

    def times_of_day(self, meaning: str) -> Floats:
        cells = self.text(meaning)
        times = {cell: dates.time_of_day(cell) for cell in set(cells)}
        return np.array([times[cell] for cell in cells])

    def checked(self, name: str, values: Floats, rule: str, advice: str = "") -> Floats:
        """`values` with NaN in place of those that break the rule, which become faults."""
        broken = ~np.isnan(values) & ~RULES[rule].holds(values)
        self.reject(broken, lambda row: RULES[rule].complaint(name, values[row]) + advice)
        return np.where(broken, np.nan, values)

    def reject(self, rows: Flags, why: str | Callable[[int], str]) -> None:
        """Record a fault in these rows. Only a row's first is kept: the rest follow from it."""
        for row in np.flatnonzero(rows).tolist():
            if row not in self.faults:
                self.faults[row] = why if isinstance(why, str) else why(row)

    def raise_faults(self) -> None:
        if self.faults:
            raise InputError(
                "\n".join([list_faults(self.table, self.faults), *self.table.warnings])
            )

    def raise_ambiguities(self) -> None:
        """For a reader that can do without a bad row, but must not guess at a good one."""
        for row, fault in sorted(self.faults.items()):
            if isinstance(fault, Ambiguity):
                raise InputError(f"{self.table.where(row)}: {fault}")

    def _cells(self, meaning: str) -> list[str]:
        place = self.fields[meaning].place
        if place not in self._texts:
            self._texts[place] = self.table.cells(place)
        return self._texts[place]

    def _numbers(self, meaning: str) -> tuple[Floats, dict[int, str]]:
        self.used.add(meaning)
        column = self.table.columns[self.fields[meaning].place]
        if isinstance(column, NumberColumn):
            return column.values.copy(), {}
        values, faults = read_numbers(self.written(meaning), self.decimal_mark)
        if not self.table.delimiter:
            typed = np.array([cell if _is_number(cell) else np.nan for cell in column], float)
            values = np.where(np.isnan(typed), values, typed)
        return values, faults

    def written(self, meaning: str) -> Sequence[str]:
        """The cells that are text, with the others blank. A column of numbers alone gives none."""
        if self.table.delimiter:
            return self._cells(meaning)
        column = self.table.columns[self.fields[meaning].place]
        if isinstance(column, NumberColumn):
            return ()
        pairs = zip(column, self._cells(meaning), strict=True)
        return ["" if _is_number(cell) else written for cell, written in pairs]

    def _record(self, meaning: str, faults: Mapping[int, str]) -> None:
        for row, fault in faults.items():
            if row not in self.faults or isinstance(fault, Ambiguity):
                self.faults[row] = type(fault)(f"{self.heading(meaning)} {fault}")


def _is_number(cell: object) -> bool:
    return isinstance(cell, float | int | Decimal | np.number) and not isinstance(cell, bool)


def list_faults(table: Table, faults: Mapping[int, str]) -> str:
    lines = [f"{table.where(row)}: {faults[row]}" for row in sorted(faults)[:_FAULTS_SHOWN]]
    more = len(faults) - len(lines)
    if more > 0:
        lines.append(f"{more:,} more {'rows have faults' if more > 1 else 'row has a fault'}.")
    return "\n".join(lines)


def places_of(table: Table, header: str, option: str = "column") -> list[int]:
    headings = [table.heading(place) for place in range(len(table.header))]
    for form in str.strip, plain:
        if places := [i for i, heading in enumerate(headings) if form(heading) == form(header)]:
            return places
    raise InputError(
        f"{table.source} has no column {header!r}, which was named in "
        f"{either(shell=f'--{option}', python=f'{option}s')}. It has {listed(headings)}."
    )


def no_column(table: Table, what: str, advice: str) -> InputError:
    """The error for a missing column, which lists those that there are."""
    titles = [table.heading(place)[:40] for place in range(len(table.header))]
    if len(titles) > _MOST_NAMED:
        titles[_MOST_NAMED:] = ["..."]
    sheet = f", sheet {table.sheets[0].name!r}," if table.sheets else ""
    warnings = "".join(f" {line}" for line in table.warnings)
    return InputError(
        f"{table.source}{sheet} has no {what}. Its columns are: {', '.join(titles)}."
        f"{advice}{warnings}"
    )
