"""Columns that say that a row is not the deal that its terms describe: that it has ended or knocked
in, or that it is on several underlyings."""

import re
from collections.abc import Mapping

from gpu_rbergomi.common.wording import column_as, listed
from gpu_rbergomi.files.books.phrases import spaced
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.files.symbols import tickers_in
from gpu_rbergomi.products.paths import Exotic

_STATUS = re.compile(r"\b(status|state|stage|life ?cycle|event)\b")
_KNOCKED_IN = re.compile(r"(barrier )?(knocked ?in|ki( ?ed)?)( on)?[ \d]*")
_ENDED = re.compile(
    r"(barrier |early )?(knocked ?out|ko( ?ed)?|(auto ?)?called|terminated|matured|expired"
    r"|exercised|redeemed|cancell?ed|unwound|dead|inactive|closed)( early)?( on)?[ \d]*"
)
_TOUCHED = re.compile(r"(barrier )?(knocked|triggered|breached|touched|hit)( on)?[ \d]*")
_UNDERLYINGS = re.compile(r"underl\w+( (names?|tickers?|symbols?|assets?))?|tickers?|assets?|index")


def check_statuses(book: Reading, products: Mapping[int, Exotic], is_over: list[bool]) -> None:
    """A status that the deal's own fixings bear out is no fault. `is_over` says which rows have no
    date to come."""
    table, faults = book.layout.table, book.columns.faults
    places = book.layout.unused(book.used_places())
    for place in (p for p in places if _STATUS.search(spaced(table.header[p]))):
        heading = table.heading(place)
        cells = table.cells(place)
        said = {cell: spaced(cell) for cell in set(cells)}
        doubted = {
            cell
            for cell, text in said.items()
            if any(pattern.fullmatch(text) for pattern in (_KNOCKED_IN, _ENDED, _TOUCHED))
        }
        for row, cell in enumerate(cells):
            if cell not in doubted or row in faults or is_over[row]:
                continue
            if row not in products:
                book.diagnostics.warning(
                    f"A row whose {heading} is {cell!r:.40} is priced as a live option all the "
                    f"same. If that is meant, add {column_as('ignore', heading)}."
                )
            elif not _is_borne_out(said[cell], products[row]):
                faults[row] = (
                    f"{heading} is {cell!r:.40}, which its fixings do not show. Give every date, "
                    "with a history or with the spots on those that have passed; or remove the row."
                )


def _is_borne_out(status: str, product: Exotic) -> bool:
    if _KNOCKED_IN.fullmatch(status):
        return product.has_knocked_in
    return not product.needs_paths or bool(_TOUCHED.fullmatch(status) and product.has_knocked_in)


def check_underlyings(book: Reading, products: Mapping[int, Exotic]) -> None:
    table = book.layout.table
    meanings = "underlying", "root", "symbol"
    places = {match.place for match in book.layout.matches if match.label.meaning in meanings}
    places |= {p for p in book.layout.unused(()) if _UNDERLYINGS.fullmatch(spaced(table.header[p]))}
    for place in sorted(places):
        heading = table.heading(place)
        cells = table.cells(place)
        lists = {cell: tickers_in(cell) for cell in set(cells) if re.search(r"[\s,;|+/]", cell)}
        for row, cell in enumerate(cells) if lists else ():
            names, is_sure = lists.get(cell, ([], False))
            if is_sure or (len(names) > 2 and row in products):
                book.columns.faults[row] = (
                    f"{heading} is {cell!r:.60}, so the deal is on {listed(names[:8])}. But the "
                    "model has one underlying. For several, it must be a Basket."
                )
            elif len(names) > 1 and row in products:
                book.diagnostics.warning(
                    f"A row whose {heading} is {cell!r:.60} is priced on one underlying."
                )
