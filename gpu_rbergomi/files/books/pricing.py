"""Prices a whole book, in which a bad row stops nothing."""

import datetime
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.engine.accuracy import Accuracy
from gpu_rbergomi.engine.run import Engine, Progress
from gpu_rbergomi.errors import AssumptionWarning, warn
from gpu_rbergomi.files.books.reader import HEADERS, Book, read_book
from gpu_rbergomi.files.tables.columns import Conventions
from gpu_rbergomi.files.tables.dates import valuation_date
from gpu_rbergomi.files.tables.formats import Source, kept_header, read_table
from gpu_rbergomi.models.rough_bergomi import PARAMETERS, RoughBergomi, checked_model
from gpu_rbergomi.pricing.european.deltas import CONVENTIONS, Targets
from gpu_rbergomi.pricing.european.price import price_contracts
from gpu_rbergomi.pricing.european.result import PriceResult
from gpu_rbergomi.pricing.settings import Method, checked_settings
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.rules import checked_choice

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class PricedBook:
    book: Book
    result: PriceResult
    """Of the good rows alone."""

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """From the good rows to all rows. The others get NaN, 0 or no text."""
        blank = {"f": np.nan, "i": 0}.get(values.dtype.kind, "")
        whole = np.full(len(self.book.is_good), blank, values.dtype)
        whole[self.book.is_good] = values
        return whole

    def columns(self) -> dict[str, NDArray[Any]]:
        """What the book gains, with a value for every row."""
        found = {name: self.spread(values) for name, values in self.result.columns().items()}
        if self.book.has_deltas:
            found["solved_strike"] = self.spread(self.result.strike)
        found["status"] = found["status"].astype(object)
        for row, fault in self.book.faults.items():
            found["status"][row] = f"{Status.BAD_INPUT}: {fault}"
        return found


def price_rows(
    book: Book,
    accuracy: Accuracy,
    method: Method,
    engine: Engine,
    *,
    greeks: bool,
    delta_convention: str,
) -> PricedBook:
    convention = checked_choice("delta_convention", delta_convention, CONVENTIONS)
    targets = Targets(book.strike_delta, book.kind, convention) if book.has_deltas else None
    terms = book.models, book.row_model, book.contracts
    return PricedBook(
        book,
        price_contracts(*terms, accuracy, method, engine, targets=targets, with_greeks=greeks),
    )


def price_book(
    book: Source,
    model: RoughBergomi | None = None,
    *,
    date: datetime.date | str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    delta_convention: str = "d_plus",
    greeks: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Price a book with one option a row. Returns its columns as they were, then the results'.

    A row that is not valid gets a status that begins with `bad_input`. The defaults that were
    applied, which the command prints, are in the result's `attrs["notes"]`.

    Args:
        book: A DataFrame, or a CSV, TSV, Parquet or xlsx file. docs/files.md lists the columns.
        model: For the rows that have no parameters of their own.
        date: The valuation date, if the book has expiry dates.
        decimal: With `date_order` and `encoding`, settles a file that can be read two ways.
        **options: The other keywords of `price`, from `paths` on.
    """
    import pandas as pd

    accuracy, method, hardware = checked_settings(**options)
    table = read_table(book, HEADERS, encoding)
    defaults = {name: getattr(checked_model(model), name) for name in PARAMETERS} if model else {}
    conventions = Conventions.build(decimal, date_order)
    rows = read_book(table, defaults, valuation_date(date, date_order), conventions)
    for line in rows.doubts:
        warn(line, AssumptionWarning)
    engine = Engine(hardware, progress)
    found = price_rows(
        rows, accuracy, method, engine, greeks=greeks, delta_convention=delta_convention
    ).columns()

    if isinstance(book, pd.DataFrame):
        own = book
    else:
        own = pd.DataFrame(dict(enumerate(table.columns))).set_axis(list(table.header), axis=1)
    names = zip(table.header, kept_header(table.header, found), strict=True)
    priced = own.rename(columns={old: new for old, new in names if old != new}).assign(**found)
    priced.attrs["notes"] = rows.notes
    return priced
