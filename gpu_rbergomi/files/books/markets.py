"""Each row's forward and discount: from its own columns, and else from the market."""

import datetime
import os
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.storage import format_of
from gpu_rbergomi.common.wording import column_as, either, keyword, listed
from gpu_rbergomi.files.books.contracts import complete
from gpu_rbergomi.files.books.inputs import say_default
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.files.chains.reader import open_chain, quotes_of
from gpu_rbergomi.files.diagnostics import Diagnostics
from gpu_rbergomi.files.layout import chosen_pairs
from gpu_rbergomi.files.options import ReadOptions
from gpu_rbergomi.files.rates import (
    RATE_MEANINGS,
    disagree,
    fill_from_rates,
    given_rates,
    has_absurd_carry,
    read_rates,
)
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.products.calendar import Calendar, checked_calendar
from gpu_rbergomi.products.history import History
from gpu_rbergomi.products.market import NO_DISCOUNTS, Market
from gpu_rbergomi.tables.closes import HISTORY_MEANINGS, read_holidays
from gpu_rbergomi.tables.formats import Source
from gpu_rbergomi.tables.table import Table, plain

MarketSource: TypeAlias = "Market | Quotes | Source"
MarketSources: TypeAlias = "MarketSource | Mapping[str, MarketSource] | None"
"""For a basket, each asset has one by its name."""


class Levels(NamedTuple):
    forward: Floats
    discount: Floats
    spot: Floats
    """NaN where a row has none."""
    carried: Floats
    """What cash dividends have taken off the forward."""


def with_market(
    given: ReadOptions, market: "MarketSource", diagnostics: Diagnostics
) -> ReadOptions:
    """Beside a chain, the spot, the rate and the dividend that were given fill in what it lacks."""
    date = given.date
    flat: dict[str, Any] = given_rates(given, np.empty(0))
    if isinstance(market, Mapping) and any(isinstance(each, Market) for each in market.values()):
        raise InputError(
            "market has one for each of several assets, so the model must be a Basket."
        )
    if isinstance(market, str | os.PathLike) and format_of(market):
        market = Market.load(market)
    if not isinstance(market, Market | Quotes):
        market = _read_chain(market, date, flat)
        for line in market.warnings:
            diagnostics.warning(line)
        diagnostics.note(
            f"The market is that of the chain, at {len(list(market.expiries()))} expiries."
        )
    elif flat:
        raise InputError(
            f"{keyword('market')} and {keyword(next(iter(flat)))} were both given, but only one "
            "may be."
        )
    if isinstance(market, Quotes) and np.isnan(market.discount).all():
        diagnostics.warning(NO_DISCOUNTS)
        market = replace(market, discount=np.ones(len(market)))
    loaded = market if isinstance(market, Market) else Market.from_quotes(market)
    if flat and _is_unlike(loaded, flat):
        diagnostics.warning(
            f"The chain's own forwards and discounts are used, and do not agree with "
            f"{listed(map(keyword, flat))}."
        )
    if date and loaded.date and date != loaded.date:
        diagnostics.warning(f"The date given is {date}, but the market is that of {loaded.date}.")
    return replace(
        given, date=date or loaded.date, market=loaded, spot=None, rate=None, dividend=None
    )


def with_history(given: ReadOptions, history: Any, calendar: Any, book: Table) -> ReadOptions:
    """The user's choices of columns are shared out. That of the date is the history's, if the book
    has no such header."""
    of_book = defaultdict(list)
    of_history = {}
    headers = set(map(plain, book.header))
    for meaning, header in chosen_pairs(given.columns):
        is_elsewhere = meaning == "date" and header and plain(header) not in headers
        if history is not None and (meaning in HISTORY_MEANINGS or is_elsewhere):
            of_history["history_date" if is_elsewhere else meaning] = header
        else:
            of_book[meaning].append(header)
    if history is not None:
        reading = {"decimal": given.decimal, "date_order": given.date_order}
        history = History.of(history, **reading, **of_history)
    calendar = _read_calendar(calendar, given.date_order)
    return replace(given, columns=of_book, history=history, calendar=calendar)


def _is_unlike(market: Market, flat: dict[str, float]) -> bool:
    """The chain has the spot that was given, so a wrong one shows in its nearest forward."""
    times = np.array(market.maturities)
    rate, dividend = np.clip(market.rates(times[-1]), -1, 1).tolist()
    other = Market(market.spot, flat.get("rate", rate), flat.get("dividend", dividend))
    pairs = (market.forward, other.forward), (market.discount, other.discount)
    return any(disagree(one(times), two(times), times).any() for one, two in pairs)


