"""Brings to one option a row what is spread over sheets, or has calls and puts side by side."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.common.wording import keyword, listed
from gpu_rbergomi.files.diagnostics import Diagnostics
from gpu_rbergomi.files.layout import Layout, Match, Selection
from gpu_rbergomi.files.options import ReadOptions
from gpu_rbergomi.files.vocabulary import SIDES, stem, words
from gpu_rbergomi.tables.columns import Columns, Field
from gpu_rbergomi.tables.dates import dates_within, read_tenor
from gpu_rbergomi.tables.table import Sheet, Table

QUOTE_MEANINGS = ("bid", "ask", "mid", "last", "bid_vol", "ask_vol", "mid_vol")
_KINDS = ("call", "put")

Sides = dict[str, list[Match]]
"""For each meaning that is not shared, its column for each kind."""
EXPIRY_WORD = re.compile(r"expir|\bexp\b|maturity", re.IGNORECASE)


def stacked(layout: Layout, meanings: Sequence[str], diagnostics: Diagnostics) -> Selection:
    by_name = _by_name(layout, meanings, _KINDS)
    kinds: Sequence[str] = _KINDS
    sides = _by_place(layout, meanings, by_name) | by_name
    if _has_quotes(sides):
        diagnostics.note("Calls and puts are side by side.")
    else:
        kinds, sides = _one_side(layout, meanings)
    shared = {
        meaning: [m] for meaning in meanings if meaning not in sides and (m := layout.best(meaning))
    }
    if not sides:
        return Selection(layout.table, {r: m.field for r, (m,) in shared.items()}, shared, False)

    shared.pop("kind", None)
    table = layout.table
    origins = shared | sides
    header = [
        " and ".join(dict.fromkeys(table.heading(m.place) for m in o)) for o in origins.values()
    ]
    columns = [
        [
            cell
            for match in (origin * len(kinds))[: len(kinds)]
            for cell in table.columns[match.place]
        ]
        for origin in origins.values()
    ]
    fields = {
        meaning: matches[0].field._replace(place=i)
        for i, (meaning, matches) in enumerate(origins.items())
    }
    if "kind" not in sides:
        fields["kind"] = Field(len(header), "text")
        header.append("kind")
        columns.append([kind for kind in kinds for _ in range(len(table))])
    rows, sheets = [*table.row_numbers] * len(kinds), [*table.sheets] * len(kinds)
    table = replace(table, header=header, columns=columns, row_numbers=rows, sheets=sheets)
    return Selection(
        table, fields, origins, not by_name and len(kinds) == 2 and "kind" not in sides
    )


def _has_quotes(sides: Sides) -> bool:
    return any(meaning in sides for meaning in QUOTE_MEANINGS)


def _by_name(layout: Layout, meanings: Sequence[str], kinds: Sequence[str]) -> Sides:
    """Headers such as `call_bid` and `Put Ask`."""
    by_meaning = {
        meaning: [m for kind in kinds if (m := layout.best(meaning, kind))] for meaning in meanings
    }
    return {
        meaning: matches for meaning, matches in by_meaning.items() if len(matches) == len(kinds)
    }


def _by_place(layout: Layout, meanings: Sequence[str], by_name: Sides) -> Sides:
    """The same headers twice: calls and then puts, unless those that say so come the other way."""
    puts_first = any(put.place < call.place for call, put in by_name.values())
    stems = list(map(stem, layout.table.header))
    sides = Sides()
    for match in layout.matches:
        places = [place for place, stem in enumerate(stems) if stem == stems[match.place]]
        if match.label.meaning in meanings and len(places) == 2 and not match.label.side:
            pair = [match._replace(place=place) for place in sorted(places, reverse=puts_first)]
            sides.setdefault(match.label.meaning, pair)
    return {} if "kind" not in sides and layout.best("kind") else sides


def _one_side(layout: Layout, meanings: Sequence[str]) -> tuple[Sequence[str], Sides]:
    """Quotes for calls alone, or for puts, count only where there are no others."""
    if not any(layout.best(meaning) for meaning in QUOTE_MEANINGS):
        for kind in _KINDS:
            sides = _by_name(layout, meanings, [kind])
            if _has_quotes(sides):
                return [kind], sides
    return (), {}


def with_labels(layout: Layout, given: ReadOptions, diagnostics: Diagnostics) -> Table | None:
    """The table with the expiries or the kinds that only its sheets' names or its titles give."""
    table = layout.table
    meanings = {match.label.meaning for match in layout.matches}
    sheets = table.sheets or [Sheet("", table.title)] * len(table)
    wanted: dict[str, Callable[[Sheet], str]] = {}
    if not meanings & {"expiry", "maturity", "days", "symbol"} and not given.expiry:
        wanted["expiry"] = _expiry
    if not meanings & {"kind", "symbol"} and not given.kind:
        wanted["kind"] = _kind
    for meaning, find in wanted.items():
        by_sheet = {sheet: find(sheet) for sheet in dict.fromkeys(sheets)}
        if all(by_sheet.values()):
            values = listed(dict.fromkeys(by_sheet.values()))
            diagnostics.warning(
                f"The {meaning} is taken from the names or titles of the sheets: {values}."
            )
            column = [by_sheet[sheet] for sheet in sheets]
            table = replace(
                table, header=[*table.header, meaning], columns=[*table.columns, column]
            )
    return None if table is layout.table else table


def _expiry(sheet: Sheet) -> str:
    after_word = (EXPIRY_WORD.split(line)[1:] for line in sheet.title.splitlines())
    for place in [*(parts[0] for parts in after_word if parts), sheet.name]:
        if written := dates_within(place):
            return written[0]
    tenors = [
        word
        for word in re.split(r"[\s_,()-]+", sheet.name)
        if word[:1].isdigit() and read_tenor(word)
    ]
    return tenors[0] if len(tenors) == 1 else ""


def _kind(sheet: Sheet) -> str:
    kinds = {SIDES[word] for word in words(sheet.name) if len(word) > 2 and word in SIDES}
    return kinds.pop() if len(kinds) == 1 else ""


def complementary(columns: Columns, symbol_expiry: Floats, diagnostics: Diagnostics) -> Flags:
    """The rows of the sheets that add expiries, days or a side to those before them. A sheet that
    covers the same ground is another underlying, or another version."""
    names = np.array([sheet.name for sheet in columns.table.sheets])
    parts = [columns.text(meaning) for meaning in ("date", "expiry", "maturity", "days", "kind")]
    keys = list(zip(*parts, np.nan_to_num(symbol_expiry).tolist(), strict=True))
    covered: set[object] = set()
    left_out = []
    for name in dict.fromkeys(names.tolist()):
        of_sheet = {keys[row] for row in np.flatnonzero(names == name)}
        if of_sheet & covered:
            left_out.append(name)
        else:
            covered |= of_sheet
    if left_out:
        diagnostics.warning(
            f"Sheets that repeat an earlier sheet's expiries are not read: "
            f"{listed(map(repr, left_out))}. Choose with {keyword('sheet')}."
        )
    return ~np.isin(names, left_out)
