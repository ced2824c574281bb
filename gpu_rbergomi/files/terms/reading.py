"""A book or a chain as it is being read: its columns, what the user gave, and what is assumed."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import checked_options
from gpu_rbergomi.common.wording import counted, keyword
from gpu_rbergomi.files.tables.columns import Columns
from gpu_rbergomi.files.tables.dates import given_date, time_of_day
from gpu_rbergomi.files.tables.formats import Source, read_table
from gpu_rbergomi.files.tables.table import Search, Table, plain
from gpu_rbergomi.files.terms.codes import Codes
from gpu_rbergomi.files.terms.layout import ColumnChoices, Layout, Remarks, chosen_pairs
from gpu_rbergomi.files.terms.symbols import Symbols, read_symbols
from gpu_rbergomi.files.terms.vocabulary import SIDES, is_known
from gpu_rbergomi.products.calendar import Calendar
from gpu_rbergomi.products.history import History
from gpu_rbergomi.products.market import Market


@dataclass(frozen=True)
class Given:
    """What fills in for the columns and the cells that a file lacks. `read_quotes` and `price_book`
    document each."""

    date: datetime.date | None = None
    time: float = np.nan
    """The time of day that came with the date, as a share of the day."""
    expiry: datetime.date | None = None
    market: Market | None = None
    spot: float | None = None
    rate: float | None = None
    dividend: float | None = None
    kind: str | None = None
    quoted: str | None = None
    time_unit: str | None = None
    strike_scale: float | None = None
    american: bool = False
    european: bool = False
    on_vix: bool = False
    strict: bool = False
    history: History | None = None
    calendar: Calendar = None
    columns: ColumnChoices | None = None
    codes: Codes | None = None
    sheet: str | Sequence[str] | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None

    @classmethod
    def build(
        cls, date: object = None, expiry: object = None, kind: str | None = None, **others: Any
    ) -> Self:
        if others.get("american") and others.get("european"):
            raise InputError(f"Give only one of {keyword('american')} and {keyword('european')}.")
        own: dict[str, Any] = {
            name: others.pop(name) for name in ("columns", "codes", "on_vix") if name in others
        }
        own |= checked_options(kind=SIDES.get(str(kind).lower(), kind), **others)
        own["date"] = given_date(date, own.get("date_order"), "valuation date")
        own["expiry"] = given_date(expiry, own.get("date_order"), "expiry")
        # Midnight is how a plain date is often held.
        return cls(time=time_of_day(str(date)) or np.nan, **own)

    def table_of(self, source: Source, is_chain: bool = False) -> Table:
        own = {plain(header) for _, header in chosen_pairs(self.columns) if header}
        sheets = [self.sheet] if isinstance(self.sheet, str) else list(self.sheet or ())
        search = Search(lambda h: is_known(h) or plain(h) in own, self.encoding, sheets, is_chain)
        if not len(table := read_table(source, search)):
            raise InputError(f"{table.source} has a header but no rows.")
        return table

    def remarks_on(self, table: Table) -> Remarks:
        return Remarks([*table.notes, *table.warnings], list(table.warnings), self.strict)


@dataclass(frozen=True)
class Reading:
    layout: Layout
    columns: Columns
    given: Given
    remarks: Remarks

    @cached_property
    def symbols(self) -> Symbols:
        return read_symbols(self.columns.text("symbol"))

    @property
    def roots(self) -> NDArray[np.str_]:
        return self.columns.words("root") if "root" in self.columns else self.symbols.root

    @property
    def time_unit(self) -> str | None:
        """That of the maturities, if their header or the user says."""
        field = self.columns.fields.get("maturity")
        return (field.unit if field else None) or self.given.time_unit

    def origin(self, role: str) -> str:
        """Where an input came from, for a message."""
        return f"the column {self.columns.heading(role)}" if role in self.columns else keyword(role)

    def subject(self, role: str, rows: Flags, maturity: Floats) -> str:
        """How a sentence on these cells begins."""
        count = counted(len(np.unique(maturity[rows])), "expiry", "expiries")
        return f"The column {self.columns.heading(role)} of {count}"
