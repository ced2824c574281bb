"""The pipeline that opens a book or a chain, and the one record of a table as it is being read."""

import datetime
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import counted, keyword, listed
from gpu_rbergomi.files.codes import decoded
from gpu_rbergomi.files.diagnostics import Diagnostics
from gpu_rbergomi.files.layout import Layout, Match, Selection, chosen_pairs
from gpu_rbergomi.files.options import ReadOptions
from gpu_rbergomi.files.symbols import Symbols, read_symbols, ticker
from gpu_rbergomi.files.vocabulary import is_known
from gpu_rbergomi.tables.columns import Columns
from gpu_rbergomi.tables.dates import as_date
from gpu_rbergomi.tables.formats import Source, read_table
from gpu_rbergomi.tables.table import Search, Table, plain

Select = Callable[[Layout, ReadOptions, Diagnostics], tuple[Layout, Selection]]
"""The step that a book and a chain each do in their own way: it picks the columns to read, and may
first reshape the table to have one option a row."""

_ROWS_NAMED = 5


def find_table(source: Source, given: ReadOptions, is_chain: bool) -> tuple[Table, Diagnostics]:
    """A chain may lie on several sheets. In a book, whatever was passed over is worth a warning."""
    chosen = {plain(header) for _, header in chosen_pairs(given.columns) if header}
    sheets = [given.sheet] if isinstance(given.sheet, str) else list(given.sheet or ())
    search = Search(
        lambda header: is_known(header) or plain(header) in chosen, given.encoding, sheets, is_chain
    )
    table = read_table(source, search)
    if not len(table):
        raise InputError(f"{table.source} has a header but no rows.")
    diagnostics = Diagnostics([*table.notes, *table.warnings], list(table.warnings), given.strict)
    if not is_chain:
        for line in table.notes:
            diagnostics.warning(line)
    return table, diagnostics


def open_table(
    table: Table,
    given: ReadOptions,
    diagnostics: Diagnostics,
    meanings: Collection[str],
    select: Select,
) -> "Reading":
    """`meanings` are those that the user may choose."""
    layout = Layout.of(decoded(table, given.codes, diagnostics), given.columns, meanings)
    layout, selection = select(layout, given, diagnostics)
    columns = Columns(selection.table, selection.fields, given.decimal, given.date_order)
    return Reading(
        table, layout, columns, selection.origins, selection.is_assumed, given, diagnostics
    )


@dataclass(frozen=True)
class Reading:
    written: Table
    """As the file has it, with any codes."""
    layout: Layout
    """Of the table before any calls and puts were stacked."""
    columns: Columns
    origins: Mapping[str, Sequence[Match]]
    """The columns of the layout that each meaning came from."""
    sides_are_assumed: bool
    """Whether only their order said which columns are the calls'."""
    given: ReadOptions
    diagnostics: Diagnostics
    is_book: bool = False
    """Messages name a book's rows, and count a chain's expiries."""

    @property
    def source(self) -> str:
        return self.layout.table.source

    @cached_property
    def symbols(self) -> Symbols:
        return read_symbols(self.columns.text("symbol"))

    @property
    def roots(self) -> NDArray[np.str_]:
        return self.columns.words("root") if "root" in self.columns else self.symbols.root

    def underlyings(self) -> list[str]:
        """Of each row of the layout. Blank where it is not known."""
        match = self.layout.best("underlying")
        cells = self.layout.table.cells(match.place) if match else self.symbols.root.tolist()
        tickers = {cell: ticker(cell) for cell in set(cells)}
        return [tickers[cell] for cell in cells]

    @property
    def time_unit(self) -> str | None:
        """That of the maturities, if their header or the user says."""
        field = self.columns.fields.get("maturity")
        return (field.unit if field else None) or self.given.time_unit

    @cached_property
    def todays(self) -> Floats:
        """Each row's valuation date, as a day number or NaN."""
        if self.given.date:
            return np.full(len(self.columns), float(self.given.date.toordinal()))
        return self.columns.days("date")

    @property
    def valuation_date(self) -> datetime.date | None:
        """The one that was given, or that all the rows were read with."""
        if self.given.date or "date" not in self.columns.used:
            return self.given.date
        days = np.unique(self.todays)
        return as_date(days[0]) if len(days) == 1 and not np.isnan(days[0]) else None

    def used_places(self) -> set[int]:
        """Those of the layout's columns that have been read."""
        return {
            match.place for meaning in self.columns.used for match in self.origins.get(meaning, ())
        }

    def branch(self, rows: Flags) -> Self:
        """These rows, as a reading of their own. What is found there stays there."""
        columns = self.columns if rows.all() else self.columns.only(rows)
        return replace(self, columns=columns, diagnostics=self.diagnostics.copy())

    @contextmanager
    def only(self, rows: Flags) -> Iterator[Self]:
        """For reading these rows of a book by themselves. What is at fault comes back here."""
        if rows.all():
            yield self
            return
        columns = self.columns.only(rows)
        places = np.flatnonzero(rows).tolist()
        yield replace(self, layout=replace(self.layout, table=columns.table), columns=columns)
        self.columns.used |= columns.used
        for row, fault in columns.faults.items():
            self.columns.faults.setdefault(places[row], fault)

    def origin(self, meaning: str) -> str:
        """Where an input came from, for a message."""
        return (
            f"the column {self.columns.heading(meaning)}"
            if meaning in self.columns
            else keyword(meaning)
        )

    def subject(self, meaning: str, rows: Flags, maturity: Floats) -> str:
        """How a sentence on these cells begins."""
        if self.is_book:
            return f"In {self.rows_named(rows)}, {self.columns.heading(meaning)}"
        count = counted(len(np.unique(maturity[rows])), "expiry", "expiries")
        return f"The column {self.columns.heading(meaning)} of {count}"

    def rows_named(self, which: Flags) -> str:
        rows = np.flatnonzero(which)
        names = [str(self.columns.table.row_numbers[row]) for row in rows[:_ROWS_NAMED]]
        if len(rows) > _ROWS_NAMED:
            names.append(f"{len(rows) - _ROWS_NAMED:,} more")
        return f"{'rows' if len(rows) > 1 else 'row'} {listed(names)}"
