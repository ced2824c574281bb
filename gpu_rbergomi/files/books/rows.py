"""The terms of a book's rows, which are read asset by asset."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.baskets.basket import Basket
from gpu_rbergomi.baskets.holdings import Holding
from gpu_rbergomi.common.arrays import Flags, Floats, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import listed
from gpu_rbergomi.files.books import baskets, contracts, exotics, models, vix_rows
from gpu_rbergomi.files.books.inputs import STRIKE_MEANINGS, TIME_MEANINGS, require
from gpu_rbergomi.files.books.markets import levels
from gpu_rbergomi.files.options import ReadOptions
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.files.symbols import VIX_ROOTS, stems
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Exotic

_VIX_INDEX = "SPX"  # the asset of a basket whose model prices the VIX


class BookRows:
    """A book's terms, as its parts are read."""

    def __init__(self, book: Reading, named: Sequence[exotics.Named], on_vix: Flags) -> None:
        count = len(book.columns)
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

    def read(self, book: Reading, rows: Flags, given: ReadOptions) -> None:
        """These rows, which are all on one asset."""
        if not rows.any():
            return
        places = np.flatnonzero(rows).tolist()
        named = [self.named[place] for place in places] if self.named else []
        with replace(book, given=given).only(rows) as part:
            self.numbers[:, rows], self.kind[rows], by_row = _terms(part, named)
        self.exotics |= {places[row]: each for row, each in by_row.items()}

    def read_vix(self, book: Reading, given: ReadOptions) -> None:
        if self.on_vix.any():
            named = [each for each, on in zip(self.named, self.on_vix, strict=False) if on]
            with replace(book, given=replace(given, on_vix=True)).only(self.on_vix) as part:
                self.vix_terms = vix_rows.read_terms(part, named)
            self.numbers[-2, self.on_vix] = given.market.spot if given.market else given.spot
            unit = "points" if self.vix_terms.unit[0] > 1 else "decimals"
            book.diagnostics.note(f"The rows on the VIX are valued in {unit}.")


def on_one_asset(
    book: Reading, named: Sequence[exotics.Named], on_vix: Flags, defaults: models.Parameters
) -> BookRows:
    rows = BookRows(book, named, on_vix)
    for row, wrapper in baskets.wrappers(book.layout).items():
        book.columns.faults[row] = (
            f"it is a {type(wrapper).__name__}, so the model must be a Basket."
        )
    if not named or not all(named):
        _can_hold_europeans(book, named)
    models.require_parameters(book, defaults)
    _reject_stray_terms(book, named)
    rows.read(book, ~on_vix, book.given)
    rows.read_vix(book, book.given)
    parameters = models.read_parameters(book, defaults)
    rows.models_of = lambda some: models.distinct_models(parameters[some], defaults)
    names = set(book.underlyings()) - {""} - (VIX_ROOTS if on_vix.any() else set())
    if "xi" not in book.columns and len(several := stems(names)) > 1:
        book.diagnostics.warning(
            f"The book is on {listed(several[:8])}, but one model prices all of it."
        )
    return rows


def on_a_basket(
    book: Reading,
    named: Sequence[exotics.Named],
    on_vix: Flags,
    basket: Basket,
    by_asset: Mapping[str, Market],
) -> BookRows:
    on_vix &= not VIX_ROOTS & set(basket.assets)  # unless it is an asset like any other
    on = baskets.underlyings(book, named, basket, on_vix.tolist())
    rows = BookRows(book, baskets.as_products(named, on), on_vix)
    rows.markets = by_asset
    _reject_stray_terms(book, rows.named)
    for row, (assets, kind) in on.items():
        rows.asset[row] = "" if kind else assets[0]
    is_on_one = rows.asset != ""
    book.columns.reject(
        is_on_one & (book.columns.words("weights") != ""), "it has weights, but no basket."
    )
    for name, market in by_asset.items():
        rows.read(book, rows.asset == name, replace(book.given, market=market))
    if places := [row for row, underlying in on.items() if underlying.kind]:
        # Schedules that are made here are on the trading days of the first asset.
        given = replace(book.given, market=next(iter(by_asset.values())))
        with replace(book, given=given).only(np.isin(np.arange(len(on_vix)), places)) as part:
            of_rows = [rows.named[row] for row in places], [on[row] for row in places]
            holdings = baskets.read_rows(part, *of_rows, basket, by_asset)
        rows.on_levels = {places[row]: each for row, each in holdings.items()}
    if _VIX_INDEX in by_asset:
        rows.asset[on_vix] = _VIX_INDEX
        rows.read_vix(book, replace(book.given, market=by_asset[_VIX_INDEX]))
    else:
        book.columns.reject(on_vix, f"it is on the VIX, so the basket needs an asset {_VIX_INDEX}.")
    table = ModelTable.of(list(basket.models.values()))
    places_of = np.array([basket.assets.index(name) if name else 0 for name in rows.asset])
    rows.models_of = lambda some: (table, places_of[some])
    return rows


