"""A chain's table, brought to one option a row, with all that its reading needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from gpu_rbergomi.arrays import Flags
from gpu_rbergomi.files.chains import grids, sheets, sides
from gpu_rbergomi.files.chains.hints import Hints
from gpu_rbergomi.files.tables.columns import Columns, Conventions
from gpu_rbergomi.files.tables.table import Table
from gpu_rbergomi.files.terms.layout import ColumnChoices, Layout, Match
from gpu_rbergomi.files.terms.remarks import Remarks
from gpu_rbergomi.files.terms.symbols import Symbols, read_symbols
from gpu_rbergomi.wording import keyword

ROLES = (
    *("date", "time", "last_trade", "expiry", "maturity", "days", "settles"),
    *("symbol", "root", "underlying", "style", "kind"),
    *("strike", "log_strike", "moneyness", "forward_moneyness", "delta"),
    *sides.QUOTE_ROLES,
    *("forward", "discount", "spot", "rate", "dividend"),
)


@dataclass(frozen=True)
class Chain:
    layout: Layout
    """Of the table as it was before its calls and puts were stacked."""
    origins: Mapping[str, Sequence[Match]]
    """The columns of that table that each role came from."""
    sides_are_assumed: bool
    """Whether only their order said which columns are the calls'."""
    columns: Columns
    hints: Hints
    remarks: Remarks

    @classmethod
    def of(
        cls, table: Table, choices: ColumnChoices | None, conventions: Conventions, hints: Hints
    ) -> Self:
        table.require_rows()
        remarks = Remarks([*table.notes, *table.doubts], list(table.doubts))
        layout = Layout.of(table, choices, ROLES)
        if grid := grids.unfolded(layout, hints, remarks):
            layout = Layout.of(grid, choices, ROLES)
        if labelled := sheets.with_labels(layout, hints, remarks):
            layout = Layout.of(labelled, choices, ROLES)
        stack = sides.stacked(layout, ROLES, remarks)
        columns = Columns(stack.table, stack.fields, conventions)
        return cls(layout, stack.origins, stack.is_assumed, columns, hints, remarks)

    @property
    def source(self) -> str:
        return self.layout.table.source

    @cached_property
    def symbols(self) -> Symbols:
        return read_symbols(self.columns.text("symbol"))

    def only(self, rows: Flags) -> Self:
        columns = self.columns if rows.all() else self.columns.only(rows)
        return replace(self, columns=columns, remarks=self.remarks.copy())

    def origin(self, role: str) -> str:
        """Where an input came from, for a message."""
        return f"the column {self.columns.heading(role)}" if role in self.columns else keyword(role)

    def used_places(self) -> set[int]:
        return {match.place for role in self.columns.used for match in self.origins.get(role, ())}
