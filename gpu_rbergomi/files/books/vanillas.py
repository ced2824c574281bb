"""Finds the rows that a book's other columns show to be no European calls or puts."""

import re
from collections.abc import Callable

import numpy as np

from gpu_rbergomi.files.books.inputs import Inputs
from gpu_rbergomi.files.tables.numbers import rough_number
from gpu_rbergomi.files.terms.symbols import VIX_ROOTS, Symbols, ticker
from gpu_rbergomi.files.terms.vocabulary import meaning, words
from gpu_rbergomi.wording import column_as

# Words that name a product wherever they stand; and those that could be a desk's or a firm's name.
_PLAIN = (
    r"barrier|knock\w*|(up|down) (and|&) (in|out)|bermudan|lookback|cliquet|autocall\w*|quanto"
    r"|(one|no|double) touch|(var|variance|vol|volatility) swap|forward start\w*|straddle|strangle"
    r"|risk reversal|(call|put) spread"
)
_DOUBTFUL = r"american|asian|digital|binary"
_OTHER_PRODUCTS = r"amer|ko|ki|[ud][io][cp]?|exotic|average|futures?|forward|swap|stock|bond|cash"
_IN_ANY_TEXT = re.compile(
    rf"\b({_PLAIN})\b|\b({_DOUBTFUL}) (call|put|option|style)|^({_DOUBTFUL})$"
)
_IN_A_TYPE = re.compile(rf"\b({_PLAIN}|{_DOUBTFUL})\b|^({_OTHER_PRODUCTS})$")
_MANY, _FRAGMENT = 1000, re.compile("[A-Za-z]{4}|&")  # which any of those words has
_EUROPEAN = re.compile(r"e|eu|eur|euro\w*\b.*|(plain )?vanilla.*|[ap]m|call|put|c|p")

_TYPE_WORDS = {"type", "product", "payoff", "instrument", "structure", "style", "exercise", "class"}
_OWNER_WORDS = {
    "desk",
    "region",
    "book",
    "client",
    "counterparty",
    "trader",
    "portfolio",
    "session",
}
_NOT_THE_PRODUCT = {"settlement", "settle", "underlying", "asset", "delivery", "account", "order"}
_FEATURE = re.compile(
    r"barrier|knock\w*|ko|ki|rebate|trigger|averaging|american|bermudan|asian|digital"
)
_NO = {"", "no", "n", "false", "none", "na", "n/a", "nan", "-", "null", "vanilla"}


def reject_others(inputs: Inputs, symbols: Symbols) -> None:
    layout, columns = inputs.layout, inputs.columns
    for place in layout.unused({m.place for r, m in inputs.matches.items() if r != "kind"}):
        if not (is_other := _test_for(layout.table.header[place], layout.table.sample(place))):
            continue
        cells, heading = layout.table.cells(place), layout.table.heading(place)
        distinct = set(cells) - {""}
        if len(distinct) > _MANY and is_other is _names_a_product:  # such as ids
            distinct = set(filter(_FRAGMENT.search, distinct))
        if others := set(filter(is_other, distinct)):
            way_out = f"To price it as one all the same, add {column_as('ignore', heading)}."
            for row in (row for row, cell in enumerate(cells) if cell in others):
                columns.faults.setdefault(
                    row,
                    f"{heading} is {cells[row]!r}, so the row is not a European call or put on a "
                    f"price. {way_out}",
                )
    columns.reject(
        np.isin(symbols.root, list(VIX_ROOTS)), "the option is on the VIX, not on a price."
    )


def _test_for(header: str, sample: list[str]) -> Callable[[str], object] | None:
    """What tells a cell of this column that is not a vanilla's. None if no cell could be."""
    parts, found = set(words(header)), meaning(header)
    role = found.role if found else ""
    if role in ("underlying", "root", "symbol"):
        return lambda cell: ticker(cell) in VIX_ROOTS or _names_a_product(cell)
    if any(map(_FEATURE.fullmatch, parts)):
        return lambda cell: cell.casefold() not in _NO and rough_number(cell) != 0
    if parts & {"european", "vanilla"}:
        return lambda cell: cell.casefold() in ("no", "n", "false", "0")
    if parts & _OWNER_WORDS or all(rough_number(cell) is not None for cell in sample):
        return None
    if role == "style" and "exercise" in parts:
        return lambda cell: cell.casefold() not in _NO and not _EUROPEAN.fullmatch(_spaced(cell))
    if role == "style":
        return lambda cell: cell.upper() in ("A", "B") or _IN_A_TYPE.search(_spaced(cell))
    is_type = role == "kind" or (parts & _TYPE_WORDS and not parts & _NOT_THE_PRODUCT)
    return (lambda cell: _IN_A_TYPE.search(_spaced(cell))) if is_type else _names_a_product


def _names_a_product(cell: str) -> bool:
    return bool(_IN_ANY_TEXT.search(_spaced(cell)))


def _spaced(cell: str) -> str:
    return " ".join(words(cell.replace("&", " and ")))
