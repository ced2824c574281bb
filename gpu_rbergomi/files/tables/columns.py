"""A table's columns as checked values, with a record of what is wrong in each row."""

from collections.abc import Callable, Collection, Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.tables.dates import ORDERS, read_dates
from gpu_rbergomi.files.tables.numbers import find_decimal_mark, read_numbers
from gpu_rbergomi.files.tables.table import Table
from gpu_rbergomi.rules import RULES, checked_choice

SIDES = {"call": "call", "calls": "call", "c": "call", "put": "put", "puts": "put", "p": "put"}
"""The spellings of an option's kind, in lower case."""

_FAULTS_SHOWN = 10
_AMBIGUOUS = ", which could be "  # as numbers.py and dates.py put it


class Conventions(NamedTuple):
    """What settles a file that could be read two ways. None leaves it to the file."""

    decimal: str | None = None
    date_order: str | None = None

    @classmethod
    def build(cls, decimal: str | None, date_order: str | None) -> "Conventions":
        marks = {"point": ".", "comma": ","}
        if decimal is not None and decimal not in marks.values():
            decimal = marks[checked_choice("decimal", decimal, marks)]
        if date_order is not None:
            checked_choice("date_order", date_order, ORDERS)
        return cls(decimal, date_order)


class Columns:
    """Reads columns by what they mean. `names` gives each meaning's headers, the best first.

    A column with nothing in it counts as absent.
    """

    def __init__(
        self,
        table: Table,
        names: Mapping[str, Sequence[str]],
        numeric: Collection[str],
        conventions: Conventions,
    ) -> None:
        self.table = table
        self.faults: dict[int, str] = {}
        self._cells: dict[str, list[str]] = {}
        self._places: dict[str, int] = {}
        for meaning, titles in names.items():
            for title in titles:
                if (place := table.find(title)) is None:
                    continue
                if any(cells := table.cells(place)):
                    self._cells[meaning], self._places[meaning] = cells, place
                    break
        self._date_order = conventions.date_order
        self._mark = conventions.decimal or find_decimal_mark(
            (self._written(meaning) for meaning in self._cells if meaning in numeric),
            table.delimiter or ",",
        )

    def __contains__(self, meaning: str) -> bool:
        return meaning in self._cells

    def __len__(self) -> int:
        return len(self.table)

    def text(self, meaning: str) -> list[str]:
        return self._cells[meaning]

    def numbers(self, meaning: str) -> Floats:
        """NaN where the cell is blank or at fault, or there is no such column."""
        if meaning not in self:
            return np.full(len(self), np.nan)
        values, faults = read_numbers(self._written(meaning), self._mark)
        if not self.table.delimiter:
            column = self.table.columns[self._places[meaning]]
            typed = np.array([cell if _is_number(cell) else np.nan for cell in column], float)
            values = np.where(np.isnan(typed), values, typed)
        self._record(meaning, faults)
        return self.checked(meaning, values, meaning) if meaning in RULES else values

    def days(self, meaning: str) -> Floats:
        """Dates as day numbers, with NaN as for `numbers`."""
        if meaning not in self:
            return np.full(len(self), np.nan)
        values, faults = read_dates(self._cells[meaning], self._date_order)
        self._record(meaning, faults)
        return values

    def checked(self, name: str, values: Floats, rule: str) -> Floats:
        """`values` with NaN in place of those that break the rule, which become faults."""
        broken = ~np.isnan(values) & ~RULES[rule].holds(values)
        self.reject(broken, lambda row: RULES[rule].complaint(name, values[row]))
        return np.where(broken, np.nan, values)

    def reject(self, rows: NDArray[np.bool_], why: str | Callable[[int], str]) -> None:
        """Record a fault in these rows. Only a row's first is kept: the rest follow from it."""
        for row in np.flatnonzero(rows).tolist():
            if row not in self.faults:
                self.faults[row] = why if isinstance(why, str) else why(row)

    def raise_faults(self) -> None:
        if self.faults:
            raise InputError(list_faults(self.table, self.faults))

    def raise_ambiguities(self) -> None:
        """For a reader that can do without a bad row, but must not guess at a good one."""
        for row, fault in sorted(self.faults.items()):
            if _AMBIGUOUS in fault:
                raise InputError(f"{self.table.source}, row {self.table.row_numbers[row]}: {fault}")

    def _written(self, meaning: str) -> list[str]:
        """The cells that are text. Those that a typed format holds as numbers need no reading."""
        if self.table.delimiter:
            return self._cells[meaning]
        pairs = zip(self.table.columns[self._places[meaning]], self._cells[meaning], strict=True)
        return ["" if _is_number(cell) else written for cell, written in pairs]

    def _record(self, meaning: str, faults: Mapping[int, str]) -> None:
        for row, fault in faults.items():
            if row not in self.faults or _AMBIGUOUS in fault:
                self.faults[row] = f"{meaning} {fault}"


def _is_number(cell: object) -> bool:
    return isinstance(cell, float | int | Decimal | np.number) and not isinstance(cell, bool)


def list_faults(table: Table, faults: Mapping[int, str]) -> str:
    lines = [
        f"{table.source}, row {table.row_numbers[row]}: {faults[row]}"
        for row in sorted(faults)[:_FAULTS_SHOWN]
    ]
    if (more := len(faults) - len(lines)) > 0:
        lines.append(f"{more:,} more {'rows have faults' if more > 1 else 'row has a fault'}.")
    return "\n".join(lines)
