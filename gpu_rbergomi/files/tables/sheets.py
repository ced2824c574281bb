"""Chooses among the sheets of a workbook or the files of an archive, and joins those chosen."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import keyword, listed
from gpu_rbergomi.files.tables.table import Search, Sheet, Table, check_size, plain


class Candidate(NamedTuple):
    header: Sequence[str]
    """Empty if the sheet is."""
    read: Callable[[], Table]


def chosen(source: str, sheets: Mapping[str, Candidate], search: Search) -> Table:
    """Those that the user named, or else the one with the most known headers and its like."""
    filled = {name: each for name, each in sheets.items() if each.header}
    if not filled:
        raise InputError(f"{source} is empty.")
    names = [_find(name, filled, source) for name in search.sheets] or _best(filled, search)
    tables = {name: filled[name].read() for name in names}
    if len(filled) == 1:
        return tables[names[0]]
    table = _joined(source, tables)
    if search.sheets or len(names) == len(filled):
        return table
    others = listed(repr(name) for name in filled if name not in names)
    note = (
        f"Of {len(filled)} sheets, {listed(map(repr, names))} {'are' if names[1:] else 'is'} read, "
        f"and not {others}. Choose with {keyword('sheet')}."
    )
    return replace(table, doubts=[*table.doubts, note])


def _find(wanted: str, sheets: Mapping[str, Candidate], source: str) -> str:
    for name in sorted(sheets, key=lambda name: name != wanted):
        if plain(name) == plain(wanted):
            return name
    raise InputError(
        f"{source} has no sheet {wanted!r} with anything in it. It has {listed(map(repr, sheets))}."
    )


def _best(sheets: Mapping[str, Candidate], search: Search) -> list[str]:
    best = max(sheets, key=lambda name: sum(map(search.is_known, set(sheets[name].header))))
    if not search.joins_alike:
        return [best]
    names = _names(sheets[best].header)
    return [name for name, each in sheets.items() if _names(each.header) == names]


def _names(header: Sequence[str]) -> list[str]:
    return sorted(filter(None, map(plain, header)))


def _keyed(table: Table) -> dict[tuple[str, int], int]:
    """The place of each column, by its name and the number of its namesakes before it."""
    names = list(map(plain, table.header))
    return {(name, names[:place].count(name)): place for place, name in enumerate(names)}


def _joined(source: str, tables: Mapping[str, Table]) -> Table:
    """Columns are matched by name. One that a sheet lacks is blank in its rows."""
    places = [(table, _keyed(table)) for table in tables.values()]
    header = {key: table.header[i] for table, keys in reversed(places) for key, i in keys.items()}
    order = list(dict.fromkeys(key for _, keys in places for key in keys))
    check_size(source, sum(map(len, tables.values())), len(order))
    columns = [
        [*chain(*(t.columns[keys[key]] if key in keys else [""] * len(t) for t, keys in places))]
        for key in order
    ]
    first = places[0][0]
    return Table(
        source,
        [header[key] for key in order],
        columns,
        [number for table in tables.values() for number in table.row_numbers],
        first.delimiter if all(table.delimiter for table in tables.values()) else "",
        first.above,
        [*chain(*([Sheet(name, table.title)] * len(table) for name, table in tables.items()))],
        list(dict.fromkeys(note for table in tables.values() for note in table.notes)),
    )
