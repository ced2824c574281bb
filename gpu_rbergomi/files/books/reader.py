"""From a book's file to contracts and their models."""

import datetime
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.baskets.basket import Basket
from gpu_rbergomi.baskets.holdings import Holding
from gpu_rbergomi.common.arrays import Flags, Floats, Integers, take
from gpu_rbergomi.files.books import baskets, exotics, markets, models, vix_rows
from gpu_rbergomi.files.books.inputs import (
    POSITION_MEANINGS,
    PRICE_MEANINGS,
    STRIKE_MEANINGS,
    TIME_MEANINGS,
    chosen_columns,
    require,
)
from gpu_rbergomi.files.books.positions import read_weights
from gpu_rbergomi.files.books.rows import BookRows, on_a_basket, on_one_asset
from gpu_rbergomi.files.books.unread import Rows, check_unread
from gpu_rbergomi.files.diagnostics import Diagnostics
from gpu_rbergomi.files.layout import Layout, Selection
from gpu_rbergomi.files.options import ReadOptions
from gpu_rbergomi.files.reading import Reading, find_table, open_table
from gpu_rbergomi.files.symbols import VIX_ROOTS
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.products.european import Contracts, are_calls
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.tables.columns import Columns
from gpu_rbergomi.tables.formats import Source
from gpu_rbergomi.tables.table import Table, text

_TOTAL = re.compile(r"(\w+ ){0,3}(sub[ -]?)?(totals?|sum)\b.{0,30}", re.IGNORECASE)
_VIX_MEANINGS = *TIME_MEANINGS, "kind", "strike", "discount", "rate"
VIX_READING = (
    "rate",
    "date",
    "time_unit",
    "columns",
    "sheet",
    "decimal",
    "date_order",
    "encoding",
    "codes",
    "strict",
)
READING = *VIX_READING, "market", "spot", "dividend", "history", "calendar"
"""The keywords of `price_book` that say how a book is read. One on the VIX takes fewer."""


class VixPositions(NamedTuple):
    rows: Integers
    terms: vix_rows.VixTerms
    models: ModelTable
    row_model: Integers


@dataclass(frozen=True)
class Book:
    """The i-th live row is contract i, under `models[row_model[i]]`. The others have expired,
    are exotics, or are at fault."""

    table: Table
    contracts: Contracts
    models: Sequence[Model]
    row_model: Integers
    strike_delta: Floats
    """NaN where a row has a strike. Elsewhere its contract's strike has yet to be found."""
    kind: NDArray[np.str_]
    is_live: Flags
    expired: Contracts
    is_expired: Flags
    exotics: Mapping[int, Holding]
    """By row."""
    faults: Mapping[int, str]
    totals: Sequence[int]
    """Those of the rows at fault that only add up others."""
    spot: Floats
    """Of every row. NaN where it has none."""
    carried: Floats
    """Of every row: what cash dividends have taken off its forward."""
    weight: Floats
    """Of every row: how many options it holds. It is 1 unless positions were read."""
    other_columns: Sequence[int]
    """The places of those that were not read."""
    diagnostics: Diagnostics
    date: datetime.date | None
    """The valuation date, if all the rows have one."""
    markets: Mapping[str, Market]
    """Those of a basket's assets, by name. It is empty if there is no basket."""
    asset: NDArray[np.str_]
    """Of every row that is on one asset of a basket. It is blank for the others."""
    vix: "VixPositions | None"

    @property
    def has_deltas(self) -> bool:
        return not np.isnan(self.strike_delta).all()


def read_book(
    source: Source, defaults: models.Parameters | Basket, positions: bool = False, **reading: Any
) -> Book:
    """`defaults` are the model's parameters for the rows that give none of their own, or a basket.
    `positions` asks for the quantities, and lets rows be on the VIX. `reading` has those of
    `READING` that were given."""
    named: list[exotics.Named] = []
    basket = defaults if isinstance(defaults, Basket) else None

    def meanings_of(layout: Layout) -> tuple[str, ...]:
        named.extend(
            exotics.named_products(layout) or ([None] * len(layout.table) if basket else [])
        )
        meanings = (
            PRICE_MEANINGS + (POSITION_MEANINGS if positions else ()) + exotics.meanings_for(named)
        )
        return meanings + baskets.MEANINGS if basket else meanings

    book, by_asset = _open_book(source, meanings_of, basket, **reading)
    on_vix = vix_rows.on_the_vix(book) & positions
    if isinstance(defaults, Basket):
        return _book(book, on_a_basket(book, named, on_vix, defaults, by_asset), positions)
    return _book(book, on_one_asset(book, named, on_vix, defaults), positions)


def _open_book(
    source: Source,
    meanings_of: Callable[[Layout], tuple[str, ...]],
    basket: Basket | None = None,
    market: Any = None,
    history: Any = None,
    calendar: Any = None,
    **options: Any,
) -> tuple[Reading, dict[str, Market]]:
    """With the markets of a basket's assets. `meanings_of` says which meanings are to be read."""
    given = ReadOptions.build(**options)
    by_asset: dict[str, Market] = {}
    table, diagnostics = find_table(source, given, is_chain=False)
    given = markets.with_history(given, history, calendar, table)
    if basket:
        given, by_asset = baskets.with_markets(given, market, basket, diagnostics)
    elif market is not None:
        given = markets.with_market(given, market, diagnostics)
    meanings = (
        PRICE_MEANINGS + POSITION_MEANINGS + exotics.MEANINGS + (baskets.MEANINGS if basket else ())
    )

    def select(
        layout: Layout, given: ReadOptions, diagnostics: Diagnostics
    ) -> tuple[Layout, Selection]:
        return layout, chosen_columns(layout, meanings_of(layout), given, diagnostics)

    return replace(open_table(table, given, diagnostics, meanings, select), is_book=True), by_asset


