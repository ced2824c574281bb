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
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import listed
from gpu_rbergomi.files.books import baskets, contracts, exotics, markets, models, vix_rows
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
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.products.european import Contracts, are_calls
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Exotic

_TOTAL = re.compile(r"(\w+ ){0,3}(sub[ -]?)?(totals?|sum)\b.{0,30}", re.IGNORECASE)
_VIX_INDEX = "SPX"  # the asset of a basket whose model prices the VIX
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
    remarks: Remarks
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

    def roles_of(layout: Layout) -> tuple[str, ...]:
        named.extend(exotics.named_products(layout) or [None] * len(layout.table) * bool(basket))
        roles = PRICE_ROLES + POSITION_ROLES * positions + exotics.roles_for(named)
        return roles + baskets.ROLES * bool(basket)

    inputs, by_asset = _open_book(source, roles_of, basket, **reading)
    on_vix = vix_rows.on_the_vix(inputs) & positions
    if isinstance(defaults, Basket):
        return _book(inputs, _on_a_basket(inputs, named, on_vix, defaults, by_asset), positions)
    return _book(inputs, _on_one_asset(inputs, named, on_vix, defaults), positions)


def _open_book(
    source: Source,
    roles_of: Callable[[Layout], tuple[str, ...]],
    basket: Basket | None = None,
    market: Any = None,
    history: Any = None,
    calendar: Any = None,
    **options: Any,
) -> tuple[Inputs, dict[str, Market]]:
    """With the markets of a basket's assets. `roles_of` says which roles are to be read."""
    given = Given.build(**options)
    by_asset: dict[str, Market] = {}
    remarks = given.remarks_on(written := given.table_of(source))
    for line in written.notes:
        remarks.warning(line)
    given = markets.with_history(given, history, calendar, written)
    table = decoded(written, given.codes, remarks)
    if basket:
        given, by_asset = baskets.with_markets(given, market, basket, remarks)
    elif market is not None:
        given = markets.with_market(given, market, remarks)
    roles = PRICE_ROLES + POSITION_ROLES + exotics.ROLES + baskets.ROLES * bool(basket)
    layout = Layout.of(table, given.columns, roles)
    matches = chosen_columns(layout, roles_of(layout), given, remarks)
    fields = {role: match.field for role, match in matches.items()}
    cells = Columns(table, fields, given.decimal, given.date_order)
    return Inputs(layout, cells, given, remarks, matches, written), by_asset


class _Rows:
    """A book's terms, as its parts are read."""

    def __init__(self, inputs: Inputs, named: Sequence[exotics.Named], on_vix: Flags) -> None:
        count = len(inputs.columns)
        self.named, self.on_vix = named, on_vix
        self.numbers, self.kind = np.full((8, count), np.nan), np.full(count, "call")
        """Those of a European. An exotic has only the last two: its spot, and what is carried."""
        self.exotics: dict[int, tuple[Exotic, Market]] = {}
        self.on_levels: dict[int, Holding] = {}
        self.asset = np.full(count, "", object)
        self.markets: Mapping[str, Market] = {}
        self.vix_terms: vix_rows.VixTerms | None = None
        self.models_of: Callable[[Any], tuple[ModelTable, Integers]]
        """The distinct models of some rows, with each one's place among them."""

    def read(self, inputs: Inputs, rows: Flags, given: Given) -> None:
        """These rows, which are all on one asset."""
        if not rows.any():
            return
        places = np.flatnonzero(rows).tolist()
        named = [self.named[place] for place in places] if self.named else []
        with replace(inputs, given=given).only(rows) as part:
            self.numbers[:, rows], self.kind[rows], found = _terms(part, named)
        self.exotics |= {places[row]: each for row, each in found.items()}

    def read_vix(self, inputs: Inputs, given: Given) -> None:
        if self.on_vix.any():
            named = [each for each, on in zip(self.named, self.on_vix, strict=False) if on]
            with replace(inputs, given=replace(given, on_vix=True)).only(self.on_vix) as part:
                self.vix_terms = vix_rows.read_terms(part, named)
            self.numbers[-2, self.on_vix] = given.market.spot if given.market else given.spot
            unit = "points" if self.vix_terms.unit[0] > 1 else "decimals"
            inputs.remarks.note(f"The rows on the VIX are valued in {unit}.")


