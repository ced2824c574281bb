"""The rows of a book that are on the VIX."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Flags, Floats, first_known
from gpu_rbergomi.files.books import contracts
from gpu_rbergomi.files.books.exotics import Named
from gpu_rbergomi.files.books.markets import levels
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.files.symbols import VIX_ROOTS
from gpu_rbergomi.products.european import points_in_one
from gpu_rbergomi.products.exotics import Future

FUTURE = "future"


class VixTerms(NamedTuple):
    maturity: Floats
    strike: Floats
    """As a decimal. It is NaN for a future that has none."""
    kind: NDArray[np.str_]
    """As `price_vix` takes it, or `FUTURE`."""
    discount: Floats
    unit: Floats
    """100 if the strikes are in points, and else 1."""


def on_the_vix(book: Reading) -> Flags:
    return np.isin(book.roots, list(VIX_ROOTS)) | np.isin(book.underlyings(), list(VIX_ROOTS))


def read_terms(book: Reading, named: Sequence[Named] = ()) -> VixTerms:
    """Every row of `book` is on the VIX. `named` is empty if all are options."""
    columns = book.columns
    named = named or [None] * len(book.columns)
    is_future = np.array([each is Future for each in named])
    is_option = np.array([each is None for each in named])
    columns.reject(~is_future & ~is_option, "on the VIX, only futures and options are priced.")
    maturity = contracts.maturities(book)
    columns.reject(maturity == 0, "it expires today, so its value is that of today's settlement.")
    strike = first_known(columns.numbers("strike"), book.symbols.strike)
    contracts.complete(columns, np.where(is_future, 0, strike), "strike")
    unit = 100.0 if np.isnan(strike).all() else points_in_one(strike)
    columns.reject((strike < 2) & (unit > 1), "its strike is a decimal, but most are in points.")
    strike = columns.checked("the strike as a decimal", strike / unit, "vix_strike")
    kind = np.full(len(columns), FUTURE)
    if is_option.any():
        with book.only(is_option) as options:
            kind[is_option] = contracts.kinds(options, np.zeros(is_option.sum()), is_usual=False)
    discount = levels(book, maturity, is_usual=False).discount
    return VixTerms(maturity, strike, kind, discount, np.full(len(columns), unit))
