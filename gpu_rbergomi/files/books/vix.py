"""Prices a book of options on the VIX, in which a bad row stops nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Flags, Floats
from gpu_rbergomi.errors import UnknownKeywordError
from gpu_rbergomi.files.books import contracts, vanillas
from gpu_rbergomi.files.books.inputs import Inputs
from gpu_rbergomi.files.books.pricing import with_results
from gpu_rbergomi.files.books.reader import open_book
from gpu_rbergomi.files.tables.formats import Source
from gpu_rbergomi.files.terms.symbols import VIX_ROOTS, read_symbols, ticker
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.vix.price import price_vix
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.products.vix import points_in_one
from gpu_rbergomi.rules import keywords_of
from gpu_rbergomi.wording import keyword

if TYPE_CHECKING:
    import pandas as pd

_ROLES = "maturity", "days", "expiry", "date", "symbol", "kind", "strike", "discount", "rate"
READING = "rate", "date", "time_unit", "columns", "sheet", "decimal", "date_order", "encoding"
"""The keywords of `price_book` that a book of these takes."""
_IN_THE_BOOKS_UNIT = "future", "future_stderr", "price", "price_stderr"


@dataclass(frozen=True)
class VixBook:
    inputs: Inputs
    is_good: Flags
    terms: Mapping[str, Any]
    """Of the good rows, as `price_vix` takes them."""
    unit: float
    """100 if the strikes are in points, and else 1."""

    def price(self, model: Model, **options: Any) -> dict[str, NDArray[Any]]:
        """What the book gains, with a value for every row."""
        result, found = price_vix(model, **self.terms, **options), {}
        for name in (*_IN_THE_BOOKS_UNIT, "implied_vol", "implied_vol_stderr"):
            found[name] = np.full(len(self.is_good), np.nan)
            unit = self.unit if name in _IN_THE_BOOKS_UNIT else 1
            found[name][self.is_good] = getattr(result, name) * unit
        status = np.empty(len(self.is_good), object)
        status[self.is_good] = result.status
        for row, fault in self.inputs.columns.faults.items():
            status[row] = f"{Status.BAD_INPUT}: {fault}"
        return found | {"status": status}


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
    found = rows.price(model, **options)
    return with_results(book, rows.inputs.columns.table, found, rows.inputs.remarks.notes)


def read_vix_book(source: Source, **reading: Any) -> VixBook:
    inputs = open_book(source, lambda layout: _ROLES, **reading)
    columns, layout = inputs.columns, inputs.layout
    symbols = read_symbols(columns.text("symbol"))
    if np.isnan(symbols.expiry).all():
        for roles in ("maturity", "days", "expiry"), ("strike",):
            if not columns.fields.keys() & set(roles):
                raise layout.lacks(f"{roles[0]} column with values", *roles)
    vanillas.reject_others(inputs, symbols, on_vix=True)
    match = layout.best("underlying")
    names = (
        [ticker(cell) for cell in layout.table.cells(match.place)]
        if match
        else symbols.root.tolist()
    )
    columns.reject(
        ~np.isin(names, ["", *VIX_ROOTS]),
        lambda row: f"the option is on {names[row]}, not on the VIX.",
    )
    maturity = contracts.maturities(inputs, symbols)
    columns.reject(maturity == 0, "it expires today, so its value is that of today's settlement.")
    strike = contracts.complete(
        columns, contracts.either(columns.numbers("strike"), symbols.strike), "strike"
    )
    unit = points_in_one(strike)
    columns.reject((strike < 2) & (unit > 1), "its strike is a decimal, but most are in points.")
    strike = columns.checked("the strike as a decimal", strike / unit, "vix_strike")
    kind = contracts.kinds(inputs, symbols, np.zeros(len(columns)), is_usual=False)
    discount = _discounts(inputs, maturity)
    inputs.finish()
    inputs.remarks.note(
        f"The strikes are {'in points' if unit > 1 else 'decimals'}, and so are the prices."
    )
    is_good = ~np.isin(np.arange(len(columns)), list(columns.faults))
    terms = {"maturity": maturity, "strike": strike, "kind": kind, "discount": discount}
    return VixBook(inputs, is_good, {name: each[is_good] for name, each in terms.items()}, unit)


def _discounts(inputs: Inputs, maturity: Floats) -> Floats:
    columns, given = inputs.columns, inputs.given.rate
    if given is None and not columns.fields.keys() & {"rate", "discount"}:
        inputs.default(
            ["rate", "discount"], "prices are not discounted", f" Give {keyword('rate')}.", False
        )
        return np.ones(len(columns))
    rate = np.nan_to_num(columns.numbers("rate"), nan=np.nan if given is None else given)
    found = contracts.either(columns.numbers("discount"), np.exp(-rate * maturity))
    return contracts.complete(columns, found, "discount", "rate")
