"""A book on a basket: which assets each row is on, each asset's market, and the rows that are on
several."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.baskets.basket import Basket, checked_markets
from gpu_rbergomi.baskets.files import FORMAT
from gpu_rbergomi.baskets.holdings import Holding, held
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import choice_complaint
from gpu_rbergomi.common.storage import format_of
from gpu_rbergomi.common.wording import counted, either, keyword, listed
from gpu_rbergomi.files.books import exotics, markets
from gpu_rbergomi.files.diagnostics import Diagnostics
from gpu_rbergomi.files.layout import Layout
from gpu_rbergomi.files.options import ReadOptions
from gpu_rbergomi.files.rates import RATE_MEANINGS
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.files.symbols import ticker
from gpu_rbergomi.models.rough_bergomi import PARAMETERS
from gpu_rbergomi.products.exotics import European, Payoff
from gpu_rbergomi.products.levels import BestOf, EachOf, OnAssets, Weighted, WorstOf, unknown_asset
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Exotic
from gpu_rbergomi.tables.table import plain, text

MEANINGS = "underlying", "basket", "weights"
_KINDS: dict[str, type[OnAssets]] = {"worst_of": WorstOf, "best_of": BestOf, "weighted": Weighted}
_SPELLINGS = {plain(name): kind for name, kind in _KINDS.items()}
_SPELLINGS |= {"worst": WorstOf, "wo": WorstOf, "best": BestOf}
_OF_A_ROOT = "W", "P"  # what a weekly or an afternoon option's root adds, as in SPXW
_OF_ONE_ASSET = "spot", "rate", "dividend", "history"


class Underlying(NamedTuple):
    """What a row is on."""

    assets: tuple[str, ...]
    """As the row lists them."""
    kind: type[OnAssets] | None = None
    """None if it sees the spot of its one asset."""


def with_markets(
    given: ReadOptions, market: Any, basket: Basket, diagnostics: Diagnostics
) -> tuple[ReadOptions, dict[str, Market]]:
    """With the markets' date; and each asset's market. `market` is a basket's file, or has by the
    assets' names whatever a book on one asset takes."""
    for name in (name for name in _OF_ONE_ASSET if getattr(given, name) is not None):
        raise InputError(f"{keyword(name)} is for one asset. On a basket, each market has its own.")
    if market is None:
        advice = either(
            shell="Give --market a basket's file that has them.",
            python="Give market={name: market, ...}, or a basket's file that has them.",
        )
        raise InputError(f"There is no market for {listed(basket.assets)}. {advice}")
    if isinstance(market, str | os.PathLike) and format_of(market) == FORMAT:
        market = Basket.load_markets(market)
    if isinstance(market, Mapping):
        of_assets = {name: each for name, each in market.items() if name in basket.assets}
        market = {
            **market,
            **{n: markets.with_market(given, m, diagnostics).market for n, m in of_assets.items()},
        }
    checked = checked_markets(basket, market)
    date = given.date or next(iter(checked.values())).date
    calendar = {} if given.calendar is None else {"calendar": given.calendar}
    dated: dict[str, Any] = {"date": date, **calendar}
    return replace(given, date=date), {
        name: replace(each, **dated) for name, each in checked.items()
    }


def wrappers(layout: Layout) -> dict[int, OnAssets]:
    """The cells of a DataFrame that hold one, by row."""
    cells = layout.table.columns[match.place] if (match := layout.best("product")) else []
    return {row: cell for row, cell in enumerate(cells) if isinstance(cell, OnAssets)}


def underlyings(
    book: Reading, named: Sequence[exotics.Named], basket: Basket, skipped: Sequence[bool]
) -> dict[int, Underlying]:
    """By row. One that is neither here nor `skipped` is at fault."""
    columns = book.columns
    by_row = {}
    objects = wrappers(book.layout)
    for name in (name for name in PARAMETERS if name in columns):
        raise InputError(
            f"{book.written.source} has a column {columns.heading(name)}, but on a basket each "
            "asset has its own model. Remove the column, or set it aside."
        )
    columns.used.add("underlying")
    field = columns.fields.get("underlying")
    cells = columns.table.columns[field.place] if field else [""] * len(columns)
    for row, (cell, kind, root) in enumerate(
        zip(cells, columns.text("basket"), book.roots, strict=True)
    ):
        if skipped[row]:
            continue
        try:
            names = _names(cell, basket.assets) or _names(str(root), basket.assets)
            by_row[row] = _underlying(names, kind, objects.get(row, named[row]), basket.assets)
        except InputError as error:
            columns.faults.setdefault(row, str(error))
    return by_row


