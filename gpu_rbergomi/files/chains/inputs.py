"""A chain's table, brought to one option a row, with the columns that are read."""

from gpu_rbergomi.files.chains import grids
from gpu_rbergomi.files.chains.stacking import QUOTE_MEANINGS, stacked, with_labels
from gpu_rbergomi.files.diagnostics import Diagnostics
from gpu_rbergomi.files.layout import Layout, Selection
from gpu_rbergomi.files.options import ReadOptions
from gpu_rbergomi.files.rates import RATE_MEANINGS
from gpu_rbergomi.files.vocabulary import label_of

MEANINGS = (
    *("date", "time", "last_trade", "expiry", "maturity", "days", "settles"),
    *("symbol", "root", "underlying", "style", "kind"),
    *("strike", "log_strike", "moneyness", "forward_moneyness", "delta"),
    *QUOTE_MEANINGS,
    *RATE_MEANINGS,
)


def select_columns(
    layout: Layout, given: ReadOptions, diagnostics: Diagnostics
) -> tuple[Layout, Selection]:
    """A grid of vols is unfolded, and calls that lie beside their puts are stacked on them."""
    for reshape in grids.unfolded, with_labels:
        table = reshape(layout, given, diagnostics)
        if table:
            layout = Layout.of(table, given.columns, MEANINGS)
    for match in layout.matches:
        if match.label.meaning == "kind" and not label_of(layout.table.header[match.place]):
            diagnostics.note(f"The column {layout.table.heading(match.place)} is read as the kind.")
    return layout, stacked(layout, MEANINGS, diagnostics)
