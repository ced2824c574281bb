"""From a book's file to contracts and their models."""

import datetime
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.baskets.holdings import Holding
from gpu_rbergomi.common.arrays import Flags, Floats, Integers, first_known
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import listed
from gpu_rbergomi.files.books import contracts, exotics, markets, models
from gpu_rbergomi.files.books.inputs import (
    POSITION_ROLES,
    PRICE_ROLES,
    STRIKE_ROLES,
    TIME_ROLES,
    Inputs,
    chosen_columns,
)
from gpu_rbergomi.files.books.markets import levels
from gpu_rbergomi.files.books.positions import read_weights
from gpu_rbergomi.files.books.unread import Rows, check_unread
from gpu_rbergomi.files.tables.columns import Columns
from gpu_rbergomi.files.tables.formats import Source
from gpu_rbergomi.files.tables.table import Table, text
from gpu_rbergomi.files.terms.codes import decoded
from gpu_rbergomi.files.terms.layout import Layout, Remarks
from gpu_rbergomi.files.terms.reading import Given
from gpu_rbergomi.files.terms.symbols import VIX_ROOTS, stems
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.products.european import Contracts, are_calls, points_in_one
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Exotic

_TOTAL = re.compile(r"(\w+ ){0,3}(sub[ -]?)?(totals?|sum)\b.{0,30}", re.IGNORECASE)
_VIX_ROLES = *TIME_ROLES, "kind", "strike", "discount", "rate"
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
    remarks: Remarks
    date: datetime.date | None
    """The valuation date, if all the rows have one."""

    @property
    def has_deltas(self) -> bool:
        return not np.isnan(self.strike_delta).all()


def read_book(
    source: Source, defaults: models.Parameters, positions: bool = False, **reading: Any
) -> Book:
    """`defaults` are the model's parameters for the rows that give none of their own, and
    `positions` asks for the quantities. `reading` has those of `READING` that were given."""
    named: list[exotics.Named] = []

    def roles_of(layout: Layout) -> tuple[str, ...]:
        named.extend(exotics.named_products(layout))
        return PRICE_ROLES + POSITION_ROLES * positions + exotics.ROLES * bool(named)

    return _book(_open_book(source, roles_of, **reading), named, defaults, positions)


def _open_book(
    source: Source,
    roles_of: Callable[[Layout], tuple[str, ...]],
    market: "markets.MarketSource | None" = None,
    history: Any = None,
    calendar: Any = None,
    **options: Any,
) -> Inputs:
    """`roles_of` says which roles are to be read."""
    given = Given.build(**options)
    remarks = given.remarks_on(written := given.table_of(source))
    for line in written.notes:
        remarks.warning(line)
    given = markets.with_history(given, history, calendar, written)
    table = decoded(written, given.codes, remarks)
    given = given if market is None else markets.with_market(given, market, remarks)
    layout = Layout.of(table, given.columns, PRICE_ROLES + POSITION_ROLES + exotics.ROLES)
    matches = chosen_columns(layout, roles_of(layout), given, remarks)
    fields = {role: match.field for role, match in matches.items()}
    cells = Columns(table, fields, given.decimal, given.date_order)
    return Inputs(layout, cells, given, remarks, matches, written)


def _book(
    inputs: Inputs, named: Sequence[exotics.Named], defaults: models.Parameters, positions: bool
) -> Book:
    columns = inputs.columns
    has_europeans = (not named or not all(named)) and _can_hold_europeans(inputs, named)
    models.require_parameters(inputs, defaults)
    numbers, kind, exotic_rows = _terms(inputs, named, has_europeans)
    maturity, strike, log_strike, delta, forward, discount, spot, carried = numbers
    parameters = models.read_parameters(inputs, defaults)
    weight = read_weights(inputs, named) if positions else np.ones(len(columns))
    if "xi" not in columns and len(several := stems(set(inputs.underlyings()) - {""})) > 1:
        inputs.remarks.warning(
            f"The book is on {listed(several[:8])}, but one model prices all of it."
        )
    products, ends = {row: each for row, (each, _) in exotic_rows.items()}, maturity.copy()
    ends[list(products)] = [each.dates[-1] for each in products.values()]
    check_unread(inputs, Rows(ends, named, products, positions))
    totals = _rows_of_totals(inputs)
    columns.faults.update(dict.fromkeys(totals, "it is a row of totals, and no position."))
    inputs.finish()

    good = np.ones(len(columns), bool)
    good[list(columns.faults)] = False
    live, expired = good & (maturity > 0), good & (maturity == 0)
    is_call = are_calls(kind, log_strike)
    terms: tuple[NDArray[Any], ...] = maturity, strike, log_strike, is_call, forward, discount
    distinct, row_model = models.distinct_models(parameters[live], defaults)

    read = inputs.used - {m.place for role, m in inputs.matches.items() if role == "symbol"}
    rows = [row for row in exotic_rows if good[row]]
    own, places = models.distinct_models(parameters[rows], defaults)
    holdings = {}
    for row, place in zip(rows, places.tolist(), strict=True):
        product, market = exotic_rows[row]
        holdings[row] = Holding.on_one(product, own[place], market)
    return Book(
        table=inputs.table,
        contracts=Contracts(*(array[live] for array in terms)),
        models=distinct,
        row_model=row_model,
        strike_delta=delta[live],
        kind=kind[live],
        is_live=live,
        expired=Contracts(*(array[expired] for array in terms)),
        is_expired=expired,
        exotics=holdings,
        faults=columns.faults,
        totals=totals,
        spot=spot,
        carried=carried,
        weight=weight,
        other_columns=[place for place in range(len(inputs.table.header)) if place not in read],
        remarks=inputs.remarks,
        date=inputs.valuation_date,
    )