def _on_one_asset(
    inputs: Inputs, named: Sequence[exotics.Named], on_vix: Flags, defaults: models.Parameters
) -> _Rows:
    rows = _Rows(inputs, named, on_vix)
    for row, wrapper in baskets.wrappers(inputs.layout).items():
        inputs.columns.faults[row] = (
            f"it is a {type(wrapper).__name__}, so the model must be a Basket."
        )
    if not named or not all(named):
        _can_hold_europeans(inputs, named)
    models.require_parameters(inputs, defaults)
    _reject_stray_terms(inputs, named)
    rows.read(inputs, ~on_vix, inputs.given)
    rows.read_vix(inputs, inputs.given)
    parameters = models.read_parameters(inputs, defaults)
    rows.models_of = lambda some: models.distinct_models(parameters[some], defaults)
    names = set(inputs.underlyings()) - {""} - (VIX_ROOTS if on_vix.any() else set())
    if "xi" not in inputs.columns and len(several := stems(names)) > 1:
        inputs.remarks.warning(
            f"The book is on {listed(several[:8])}, but one model prices all of it."
        )
    return rows


def _on_a_basket(
    inputs: Inputs,
    named: Sequence[exotics.Named],
    on_vix: Flags,
    basket: Basket,
    by_asset: Mapping[str, Market],
) -> _Rows:
    on_vix &= not VIX_ROOTS & set(basket.assets)  # unless it is an asset like any other
    on = baskets.underlyings(inputs, named, basket, on_vix.tolist())
    rows = _Rows(inputs, baskets.as_products(named, on), on_vix)
    rows.markets = by_asset
    _reject_stray_terms(inputs, rows.named)
    for row, (assets, kind) in on.items():
        rows.asset[row] = "" if kind else assets[0]
    is_on_one = rows.asset != ""
    inputs.columns.reject(
        is_on_one & (inputs.columns.words("weights") != ""), "it has weights, but no basket."
    )
    for name, market in by_asset.items():
        rows.read(inputs, rows.asset == name, replace(inputs.given, market=market))
    if places := [row for row, underlying in on.items() if underlying.kind]:
        # Schedules that are made here are on the trading days of the first asset.
        given = replace(inputs.given, market=next(iter(by_asset.values())))
        with replace(inputs, given=given).only(np.isin(np.arange(len(on_vix)), places)) as part:
            own = [rows.named[row] for row in places], [on[row] for row in places]
            found = baskets.read_rows(part, *own, basket, by_asset)
        rows.on_levels = {places[row]: each for row, each in found.items()}
    if _VIX_INDEX in by_asset:
        rows.asset[on_vix] = _VIX_INDEX
        rows.read_vix(inputs, replace(inputs.given, market=by_asset[_VIX_INDEX]))
    else:
        inputs.columns.reject(
            on_vix, f"it is on the VIX, so the basket needs an asset {_VIX_INDEX}."
        )
    table = ModelTable.of(list(basket.models.values()))
    places_of = np.array([basket.assets.index(name) if name else 0 for name in rows.asset])
    rows.models_of = lambda some: (table, places_of[some])
    return rows


def _reject_stray_terms(inputs: Inputs, named: Sequence[exotics.Named]) -> None:
    if named:
        exotics.reject_stray_terms(inputs.columns, named)
        inputs.columns.used.add("product")


