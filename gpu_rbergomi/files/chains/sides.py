"""Brings calls and puts that are side by side to one option a row."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gpu_rbergomi.files.tables.columns import Field
from gpu_rbergomi.files.tables.table import Table
from gpu_rbergomi.files.terms.layout import Layout, Match, Remarks
from gpu_rbergomi.files.terms.vocabulary import stem

QUOTE_ROLES = ("bid", "ask", "mid", "last", "bid_vol", "ask_vol", "mid_vol")
_KINDS = ("call", "put")

Sides = dict[str, list[Match]]
"""For each role that is not shared, its column for each kind."""


class Stack(NamedTuple):
    table: Table
    fields: dict[str, Field]
    origins: dict[str, list[Match]]
    is_assumed: bool


def stacked(layout: Layout, roles: Sequence[str], remarks: Remarks) -> Stack:
    by_name = _by_name(layout, roles, _KINDS)
    kinds: Sequence[str] = _KINDS
    sides = _by_place(layout, roles, by_name) | by_name
    if _has_quotes(sides):
        remarks.note("Calls and puts are side by side.")
    else:
        kinds, sides = _one_side(layout, roles)
    shared = {role: [m] for role in roles if role not in sides and (m := layout.best(role))}
    if not sides:
        return Stack(layout.table, {r: m.field for r, (m,) in shared.items()}, shared, False)

    shared.pop("kind", None)
    table, origins = layout.table, shared | sides
    header = [
        " and ".join(dict.fromkeys(table.heading(m.place) for m in o)) for o in origins.values()
    ]
    columns = [
        [cell for match in (own * len(kinds))[: len(kinds)] for cell in table.columns[match.place]]
        for own in origins.values()
    ]
    fields = {role: own[0].field._replace(place=i) for i, (role, own) in enumerate(origins.items())}
    if "kind" not in sides:
        fields["kind"] = Field(len(header), "text")
        header.append("kind")
        columns.append([kind for kind in kinds for _ in range(len(table))])
    rows, sheets = [*table.row_numbers] * len(kinds), [*table.sheets] * len(kinds)
    table = replace(table, header=header, columns=columns, row_numbers=rows, sheets=sheets)
    return Stack(table, fields, origins, not by_name and len(kinds) == 2 and "kind" not in sides)


def _has_quotes(sides: Sides) -> bool:
    return any(role in sides for role in QUOTE_ROLES)


def _by_name(layout: Layout, roles: Sequence[str], kinds: Sequence[str]) -> Sides:
    """Headers such as `call_bid` and `Put Ask`."""
    found = {role: [m for kind in kinds if (m := layout.best(role, kind))] for role in roles}
    return {role: own for role, own in found.items() if len(own) == len(kinds)}


def _by_place(layout: Layout, roles: Sequence[str], by_name: Sides) -> Sides:
    """The same headers twice: calls and then puts, unless those that say so come the other way."""
    puts_first = any(put.place < call.place for call, put in by_name.values())
    stems, sides = list(map(stem, layout.table.header)), Sides()
    for match in layout.matches:
        places = [place for place, each in enumerate(stems) if each == stems[match.place]]
        if match.meaning.role in roles and len(places) == 2 and not match.meaning.side:
            pair = [match._replace(place=place) for place in sorted(places, reverse=puts_first)]
            sides.setdefault(match.meaning.role, pair)
    return {} if "kind" not in sides and layout.best("kind") else sides


def _one_side(layout: Layout, roles: Sequence[str]) -> tuple[Sequence[str], Sides]:
    """Quotes for calls alone, or for puts, count only where there are no others."""
    if not any(layout.best(role) for role in QUOTE_ROLES):
        for kind in _KINDS:
            if _has_quotes(sides := _by_name(layout, roles, [kind])):
                return [kind], sides
    return (), {}