def _names(cell: object, known: Sequence[str]) -> tuple[str, ...]:
    """A name may have spaces in it, and may be written in any case or as a vendor does."""
    by_text = {f"{name}{end}".casefold(): name for end in (*_OF_A_ROOT, "") for name in known}
    by_text |= {name: name for name in known}

    def find(item: str) -> str | None:
        bare = re.sub(r"(?i)\s+(index|equity)$", "", item).lstrip("^$.")
        return by_text.get(item) or by_text.get(item.casefold()) or by_text.get(bare.casefold())

    written = ";".join(map(text, cell)) if isinstance(cell, list | tuple) else text(cell).strip()
    names = []
    for item in [written] if find(written) else re.split(r"[,;|+/]", written.strip("[]()")):
        item = item.strip(" '\"")
        for word in [item] if find(item) else item.split():
            name = find(word)
            if not name:
                raise unknown_asset(ticker(word), known)
            names.append(name)
    if len(set(names)) < len(names):
        raise InputError(f"its underlyings, {written!r:.60}, name an asset twice.")
    return tuple(names)


def _underlying(
    names: tuple[str, ...], kind: str, product: object, known: tuple[str, ...]
) -> Underlying:
    if isinstance(product, OnAssets):
        assets = product.names(known)
        stated = _SPELLINGS.get(plain(kind), type(product))
        if set(names or assets) != set(assets) or not isinstance(product, stated):
            raise InputError(
                f"its product is a {type(product).__name__} on {listed(assets)}, but its "
                "columns say "
                "otherwise."
            )
        return Underlying(assets, type(product))
    if kind:
        if plain(kind) not in _SPELLINGS:
            raise InputError(choice_complaint("basket", kind, _KINDS))
        return Underlying(names or known, _SPELLINGS[plain(kind)])
    names = names or known
    if len(names) == 1:
        return Underlying(names)
    if isinstance(product, Payoff):
        return Underlying(names, EachOf)
    raise InputError(
        f"it could be on any of {listed(names)}. Name one in the column underlying; or in the "
        f"column basket, say how they make its level: {', '.join(_KINDS)}."
    )


def as_products(
    named: Sequence[exotics.Named], underlyings: Mapping[int, Underlying]
) -> list[exotics.Named]:
    """A European option on several assets needs paths, as an exotic does."""
    on_several = {row for row, underlying in underlyings.items() if underlying.kind}
    return [each or (European if row in on_several else None) for row, each in enumerate(named)]


def read_rows(
    book: Reading,
    named: Sequence[exotics.Named],
    on: Sequence[Underlying],
    basket: Basket,
    by_asset: Mapping[str, Market],
) -> dict[int, Holding]:
    """Every row of `book` is on a level. Those that are left out are at fault."""
    columns = book.columns
    objects = wrappers(book.layout)
    holdings = {}
    for meaning in (meaning for meaning in RATE_MEANINGS if meaning in columns):
        columns.reject(
            columns.words(meaning) != "",
            f"it is on a basket, whose markets are its own. "
            f"Leave {columns.heading(meaning)} blank.",
        )
    columns.reject(
        np.array(list(map(exotics.is_linear, named))), "a share or a future is on one asset."
    )
    nothing: list[list[float]] = [[]] * len(columns)
    weights = columns.lists("weights", None) if "weights" in columns else nothing
    initials = columns.lists("initial", None) if "initial" in columns else nothing
    for row, product in exotics.read_on_levels(book, named).items():
        lines: list[str] = []
        try:
            wrapper = objects.get(row) or _wrapped(product, on[row], weights[row], initials[row])
            holdings[row] = held(wrapper, basket, by_asset, lines.append)
        except InputError as error:
            columns.faults[row] = str(error)
        for line in lines:
            book.diagnostics.warning(f"In row {columns.table.row_numbers[row]}, {line}")
    return holdings


def _wrapped(
    product: Exotic, underlying: Underlying, weights: list[float], initial: list[float]
) -> OnAssets:
    names, kind = underlying
    for meaning, values in ("weights", weights), ("initial", initial):
        if values and len(values) != len(names):
            raise InputError(
                f"{meaning} has {counted(len(values), 'number')}, but must have one for each of "
                f"{listed(names)}, in that order."
            )
    terms: dict[str, Any] = {"initial": dict(zip(names, initial, strict=True)) if initial else None}
    if kind is Weighted:
        shares = weights or [1 / len(names)] * len(names)
        return Weighted(product, dict(zip(names, shares, strict=True)), **terms)
    if weights:
        raise InputError("it has weights, but its basket is not weighted.")
    assert kind
    terms["assets"] = names
    return kind(product, **terms, past=getattr(product, "past_by_asset", None))
