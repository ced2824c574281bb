"""A chain's table, brought to one option a row, with all that its reading needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from gpu_rbergomi.common.arrays import Flags
from gpu_rbergomi.files.chains import grids
from gpu_rbergomi.files.chains.stacking import QUOTE_ROLES, stacked, with_labels
from gpu_rbergomi.files.tables.columns import Columns
from gpu_rbergomi.files.tables.table import Table
from gpu_rbergomi.files.terms.codes import decoded
from gpu_rbergomi.files.terms.layout import Layout, Match
from gpu_rbergomi.files.terms.rates import RATE_ROLES
from gpu_rbergomi.files.terms.reading import Given, Reading
from gpu_rbergomi.files.terms.vocabulary import meaning

ROLES = (
    *("date", "time", "last_trade", "expiry", "maturity", "days", "settles"),
    *("symbol", "root", "underlying", "style", "kind"),
    *("strike", "log_strike", "moneyness", "forward_moneyness", "delta"),
    *QUOTE_ROLES,
    *RATE_ROLES,
)


@dataclass(frozen=True)
class Chain(Reading):
    """Its `layout` is of the table as it was before its calls and puts were stacked."""

    origins: Mapping[str, Sequence[Match]]
    """The columns of that table that each role came from."""
    sides_are_assumed: bool
    """Whether only their order said which columns are the calls'."""

    @classmethod
    def of(cls, table: Table, given: Given) -> Self:
        remarks = given.remarks_on(table)
        layout = Layout.of(decoded(table, given.codes, remarks), given.columns, ROLES)
        if grid := grids.unfolded(layout, given, remarks):
            layout = Layout.of(grid, given.columns, ROLES)
        if labelled := with_labels(layout, given, remarks):
            layout = Layout.of(labelled, given.columns, ROLES)
        for match in layout.matches:
            if match.meaning.role == "kind" and not meaning(layout.table.header[match.place]):
                remarks.note(f"The column {layout.table.heading(match.place)} is read as the kind.")
        stack = stacked(layout, ROLES, remarks)
        columns = Columns(stack.table, stack.fields, given.decimal, given.date_order)
        return cls(layout, columns, given, remarks, stack.origins, stack.is_assumed)

    @property
    def source(self) -> str:
        return self.layout.table.source

    def only(self, rows: Flags) -> Self:
        columns = self.columns if rows.all() else self.columns.only(rows)
        return replace(self, columns=columns, remarks=self.remarks.copy())

    def used_places(self) -> set[int]:
        return {match.place for role in self.columns.used for match in self.origins.get(role, ())}
