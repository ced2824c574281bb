"""Codes in a column, such as 1 and 2, that stand for words such as buy and sell."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import code_as
from gpu_rbergomi.files.diagnostics import Diagnostics
from gpu_rbergomi.tables.columns import places_of
from gpu_rbergomi.tables.numbers import rough_number
from gpu_rbergomi.tables.table import Table, plain

Codes: TypeAlias = Mapping[str, Mapping[Any, str]]
"""For each header, the word that each of its codes stands for."""

_BOTH_SIDES = re.compile(r"(long|short|buy|sell|bought|sold)[ _-]+(call|put)", re.IGNORECASE)
_SIGN_OF_A_CALL = re.compile(r"cp(flag)?|callput|phi|omega")


def decoded(table: Table, codes: Codes | None, diagnostics: Diagnostics) -> Table:
    """With the words in the place of the user's codes, and of a payoff's sign."""
    codes = {} if codes is None else codes
    if not isinstance(codes, Mapping) or not all(isinstance(c, Mapping) for c in codes.values()):
        raise InputError(f'codes is {codes!r:.60}, but must be such as {{"cp": {{1: "call"}}}}.')
    by_place = {
        p: code for name, code in codes.items() for p in places_of(table, str(name), "code")
    }
    for place, header in enumerate(table.header):
        is_sign = _SIGN_OF_A_CALL.fullmatch(plain(header)) and place not in by_place
        if is_sign and set(map(_key, table.sample(place))) == {1, -1}:
            by_place[place] = {1: "call", -1: "put"}
            heading = table.heading(place)
            diagnostics.warning(
                f"In the column {heading}, 1 is read as a call and -1 as a put. To be sure, give "
                f"{code_as(heading, 'call')} and the same for put."
            )
    columns = list(table.columns)
    for place, of_column in by_place.items():
        words = {_key(str(code)): str(word) for code, word in of_column.items()}
        cells = table.cells(place)
        decoded_cells = {cell: words.get(_key(cell), cell) for cell in set(cells)}
        columns[place] = [decoded_cells[cell] for cell in cells]
    return _with_sides_apart(replace(table, columns=columns) if by_place else table)


def _with_sides_apart(table: Table) -> Table:
    """Cells such as `Short Call` hold a direction and a kind. The first gets a column of its
    own."""
    for place in range(len(table.header)):
        sample = set(table.sample(place))
        if sample and all(map(_BOTH_SIDES.fullmatch, sample)):
            matches = [_BOTH_SIDES.fullmatch(cell) for cell in table.cells(place)]
            sides, kinds = ([each[part] if each else "" for each in matches] for part in (1, 2))
            columns = [*table.columns[:place], kinds, *table.columns[place + 1 :], sides]
            return replace(table, header=[*table.header, "direction"], columns=columns)
    return table


def _key(cell: str) -> float | str:
    """1, +1 and 1.0 are one code."""
    number = rough_number(cell)
    return cell.strip().casefold() if number is None else number
