"""A chain's table, brought to one option a row, with the columns that are read."""

from gpu_rbergomi.files.chains import grids
from gpu_rbergomi.files.chains.stacking import QUOTE_ROLES, stacked, with_labels
from gpu_rbergomi.files.diagnostics import Remarks
from gpu_rbergomi.files.layout import Layout, Selection
from gpu_rbergomi.files.options import Given
from gpu_rbergomi.files.rates import RATE_ROLES
from gpu_rbergomi.files.vocabulary import meaning

ROLES = (
    *("date", "time", "last_trade", "expiry", "maturity", "days", "settles"),
    *("symbol", "root", "underlying", "style", "kind"),
    *("strike", "log_strike", "moneyness", "forward_moneyness", "delta"),
    *QUOTE_ROLES,
    *RATE_ROLES,
)


def select_columns(layout: Layout, given: Given, remarks: Remarks) -> tuple[Layout, Selection]:
    """A grid of vols is unfolded, and calls that lie beside their puts are stacked on them."""
    for reshape in grids.unfolded, with_labels:
        table = reshape(layout, given, remarks)
        if table:
            layout = Layout.of(table, given.columns, ROLES)
    for match in layout.matches:
        if match.meaning.role == "kind" and not meaning(layout.table.header[match.place]):
            remarks.note(f"The column {layout.table.heading(match.place)} is read as the kind.")
    return layout, stacked(layout, ROLES, remarks)