def _rows_of_totals(inputs: Inputs) -> list[int]:
    """Such a row says so in its first cell, and has no product, strike or time of its own."""
    table, columns = inputs.layout.table, inputs.columns
    roles = "product", *TIME_ROLES[:3], *STRIKE_ROLES
    terms = [columns.fields[role].place for role in roles if role in columns]
    rows = []
    for row in columns.faults:
        cells = [text(column[row]).strip() for column in table.columns]
        label = next(filter(None, cells), "")
        if _TOTAL.fullmatch(label) and all(cells[place] in ("", "-", label) for place in terms):
            rows.append(row)
    return rows


def _can_hold_europeans(inputs: Inputs, named: Sequence[exotics.Named]) -> bool:
    """If most rows are exotics, it is the few others that are at fault, and not the book."""
    by_delta = " For strikes by delta, name that column strike_delta."
    try:
        inputs.require(TIME_ROLES[:3], ", and needs that or expiry", "maturity", "expiry", "symbol")
        advice = by_delta * bool(inputs.layout.best("delta"))
        inputs.require(
            STRIKE_ROLES, ", and needs that or log_strike", *STRIKE_ROLES[:2], advice=advice
        )
    except InputError as error:
        cause = exotics.unnamed_product(inputs.layout)
        if (is_other := np.array([each is None for each in named or [None]])).mean() > 0.5:
            raise (InputError(f"{inputs.table.source} {cause}") if cause else error) from None
        why = f"it names no exotic that is known, and for a European option {error}"
        inputs.columns.reject(is_other, why)
        return False
    return True


def _terms(
    inputs: Inputs, named: Sequence[exotics.Named], has_europeans: bool
) -> tuple[Floats, NDArray[np.str_], dict[int, tuple[Exotic, Market]]]:
    """The numbers and the kinds of the Europeans, and the exotics by row. Of those numbers, an
    exotic has only the spot and what is carried."""
    # Such a book is in units of the forward, as a training set is, and means the defaults.
    is_usual = not (inputs.columns.fields.keys() & {"strike", "symbol", "forward", "spot"})
    is_usual &= not (inputs.given.market or inputs.given.spot)
    if not named:
        return *_european_terms(inputs, is_usual), {}
    is_exotic = np.array([each is not None for each in named])
    numbers, kind = np.full((8, len(named)), np.nan), np.full(len(named), "call")
    exotics.reject_stray_terms(inputs.columns, named)
    inputs.columns.used.add("product")
    if has_europeans:
        with inputs.only(~is_exotic) as part:
            numbers[:, ~is_exotic], kind[~is_exotic] = _european_terms(part, is_usual)
    places = np.flatnonzero(is_exotic).tolist()
    with inputs.only(is_exotic) as part:
        rows = exotics.read_rows(part, [named[place] for place in places], is_usual)
    for row, (product, market) in rows.items():
        carried = market.carried(product.dates[-1]) if market.cash_dividends else 0
        numbers[-2:, places[row]] = market.spot, carried
    return numbers, kind, {places[row]: each for row, each in rows.items()}


def _european_terms(inputs: Inputs, is_usual: bool) -> tuple[Floats, NDArray[np.str_]]:
    maturity = contracts.maturities(inputs)
    own = levels(inputs, maturity, is_usual)
    strike, log_strike, delta = contracts.strikes(inputs, own.forward, own.spot)
    inputs.columns.reject(
        (maturity == 0) & ~np.isnan(delta), "it has expired, so no strike has that delta."
    )
    kind = contracts.kinds(
        inputs, np.where(np.isnan(delta), log_strike, np.abs(delta) - 0.5), is_usual
    )
    return np.array([maturity, strike, log_strike, delta, *own]), kind


@dataclass(frozen=True)
class VixBook:
    inputs: Inputs
    is_good: Flags
    terms: Mapping[str, Any]
    """Of the good rows, as `price_vix` takes them."""
    unit: float
    """100 if the strikes are in points, and else 1."""


def read_vix_book(source: Source, **reading: Any) -> VixBook:
    inputs = _open_book(source, lambda layout: _VIX_ROLES, on_vix=True, **reading)
    for roles in TIME_ROLES[:3], ("strike",):
        inputs.require(roles, "", *roles)
    columns, names = inputs.columns, inputs.underlyings()
    columns.reject(
        ~np.isin(names, ["", *VIX_ROOTS]),
        lambda row: f"the option is on {names[row]}, not on the VIX.",
    )
    maturity = contracts.maturities(inputs)
    columns.reject(maturity == 0, "it expires today, so its value is that of today's settlement.")
    strike = contracts.complete(
        columns, first_known(columns.numbers("strike"), inputs.symbols.strike), "strike"
    )
    unit = points_in_one(strike)
    columns.reject((strike < 2) & (unit > 1), "its strike is a decimal, but most are in points.")
    strike = columns.checked("the strike as a decimal", strike / unit, "vix_strike")
    kind = contracts.kinds(inputs, np.zeros(len(columns)), is_usual=False)
    discount = levels(inputs, maturity, is_usual=False).discount
    check_unread(inputs, Rows(maturity))
    inputs.finish()
    inputs.remarks.note(
        f"The strikes are {'in points' if unit > 1 else 'decimals'}, and so are the prices."
    )
    is_good = ~np.isin(np.arange(len(columns)), list(columns.faults))
    terms = {"maturity": maturity, "strike": strike, "kind": kind, "discount": discount}
    return VixBook(inputs, is_good, {name: each[is_good] for name, each in terms.items()}, unit)