def _raise_if_no_row_is_good(columns: Columns) -> None:
    columns.raise_ambiguities()
    if len(columns.faults) == len(columns):
        columns.raise_faults()


def _book(book: Reading, rows: BookRows, positions: bool) -> Book:
    columns, named = book.columns, rows.named
    maturity, strike, log_strike, delta, forward, discount, spot, carried = rows.numbers
    weight = read_weights(book, named) if positions else np.ones(len(columns))
    products = {row: product for row, (product, _) in rows.exotics.items()}
    products |= {row: holding.product for row, holding in rows.on_levels.items()}
    ends = maturity.copy()
    ends[list(products)] = [product.dates[-1] for product in products.values()]
    ends[rows.on_vix] = rows.vix_terms.maturity if rows.vix_terms else np.nan
    check_unread(book, Rows(ends, named, products, positions, bool(rows.markets)))
    totals = _rows_of_totals(book)
    columns.faults.update(dict.fromkeys(totals, "it is a row of totals, and no position."))
    _raise_if_no_row_is_good(book.columns)

    good = np.ones(len(columns), bool)
    good[list(columns.faults)] = False
    live, expired = good & (maturity > 0), good & (maturity == 0)
    is_call = are_calls(rows.kind, log_strike)
    terms: tuple[NDArray[Any], ...] = maturity, strike, log_strike, is_call, forward, discount
    distinct, row_model = rows.models_of(live)
    read = book.used_places() - {
        m.place for meaning, (m,) in book.origins.items() if meaning == "symbol"
    }
    holdings = dict(rows.on_levels)
    on_one = [row for row in rows.exotics if good[row]]
    of_exotics, places = rows.models_of(on_one)
    for row, place in zip(on_one, places.tolist(), strict=True):
        product, market = rows.exotics[row]
        holdings[row] = Holding.on_one(product, of_exotics[place], market, rows.asset[row])
    on_vix = None
    if rows.vix_terms and len(places_on_vix := np.flatnonzero(good & rows.on_vix)):
        vix_terms = take(rows.vix_terms, np.flatnonzero(good[rows.on_vix]))
        on_vix = VixPositions(places_on_vix, vix_terms, *rows.models_of(places_on_vix))
    return Book(
        table=book.written,
        contracts=Contracts(*(array[live] for array in terms)),
        models=distinct,
        row_model=row_model,
        strike_delta=delta[live],
        kind=rows.kind[live],
        is_live=live,
        expired=Contracts(*(array[expired] for array in terms)),
        is_expired=expired,
        exotics={row: holdings[row] for row in sorted(holdings) if good[row]},
        faults=columns.faults,
        totals=totals,
        spot=spot,
        carried=carried,
        weight=weight,
        other_columns=[place for place in range(len(book.written.header)) if place not in read],
        diagnostics=book.diagnostics,
        date=book.valuation_date,
        markets=rows.markets,
        asset=rows.asset.astype(str),
        vix=on_vix,
    )


def _rows_of_totals(book: Reading) -> list[int]:
    """Such a row says so in its first cell, and has no product, strike or time of its own."""
    table, columns = book.layout.table, book.columns
    meanings = "product", *TIME_MEANINGS[:3], *STRIKE_MEANINGS
    terms = [columns.fields[meaning].place for meaning in meanings if meaning in columns]
    rows = []
    for row in columns.faults:
        cells = [text(column[row]).strip() for column in table.columns]
        label = next(filter(None, cells), "")
        if _TOTAL.fullmatch(label) and all(cells[place] in ("", "-", label) for place in terms):
            rows.append(row)
    return rows


@dataclass(frozen=True)
class VixBook:
    reading: Reading
    is_good: Flags
    terms: Mapping[str, Any]
    """Of the good rows, as `price_vix` takes them."""
    unit: float
    """100 if the strikes are in points, and else 1."""


def read_vix_book(source: Source, **reading: Any) -> VixBook:
    book, _ = _open_book(source, lambda layout: _VIX_MEANINGS, on_vix=True, **reading)
    for meanings in TIME_MEANINGS[:3], ("strike",):
        require(book, meanings, "", *meanings)
    columns = book.columns
    names = book.underlyings()
    columns.reject(
        ~np.isin(names, ["", *VIX_ROOTS]),
        lambda row: f"the option is on {names[row]}, not on the VIX.",
    )
    maturity, strike, kind, discount, units = vix_rows.read_terms(book)
    unit = float(units[0])
    check_unread(book, Rows(maturity))
    _raise_if_no_row_is_good(book.columns)
    book.diagnostics.note(
        f"The strikes are {'in points' if unit > 1 else 'decimals'}, and so are the prices."
    )
    is_good = ~np.isin(np.arange(len(columns)), list(columns.faults))
    terms = {"maturity": maturity, "strike": strike, "kind": kind, "discount": discount}
    return VixBook(book, is_good, {name: each[is_good] for name, each in terms.items()}, unit)