def _read_chain(source: Source, date: datetime.date | None, flat: dict[str, Any]) -> Quotes:
    try:
        return quotes_of(open_chain(source, date=date, **flat))
    except InputError as error:
        advice = either(
            shell="rbergomi calibrate takes every flag for a chain, and its --save-market FILE "
            "writes a file for --market.",
            python="read_quotes takes every keyword for a chain, and its result is a market too.",
        )
        raise InputError(f"The market cannot be read. {error}\n{advice}") from None


def levels(book: Reading, maturity: Floats, is_usual: bool) -> Levels:
    """`is_usual` says that the book is in units of the forward, where the defaults are meant."""
    columns = book.columns
    rates = read_rates(book, maturity)
    outside = list(given_rates(book.given, maturity))
    is_own = ~np.isnan(rates.forward)
    has = {meaning for meaning in RATE_MEANINGS if meaning in columns or meaning in outside}
    or_market = f" or {keyword('market')}" if not book.given.on_vix else ""
    if not has & {"discount", "rate"}:
        rates.discount = np.ones(len(columns))
        is_own = is_own & has_absurd_carry(rates)
        advice = f" Give {keyword('rate')}{or_market}."
        say_default(book, ["rate", "discount"], "prices are not discounted", advice, is_usual)
    is_today = (maturity == 0) & np.isnan(rates.discount)  # and so needs no rates
    rates.discount[is_today] = 1
    carried = np.zeros(len(columns))
    market = book.given.market
    if market and market.cash_dividends:
        # A row that has a yield of its own takes none of the market's dividends.
        carried = market.carried(np.nan_to_num(maturity)) * np.isnan(columns.numbers("dividend"))
    from_spot = fill_from_rates(book, rates, is_own, carried)
    discount = complete(columns, rates.discount, "discount", "rate")
    _say_what_wins(book, outside, maturity)
    if book.given.on_vix or not has & {"forward", "spot"}:
        if not book.given.on_vix:  # whose futures the model gives
            advice = f" Give {keyword('spot')}{or_market}."
            say_default(book, ["spot", "forward"], "the forward is 1", advice, is_usual)
        return Levels(np.ones(len(columns)), discount, rates.spot, carried)
    if "dividend" in columns:
        blank = f"{columns.heading('dividend')} is blank. Write 0 for none."
        columns.reject(from_spot & np.isnan(rates.dividend) & (maturity != 0), blank)
    elif "dividend" not in has and from_spot.any():
        book.layout.refuse_default(["forward"], "the forward comes from the spot")
        advice = f" Give {keyword('dividend')}{or_market}."
        say_default(book, ["dividend"], "the dividend is 0", advice, is_usual=False)
    forward = columns.checked("forward", rates.forward, "forward")
    return Levels(complete(columns, forward, "forward", "spot"), discount, rates.spot, carried)


def _say_what_wins(book: Reading, outside: list[str], maturity: Floats) -> None:
    """`outside` are the meanings that were given beside the book."""
    columns, market, diagnostics = book.columns, book.given.market, book.diagnostics
    if market and (
        wins := [columns.heading(meaning) for meaning in RATE_MEANINGS if meaning in columns]
    ):
        diagnostics.note(f"Rows with their own {', '.join(wins)} use that, and not the market's.")
    if suspect := book.layout.suspect([meaning for meaning in outside if meaning not in columns]):
        header, meaning = suspect
        way_out = column_as(meaning, header)
        diagnostics.warning(
            f"The column {header} is not used. If it is the {meaning}, add {way_out}."
        )
    last = market.maturities[-1] if market and market.maturities else np.inf
    beyond = maturity > last + 2 / 365
    if beyond.any() and "forward" not in columns:
        diagnostics.warning(
            f"The market ends at {last:.3g} years, so its last rates are carried on for "
            f"{book.rows_named(beyond)}."
        )


def _read_calendar(given: Any, date_order: str | None) -> Calendar:
    """What `Market` takes, or a table that lists the holidays."""
    is_a_name = isinstance(given, str) and not Path(given).suffix and not Path(given).is_file()
    if is_a_name or not (isinstance(given, str | os.PathLike) or hasattr(given, "columns")):
        return checked_calendar(given)
    return checked_calendar(read_holidays(given, date_order))
