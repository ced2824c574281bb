"""Prices a book of options on the VIX, in which a bad row stops nothing."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.books.pricing import with_results
from gpu_rbergomi.common.errors import UnknownKeywordError
from gpu_rbergomi.common.options import keywords_of
from gpu_rbergomi.files.books.reader import READING, VixBook, read_vix_book
from gpu_rbergomi.files.tables.formats import Source
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.vix.price import price_vix
from gpu_rbergomi.products.status import Status

if TYPE_CHECKING:
    import pandas as pd

_IN_THE_BOOKS_UNIT = "future", "future_stderr", "price", "price_stderr"


def price_vix_book(book: Source, model: Model, **options: Any) -> "pd.DataFrame":
    """Price a book with one option on the VIX a row. Returns its columns, then the results'.

    The futures and the prices are in the unit of the strikes: points, such as 20, or decimals.

    Args:
        book: With `maturity` or `expiry`, `strike`, `kind`, and `rate` or `discount`.
        **options: Those of `price_vix` from `window` on; and `rate`, `date` and the other keywords
            with which `price_book` reads a file.
    """
    reading = {name: options.pop(name) for name in READING if name in options}
    known = set(keywords_of(price_vix)) - {"strike", "kind", "discount"}
    if unknown := options.keys() - known:
        raise UnknownKeywordError(f"price_vix_book() got an unknown keyword, {min(unknown)!r}.")
    rows = read_vix_book(book, **reading)
    rows.inputs.remarks.warn()
    found = price_vix_rows(rows, model, **options)
    return with_results(book, rows.inputs.columns.table, found, rows.inputs.remarks.notes)


def price_vix_rows(rows: VixBook, model: Model, **options: Any) -> Mapping[str, NDArray[Any]]:
    """What the book gains, with a value for every row."""
    result, found = price_vix(model, **rows.terms, **options), {}
    for name in (*_IN_THE_BOOKS_UNIT, "implied_vol", "implied_vol_stderr"):
        found[name] = np.full(len(rows.is_good), np.nan)
        unit = rows.unit if name in _IN_THE_BOOKS_UNIT else 1
        found[name][rows.is_good] = getattr(result, name) * unit
    status = np.empty(len(rows.is_good), object)
    status[rows.is_good] = result.status
    for row, fault in rows.inputs.columns.faults.items():
        status[row] = f"{Status.BAD_INPUT}: {fault}"
    return found | {"status": status}
