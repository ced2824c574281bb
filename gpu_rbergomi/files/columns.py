"""A table's columns as checked values, with a record of what is wrong in each row."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.inputs import Floats
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.dates import ORDERS, read_dates
from gpu_rbergomi.files.numbers import find_decimal_mark, read_numbers
from gpu_rbergomi.files.table import Table
from gpu_rbergomi.rules import RULES, checked_choice

SIDES = {"call": "call", "calls": "call", "c": "call", "put": "put", "puts": "put", "p": "put"}
"""The spellings of an option's kind, in lower case."""

_FAULTS_SHOWN = 10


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
        for meaning, titles in names.items():
            for title in titles:
                if (place := table.find(title)) is None:
                    continue
                if any(cells := table.cells(place)):
                    self._cells[meaning] = cells
                    break
        self._date_order = conventions.date_order
        self._mark = conventions.decimal or find_decimal_mark(
            (cells for meaning, cells in self._cells.items() if meaning in numeric), table.delimiter
        )

    def __contains__(self, meaning: str) -> bool:
        return meaning in self._cells

    def __len__(self) -> int:
        return len(self.table.rows)

    def text(self, meaning: str) -> list[str]:
        return self._cells[meaning]

    def numbers(self, meaning: str) -> Floats:
        """NaN where the cell is blank or at fault, or there is no such column."""
        if meaning not in self:
            return np.full(len(self), np.nan)
        values, faults = read_numbers(self._cells[meaning], self._mark)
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
        lines = [
            f"{self.table.source}, row {self.table.row_numbers[row]}: {self.faults[row]}"
            for row in sorted(self.faults)[:_FAULTS_SHOWN]
        ]
        if len(self.faults) > len(lines):
            lines.append(f"{len(self.faults) - len(lines):,} more rows have faults.")
        if lines:
            raise InputError("\n".join(lines))

    def raise_ambiguities(self) -> None:
        """For a reader that can do without a bad row, but must not guess at a good one."""
        for row, fault in sorted(self.faults.items()):
            if ", which could be " in fault:
                raise InputError(f"{self.table.source}, row {self.table.row_numbers[row]}: {fault}")

    def _record(self, meaning: str, faults: Mapping[int, str]) -> None:
        for row, fault in faults.items():
            self.faults.setdefault(row, f"{meaning} {fault}")
