"""From a book's file to contracts and their models."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Flags, Floats, Integers
from gpu_rbergomi.files.books import exotics, markets, models, rows, vanillas
from gpu_rbergomi.files.books.inputs import (
    POSITION_ROLES,
    PRICE_ROLES,
    Inputs,
    chosen_columns,
)
from gpu_rbergomi.files.books.weights import read_weights
from gpu_rbergomi.files.tables.columns import Columns, Conventions
from gpu_rbergomi.files.tables.dates import given_date
from gpu_rbergomi.files.tables.formats import Source, read_table
from gpu_rbergomi.files.tables.table import Table
from gpu_rbergomi.files.terms.layout import ColumnChoices, Layout, search_for
from gpu_rbergomi.files.terms.remarks import Remarks
from gpu_rbergomi.files.terms.symbols import Symbols, read_symbols, stems, ticker
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.exotic.deals import Holding
from gpu_rbergomi.products.european import Contracts, are_calls
from gpu_rbergomi.rules import keywords_of
from gpu_rbergomi.wording import listed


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
    spot: Floats
    """Of every row. NaN where it has none."""
    weight: Floats
    """Of every row: how many options it holds. It is 1 unless positions were read."""
    other_columns: Sequence[int]
    """The places of those that were not read."""
    remarks: Remarks

    @property
    def has_deltas(self) -> bool:
        return not np.isnan(self.strike_delta).all()


def read_book(
    source: Source,
    defaults: models.Parameters,
    positions: bool = False,
    *,
    market: "markets.MarketSource | None" = None,
    spot: float | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    date: datetime.date | str | None = None,
    time_unit: str | None = None,
    columns: ColumnChoices | None = None,
    sheet: str | Sequence[str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
) -> Book:
    """`defaults` are the model's parameters for the rows that give none of their own, and
    `positions` asks for the quantities. `price_book` documents the rest."""
    given = locals()
    reading = {name: given[name] for name in keywords_of(read_book)}
    named: list[exotics.Named] = []

    def roles_of(layout: Layout) -> tuple[str, ...]:
        named.extend(exotics.named_products(layout))
        return PRICE_ROLES + POSITION_ROLES * positions + exotics.ROLES * bool(named)

    return _book(open_book(source, roles_of, **reading), named, defaults, positions)


def open_book(
    source: Source,
    roles_of: Callable[[Layout], tuple[str, ...]],
    market: "markets.MarketSource | None" = None,
    date: datetime.date | str | None = None,
    time_unit: str | None = None,
    columns: ColumnChoices | None = None,
    sheet: str | Sequence[str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    **flat: float | None,
) -> Inputs:
    """`roles_of` says which roles are to be read. `flat` are the spot, rate and dividend."""
    conventions, remarks = Conventions.build(decimal, date_order), Remarks()
    today = given_date(date, date_order, "valuation date")
    table = read_table(source, search_for(columns, encoding, sheet))
    table.require_rows()
    for line in *table.notes, *table.doubts:
        remarks.doubt(line)
    given = markets.given_beside(market, today, time_unit, remarks, **flat)
    layout = Layout.of(table, columns, PRICE_ROLES + POSITION_ROLES + exotics.ROLES)
    matches = chosen_columns(layout, roles_of(layout), given, remarks)
    cells = Columns(table, {role: match.field for role, match in matches.items()}, conventions)
    return Inputs(layout, matches, cells, given, remarks)


def _book(
    inputs: Inputs, named: Sequence[exotics.Named], defaults: models.Parameters, positions: bool
) -> Book:
    columns = inputs.columns
    symbols = read_symbols(columns.text("symbol"))
    if not named or not all(named):
        rows.require_european_terms(inputs, symbols)
    models.require_parameters(inputs, defaults)
    vanillas.reject_others(inputs, symbols, named)
    found, exotic_rows = rows.read_terms(inputs, symbols, named)
    maturity, strike, log_strike, delta, forward, discount, spot, kind = found
    parameters = models.read_parameters(inputs, defaults)
    weight = read_weights(inputs) if positions else np.ones(len(columns))
    _doubt_several_underlyings(inputs, symbols)
    used = inputs.finish()

    good = np.ones(len(columns), bool)
    good[list(columns.faults)] = False
    live, expired = good & (maturity > 0), good & (maturity == 0)
    is_call = are_calls(kind, log_strike)
    terms: tuple[NDArray[Any], ...] = maturity, strike, log_strike, is_call, forward, discount
    distinct, row_model = models.distinct_models(parameters[live], defaults)

    read = used - {m.place for role, m in inputs.matches.items() if role == "symbol"}
    return Book(
        table=columns.table,
        contracts=Contracts(*(array[live] for array in terms)),
        models=distinct,
        row_model=row_model,
        strike_delta=delta[live],
        kind=kind[live],
        is_live=live,
        expired=Contracts(*(array[expired] for array in terms)),
        is_expired=expired,
        exotics={
            row: Holding(product, models.model_of(defaults, *parameters[row]), market)
            for row, (product, market) in exotic_rows.items()
            if good[row]
        },
        faults=columns.faults,
        spot=spot,
        weight=weight,
        other_columns=[place for place in range(len(columns.table.header)) if place not in read],
        remarks=inputs.remarks,
    )


def _doubt_several_underlyings(inputs: Inputs, symbols: Symbols) -> None:
    if "xi" in inputs.columns:
        return
    match = inputs.layout.best("underlying")
    cells = inputs.layout.table.cells(match.place) if match else symbols.root.tolist()
    if len(several := stems(set(map(ticker, set(cells))) - {""})) > 1:
        inputs.remarks.doubt(
            f"The book is on {listed(several[:8])}, but one model prices all of it."
        )
