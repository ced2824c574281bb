"""What the names and titles of a chain's sheets say, and which sheets belong together."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.common.wording import keyword, listed
from gpu_rbergomi.files.tables.columns import Columns
from gpu_rbergomi.files.tables.dates import dates_within
from gpu_rbergomi.files.tables.table import Sheet, Table
from gpu_rbergomi.files.terms.layout import Layout, Remarks
from gpu_rbergomi.files.terms.reading import Given
from gpu_rbergomi.files.terms.vocabulary import SIDES, words

EXPIRY_WORD = re.compile(r"expir|\bexp\b|maturity", re.IGNORECASE)


def with_labels(layout: Layout, given: Given, remarks: Remarks) -> Table | None:
    """The table with the expiries or the kinds that only its sheets' names or its titles give."""
    table, roles = layout.table, {match.meaning.role for match in layout.matches}
    sheets = table.sheets or [Sheet("", table.title)] * len(table)
    wanted: dict[str, Callable[[Sheet], str]] = {}
    if not roles & {"expiry", "maturity", "days", "symbol"} and not given.expiry:
        wanted["expiry"] = _expiry
    if not roles & {"kind", "symbol"} and not given.kind:
        wanted["kind"] = _kind
    for role, find in wanted.items():
        found = {sheet: find(sheet) for sheet in dict.fromkeys(sheets)}
        if all(found.values()):
            values = listed(dict.fromkeys(found.values()))
            remarks.doubt(f"The {role} is taken from the names or titles of the sheets: {values}.")
            column = [found[sheet] for sheet in sheets]
            table = replace(table, header=[*table.header, role], columns=[*table.columns, column])
    return None if table is layout.table else table


def _expiry(sheet: Sheet) -> str:
    after_word = (EXPIRY_WORD.split(line)[1:] for line in sheet.title.splitlines())
    for place in [*(parts[0] for parts in after_word if parts), sheet.name]:
        if found := dates_within(place):
            return found[0]
    return ""


def _kind(sheet: Sheet) -> str:
    kinds = {SIDES[word] for word in words(sheet.name) if len(word) > 2 and word in SIDES}
    return kinds.pop() if len(kinds) == 1 else ""


def complementary(columns: Columns, symbol_expiry: Floats, remarks: Remarks) -> Flags:
    """The rows of the sheets that add expiries, days or a side to those before them. A sheet that
    covers the same ground is another underlying, or another version."""
    names = np.array([sheet.name for sheet in columns.table.sheets])
    parts = [columns.text(role) for role in ("date", "expiry", "maturity", "days", "kind")]
    keys = list(zip(*parts, np.nan_to_num(symbol_expiry).tolist(), strict=True))
    covered: set[object] = set()
    left_out = []
    for name in dict.fromkeys(names.tolist()):
        own = {keys[row] for row in np.flatnonzero(names == name)}
        if own & covered:
            left_out.append(name)
        else:
            covered |= own
    if left_out:
        remarks.doubt(
            f"Sheets that repeat an earlier sheet's expiries are not read: "
            f"{listed(map(repr, left_out))}. Choose with {keyword('sheet')}."
        )
    return ~np.isin(names, left_out)