def _book(inputs: Inputs, rows: _Rows, positions: bool) -> Book:
    columns, named = inputs.columns, rows.named
    maturity, strike, log_strike, delta, forward, discount, spot, carried = rows.numbers
    weight = read_weights(inputs, named) if positions else np.ones(len(columns))
    products = {row: product for row, (product, _) in rows.exotics.items()}
    products |= {row: holding.product for row, holding in rows.on_levels.items()}
    ends = maturity.copy()
    ends[list(products)] = [each.dates[-1] for each in products.values()]
    ends[rows.on_vix] = rows.vix_terms.maturity if rows.vix_terms else np.nan
    check_unread(inputs, Rows(ends, named, products, positions, bool(rows.markets)))
    totals = _rows_of_totals(inputs)
    columns.faults.update(dict.fromkeys(totals, "it is a row of totals, and no position."))
    inputs.finish()

    good = np.ones(len(columns), bool)
    good[list(columns.faults)] = False
    live, expired = good & (maturity > 0), good & (maturity == 0)
    is_call = are_calls(rows.kind, log_strike)
    terms: tuple[NDArray[Any], ...] = maturity, strike, log_strike, is_call, forward, discount
    distinct, row_model = rows.models_of(live)
    read = inputs.used - {m.place for role, m in inputs.matches.items() if role == "symbol"}
    holdings, on_one = dict(rows.on_levels), [row for row in rows.exotics if good[row]]
    own, places = rows.models_of(on_one)
    for row, place in zip(on_one, places.tolist(), strict=True):
        product, market = rows.exotics[row]
        holdings[row] = Holding.on_one(product, own[place], market, rows.asset[row])
    on_vix = None
    if rows.vix_terms and len(places_on_vix := np.flatnonzero(good & rows.on_vix)):
        vix_terms = take(rows.vix_terms, np.flatnonzero(good[rows.on_vix]))
        on_vix = VixPositions(places_on_vix, vix_terms, *rows.models_of(places_on_vix))
    return Book(
        table=inputs.table,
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
        other_columns=[place for place in range(len(inputs.table.header)) if place not in read],
        remarks=inputs.remarks,
        date=inputs.valuation_date,
        markets=rows.markets,
        asset=rows.asset.astype(str),
        vix=on_vix,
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
    inputs: Inputs, named: Sequence[exotics.Named]
) -> tuple[Floats, NDArray[np.str_], dict[int, tuple[Exotic, Market]]]:
    """The numbers and the kinds of the Europeans, and the exotics by row. Of those numbers, an
    exotic has only the spot and what is carried."""
    # Such a book is in units of the forward, as a training set is, and means the defaults.
    is_usual = not (inputs.columns.fields.keys() & {"strike", "symbol", "forward", "spot"})
    is_usual &= not (inputs.given.market or inputs.given.spot)
    has_europeans = (not named or not all(named)) and _can_hold_europeans(inputs, named)
    if not named:
        return *_european_terms(inputs, is_usual), {}
    is_exotic = np.array([each is not None for each in named])
    numbers, kind = np.full((8, len(named)), np.nan), np.full(len(named), "call")
    if has_europeans:
        with inputs.only(~is_exotic) as part:
            numbers[:, ~is_exotic], kind[~is_exotic] = _european_terms(part, is_usual)
    if not (places := np.flatnonzero(is_exotic).tolist()):
        return numbers, kind, {}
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
    inputs, _ = _open_book(source, lambda layout: _VIX_ROLES, on_vix=True, **reading)
    for roles in TIME_ROLES[:3], ("strike",):
        inputs.require(roles, "", *roles)
    columns, names = inputs.columns, inputs.underlyings()
    columns.reject(
        ~np.isin(names, ["", *VIX_ROOTS]),
        lambda row: f"the option is on {names[row]}, not on the VIX.",
    )
    maturity, strike, kind, discount, units = vix_rows.read_terms(inputs)
    unit = float(units[0])
    check_unread(inputs, Rows(maturity))
    inputs.finish()
    inputs.remarks.note(
        f"The strikes are {'in points' if unit > 1 else 'decimals'}, and so are the prices."
    )
    is_good = ~np.isin(np.arange(len(columns)), list(columns.faults))
    terms = {"maturity": maturity, "strike": strike, "kind": kind, "discount": discount}
    return VixBook(inputs, is_good, {name: each[is_good] for name, each in terms.items()}, unit)
