"""Prices a whole book, of options on a price or on the VIX. A bad row stops nothing."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.baskets.basket import Basket
from gpu_rbergomi.common.options import check_keywords, keywords_of
from gpu_rbergomi.common.results import data_frame
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.files.books.markets import MarketSources
from gpu_rbergomi.files.books.models import parameters_of
from gpu_rbergomi.files.books.reader import VIX_READING, Book, VixBook, read_book, read_vix_book
from gpu_rbergomi.files.codes import Codes
from gpu_rbergomi.files.layout import ColumnChoices
from gpu_rbergomi.files.provenance import provenance
from gpu_rbergomi.models.volterra import Model, checked_model
from gpu_rbergomi.pricing.european.deltas import DeltaTargets
from gpu_rbergomi.pricing.european.price import PriceResult, price_contracts
from gpu_rbergomi.pricing.exotic.greeks import BY_ASSET, CORRELATION
from gpu_rbergomi.pricing.exotic.price import price_holdings
from gpu_rbergomi.pricing.exotic.results import ExoticResult
from gpu_rbergomi.pricing.hedging import checked_horizon
from gpu_rbergomi.pricing.job import Job, open_job
from gpu_rbergomi.pricing.vix import price_vix
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.tables.formats import Source
from gpu_rbergomi.tables.table import Table
from gpu_rbergomi.tables.writing import kept_header

if TYPE_CHECKING:
    import pandas as pd

_BY_THE_SPOT = {"delta": 1, "gamma": 2, "hedge_delta": 1}  # how many times each divides by it
_IN_THE_BOOKS_UNIT = "future", "future_stderr", "price", "price_stderr"


@dataclass(frozen=True)
class PricedBook:
    book: Book
    result: PriceResult
    """Of the live rows alone."""
    exotics: ExoticResult | None

    def of(self, name: str) -> NDArray[Any]:
        """One of the result's arrays, for every row. A bad row gets NaN, 0 or no text."""
        values = getattr(self.result, name)
        book = self.book
        blank = {"f": np.nan, "i": 0}.get(values.dtype.kind, "")
        whole = np.full(len(book.is_live), blank, values.dtype)
        whole[book.is_live] = values
        if book.is_expired.any() and not name.startswith("implied_vol"):
            whole[book.is_expired] = self._expired().get(name, 0)
        of_exotics = self._of_exotics.get(name)
        if of_exotics is not None:
            whole[list(book.exotics)] = of_exotics
        return whole

    def columns(self) -> dict[str, NDArray[Any]]:
        """What the book gains, with a value for every row."""
        names = {"paths": "paths_by_option", "steps": "steps_by_option"}
        columns = {name: self.of(names.get(name, name)) for name in self.result.columns()}
        if self.exotics:
            with np.errstate(invalid="ignore", divide="ignore"):
                bias = (
                    columns["implied_vol_bias"]
                    * columns["price_stderr"]
                    / columns["implied_vol_stderr"]
                )
            bias[list(self.book.exotics)] = self.exotics.price_bias
            columns = (
                {n: columns[n] for n in ("price", "price_stderr")} | {"price_bias": bias} | columns
            )
        if self.book.has_deltas:
            columns["solved_strike"] = self.of("strike")
        if self.result.greeks and not np.isnan(self.book.spot).all():
            growth = (self.of("forward") + self.book.carried) / self.book.spot
            for name, power in _BY_THE_SPOT.items():
                for end in "", "_stderr":
                    columns[f"spot_{name}{end}"] = columns[name + end] * growth**power
        # The newest.
        columns |= {name: columns.pop(name) for name in list(columns) if "hedge" in name}
        if self.result.greeks and self.book.markets:
            columns |= self._by_asset(columns)
        columns["status"] = columns["status"].astype(object)
        for row, fault in self.book.faults.items():
            columns["status"][row] = f"{Status.BAD_INPUT}: {fault}"
        return columns

    def _by_asset(self, results: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
        """The Greeks to each asset's own spot and vol, and to the correlation."""
        book = self.book
        of_exotics = self.exotics.columns() if self.exotics else {}
        columns = {}
        nothing = np.where(np.isnan(results["price"]), np.nan, 0)
        for name, asset, end in product(BY_ASSET, book.markets, ("", "_stderr")):
            values = results.get(f"spot_{name}{end}", results[name + end])
            columns[f"{name}_{asset}{end}"] = np.where(book.asset == asset, values, nothing)
        columns |= {CORRELATION + end: nothing.copy() for end in ("", "_stderr")}
        for name in columns.keys() & of_exotics.keys():
            columns[name][list(book.exotics)] = of_exotics[name]
        return columns

    @cached_property
    def _of_exotics(self) -> dict[str, Any]:
        """Under the names of a European's result, whose delta and gamma are to the forward."""
        if not self.exotics:
            return {}
        holdings = self.book.exotics.values()
        columns = self.exotics.columns()
        rows = list(self.book.exotics)
        if self.exotics.assets:  # a row that is on several has no one delta, and no one forward
            on = self.book.asset[rows, None] == self.exotics.assets
            for name, greek in self.exotics.greeks.items():
                if greek.ndim > 1:
                    columns[name] = np.where(on.any(axis=1), (greek * on).sum(axis=1), np.nan)
        maturity = np.array([holding.product.dates[-1] for holding in holdings])
        forward = np.array(
            [holding.market.forward(holding.product.dates[-1]) for holding in holdings]
        )
        forward[[holding.level is not None for holding in holdings]] = np.nan
        growth = (forward + self.book.carried[rows]) / self.book.spot[rows]
        for name in list(columns):
            if power := _BY_THE_SPOT.get(name.removesuffix("_stderr").removesuffix("_bias")):
                columns[name] = columns[name] / growth**power
        return columns | {
            "paths_by_option": columns["paths"],
            "steps_by_option": columns["steps"],
            "maturity": maturity,
            "forward": forward,
            "strike": [getattr(holding.product, "strike", np.nan) for holding in holdings],
            "kind": [getattr(holding.product, "kind", "") for holding in holdings],
        }

    def _expired(self) -> dict[str, Any]:
        rows = self.book.expired
        return vars(rows) | {
            "kind": np.where(rows.is_call, "call", "put"),
            "price": rows.discount * rows.intrinsic,
            "delta": rows.discount * rows.intrinsic_delta,
            "hedge_delta": rows.discount * rows.intrinsic_delta,
            "status": Status.EXPIRED.value,
        }


def price_rows(
    book: Book,
    job: Job,
    greeks: bool = False,
    delta_convention: str = "d_plus",
    hedge_horizon: float | None = None,
) -> PricedBook:
    targets = DeltaTargets.of(book.strike_delta, book.kind, delta_convention)
    wanted = greeks, checked_horizon(hedge_horizon)
    result = price_contracts(book.models, book.row_model, book.contracts, job, targets, *wanted)
    holdings = list(book.exotics.values())
    if not holdings:
        return PricedBook(book, result, None)
    exotics = price_holdings(holdings, (len(holdings),), job, *wanted, assets=list(book.markets))
    return PricedBook(book, result, exotics)


@one_blas_thread
def price_book(
    book: Source,
    model: Model | Basket | None = None,
    *,
    market: "MarketSources" = None,
    spot: float | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    history: Any = None,
    calendar: Any = None,
    date: datetime.date | str | None = None,
    time_unit: str | None = None,
    columns: ColumnChoices | None = None,
    codes: Codes | None = None,
    strict: bool = False,
    sheet: str | Sequence[str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    delta_convention: str = "d_plus",
    greeks: bool = False,
    hedge_horizon: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Price a book with one product a row. Returns its columns as they were, then the results'.

    A row that is not valid gets a status that begins with `bad_input`. An assumption that could
    change a price, such as that a column can be left unused, gives an `AssumptionWarning`. All
    that the command would say of the reading is in the result's `attrs["notes"]`, and what made
    it is in `attrs["provenance"]`.

    Args:
        book: A DataFrame, or a CSV, TSV, JSON, Parquet or xlsx file. docs/files.md has the columns.
        model: For the rows that have no parameters of their own. It may be a `Basket`.
        market: For the rows that have no forward or discount of their own: a `Market`, its file,
            or an option chain. Without one, `spot`, `rate` and `dividend` do the same. For a
            basket it has one of those by each asset's name, or is a basket's file.
        history: The spot's closes, for live deals, as `Market` takes them. The default is the
            market's.
        calendar: The trading days, as `Market` takes them, or a file of holidays. Likewise.
        date: The valuation date, if the book has expiry dates. The default is the market's.
        time_unit: "years" or "days", of the maturities.
        columns: The header for each meaning whose name is not known, as in `{"dividend": "yld"}`.
            The meaning "ignore" takes a header, or a list of them.
        codes: What a column's codes stand for, as in `{"Side": {1: "buy", 2: "sell"}}`.
        strict: Make any assumption an error.
        sheet: The sheets of a workbook, or the files of a zip, to read.
        decimal: With `date_order` and `encoding`, settles a file that can be read two ways.
        **options: The other keywords of `price`, from `paths` on.
    """
    check_keywords(options, price_book, open_job)
    job = open_job(progress, **options)
    given: dict[str, Any] = {"market": market, "spot": spot, "rate": rate, "dividend": dividend}
    given |= {"date": date, "time_unit": time_unit, "columns": columns, "sheet": sheet}
    given |= {"decimal": decimal, "date_order": date_order, "encoding": encoding}
    given |= {"history": history, "calendar": calendar, "codes": codes, "strict": strict}
    rows = read_book(book, parameters_of(model), **given)
    rows.diagnostics.warn()
    keywords: dict[str, Any] = {"greeks": greeks, "delta_convention": delta_convention}
    keywords["hedge_horizon"] = hedge_horizon
    priced = with_results(
        book, rows.table, price_rows(rows, job, **keywords).columns(), rows.diagnostics.notes
    )
    arguments = {"book": book, "model": model, **given, **keywords, **options}
    priced.attrs["provenance"] = provenance("price_book", arguments, *job.origin, rows.date)
    return priced


def with_results(
    book: Source, table: Table, results: Mapping[str, NDArray[Any]], notes: Sequence[str]
) -> "pd.DataFrame":
    """The book's own columns as they were, then these."""
    frame: Any = book
    if not hasattr(book, "columns"):
        frame = data_frame(dict(enumerate(table.columns))).set_axis(list(table.header), axis=1)
    names = zip(table.header, kept_header(table.header, results), strict=True)
    renamed = {old: new for old, new in names if old != new}
    priced: pd.DataFrame = frame.rename(columns=renamed).assign(**results)
    priced.attrs["notes"] = notes
    return priced


@one_blas_thread
def price_vix_book(book: Source, model: Model, **options: Any) -> "pd.DataFrame":
    """Price a book with one option on the VIX a row. Returns its columns, then the results'.

    The futures and the prices are in the unit of the strikes: points, such as 20, or decimals.

    Args:
        book: With `maturity` or `expiry`, `strike`, `kind`, and `rate` or `discount`.
        **options: Those of `price_vix` from `window` on; and `rate`, `date` and the other keywords
            with which `price_book` reads a file.
    """
    reading = {name: options.pop(name) for name in VIX_READING if name in options}
    of_pricing = set(keywords_of(price_vix)) - {"strike", "kind", "discount"}
    check_keywords(options, price_vix_book, also=[*of_pricing, *VIX_READING])
    rows = read_vix_book(book, **reading)
    rows.reading.diagnostics.warn()
    columns = price_vix_rows(rows, model, **options)
    return with_results(book, rows.reading.written, columns, rows.reading.diagnostics.notes)


def price_vix_rows(rows: VixBook, model: Model, **options: Any) -> Mapping[str, NDArray[Any]]:
    """What the book gains, with a value for every row."""
    result = price_vix(checked_model(model), **rows.terms, **options)
    columns = {}
    for name in (*_IN_THE_BOOKS_UNIT, "implied_vol", "implied_vol_stderr"):
        columns[name] = np.full(len(rows.is_good), np.nan)
        unit = rows.unit if name in _IN_THE_BOOKS_UNIT else 1
        columns[name][rows.is_good] = getattr(result, name) * unit
    for name, values in result.greeks.items():
        columns[name] = np.full(len(rows.is_good), np.nan)
        columns[name][rows.is_good] = values * (1 if name.startswith("delta") else rows.unit)
    status = np.empty(len(rows.is_good), object)
    status[rows.is_good] = result.status
    for row, fault in rows.reading.columns.faults.items():
        status[row] = f"{Status.BAD_INPUT}: {fault}"
    return columns | {"status": status}