def _reject_stray_terms(book: Reading, named: Sequence[exotics.Named]) -> None:
    if named:
        exotics.reject_stray_terms(book.columns, named)
        book.columns.used.add("product")


def _can_hold_europeans(book: Reading, named: Sequence[exotics.Named]) -> bool:
    """If most rows are exotics, it is the few others that are at fault, and not the book."""
    by_delta = " For strikes by delta, name that column strike_delta."
    try:
        require(
            book, TIME_MEANINGS[:3], ", and needs that or expiry", "maturity", "expiry", "symbol"
        )
        advice = by_delta if book.layout.best("delta") else ""
        require(
            book,
            STRIKE_MEANINGS,
            ", and needs that or log_strike",
            *STRIKE_MEANINGS[:2],
            advice=advice,
        )
    except InputError as error:
        cause = exotics.unnamed_product(book.layout)
        is_other = np.array([each is None for each in named or [None]])
        if is_other.mean() > 0.5:
            raise (InputError(f"{book.written.source} {cause}") if cause else error) from None
        why = f"it names no exotic that is known, and for a European option {error}"
        book.columns.reject(is_other, why)
        return False
    return True


def _terms(
    book: Reading, named: Sequence[exotics.Named]
) -> tuple[Floats, NDArray[np.str_], dict[int, tuple[Exotic, Market]]]:
    """The numbers and the kinds of the Europeans, and the exotics by row. Of those numbers, an
    exotic has only the spot and what is carried."""
    # Such a book is in units of the forward, as a training set is, and means the defaults.
    is_usual = not (book.columns.fields.keys() & {"strike", "symbol", "forward", "spot"})
    is_usual &= not (book.given.market or book.given.spot)
    has_europeans = (not named or not all(named)) and _can_hold_europeans(book, named)
    if not named:
        return *_european_terms(book, is_usual), {}
    is_exotic = np.array([each is not None for each in named])
    numbers, kind = np.full((8, len(named)), np.nan), np.full(len(named), "call")
    if has_europeans:
        with book.only(~is_exotic) as part:
            numbers[:, ~is_exotic], kind[~is_exotic] = _european_terms(part, is_usual)
    places = np.flatnonzero(is_exotic).tolist()
    if not places:
        return numbers, kind, {}
    with book.only(is_exotic) as part:
        rows = exotics.read_rows(part, [named[place] for place in places], is_usual)
    for row, (product, market) in rows.items():
        carried = market.carried(product.dates[-1]) if market.cash_dividends else 0
        numbers[-2:, places[row]] = market.spot, carried
    return numbers, kind, {places[row]: each for row, each in rows.items()}


def _european_terms(book: Reading, is_usual: bool) -> tuple[Floats, NDArray[np.str_]]:
    maturity = contracts.maturities(book)
    forwards = levels(book, maturity, is_usual)
    strike, log_strike, delta = contracts.strikes(book, forwards.forward, forwards.spot)
    book.columns.reject(
        (maturity == 0) & ~np.isnan(delta), "it has expired, so no strike has that delta."
    )
    kind = contracts.kinds(
        book, np.where(np.isnan(delta), log_strike, np.abs(delta) - 0.5), is_usual
    )
    return np.array([maturity, strike, log_strike, delta, *forwards]), kind
