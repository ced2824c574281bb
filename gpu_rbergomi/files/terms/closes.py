"""Reads a table of the spot's closes."""

import numpy as np

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.files.tables.columns import Columns, Field
from gpu_rbergomi.files.tables.dates import as_date
from gpu_rbergomi.files.tables.formats import Source, read_table
from gpu_rbergomi.files.tables.table import Search, plain
from gpu_rbergomi.files.terms.contents import could_be, is_number
from gpu_rbergomi.files.terms.layout import Layout
from gpu_rbergomi.files.terms.vocabulary import is_known
from gpu_rbergomi.products.history import History

# The best first. A fixing is the price that traded, so an adjusted close is never taken.
_CLOSES = "fixing close closelast closeprice closingprice pxlast last lastprice spot price level"


def read_closes(source: Source, decimal: str | None, date_order: str | None) -> History:
    """The dates and the closes are told by their headers, or by being the only ones of their
    kind."""
    table = read_table(source, Search(is_known, takes_all=True))
    if not len(table):
        raise InputError(f"{table.source} has a header but no rows.")
    if any(could_be("date", "", [name.strip()]) for name in table.header):
        raise InputError(f"{table.source} has no header. Begin it with the row date,close.")
    layout = Layout.of(table, None, ())
    names = {place: plain(table.header[place]) for place in layout.unused(())}
    dated = [place for place in names if could_be("date", "", table.sample(place))]
    dated = [match.place] if (match := layout.best("date")) else dated
    numeric = [p for p in names if p not in dated and any(map(is_number, table.sample(p)))]
    by_name = ([place for place in numeric if names[place] == name] for name in _CLOSES.split())
    closes = next(filter(None, by_name), [p for p in numeric if "adj" not in names[p]])
    for name, places in ("date", dated), ("close", closes):
        if len(places) != 1:
            raise layout.lacks(
                f"one column that is the {name}", advice=f" It needs values, and the name {name}."
            )
    fields = {"date": Field(dated[0], "dates"), "close": Field(closes[0], "numbers")}
    columns = Columns(table, fields, decimal, date_order)
    days, levels = columns.days("date"), columns.numbers("close")
    columns.raise_ambiguities()
    # A holiday may have a dot or a dash, and a note no date. But a close must not be lost unseen.
    for row, cell in enumerate(columns.text("close")):
        if row in columns.faults and not np.isnan(days[row]) and any(map(str.isdigit, cell)):
            raise InputError(f"{table.where(row)}: {columns.faults[row]}")
    known = ~np.isnan(days + levels)
    try:
        return History(zip(map(as_date, days[known]), levels[known].tolist(), strict=True))
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None
