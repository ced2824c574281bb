"""Finds what a chain's columns mean, and brings it to one option a row."""

import re
from dataclasses import replace

from gpu_rbergomi.files.books import reader as book
from gpu_rbergomi.files.tables.columns import SIDES, Columns, Conventions
from gpu_rbergomi.files.tables.table import Table, plain

_TITLES = {
    "expiry": "exdate exp_date expire_date maturity_date exp",
    "time_left": "maturity texp t tau ttm tte time_to_maturity time_to_expiry time_to_expiration",
    "days_left": "dte days days_to_expiry days_to_expiration days_to_maturity",
    "date": "date quote_date valuation_date as_of as_of_date data_date trade_date quote_datetime",
    "last_trade": "last_trade_date last_trade_time",
    "symbol": "contract_symbol option_symbol contract_name contract option calls puts symbol",
    "root": "root option_root",
    "underlying": "underlying_symbol ticker underlying",
    "style": "exercise_style style exercise",
    "strike": "k",
    "log_strike": "log_moneyness",
    "delta": "delta",
    "kind": "cp right side type",
    "bid": "bid best_bid bid_price bid_eod",
    "ask": "ask offer best_offer best_ask ask_price ask_eod",
    "mid": "mid mid_price price mark settle settlement option_price premium",
    "last": "last_price last last_sale close",
    "bid_vol": "bid_vol bid_iv iv_bid vol_bid bid_implied_vol implied_vol_bid",
    "ask_vol": "ask_vol ask_iv iv_ask vol_ask ask_implied_vol implied_vol_ask",
    "mid_vol": "implied_vol implied_volatility impl_volatility iv mid_iv mid_vol volatility vol",
    "forward": "fwd forward_price f",
    "discount": "df",
    "spot": "spot_price underlying_price underlying_last stock_price",
    "rate": "risk_free_rate interest_rate r",
    "dividend": "div_yield q",
}
NAMES = {name: book.NAMES.get(name, []) + titles.split() for name, titles in _TITLES.items()}
HEADERS = [title for titles in NAMES.values() for title in titles]
_TEXT = "expiry date last_trade symbol root underlying style kind"
_SIDED = re.compile(r"(calls?|puts?|[cp](?=[\s_.-]))[\s_.-]*(.+)|(.+?)[\s_.-]*(calls?|puts?)")


def chain_columns(table: Table, conventions: Conventions, notes: list[str]) -> Columns:
    if sides := _sides_by_name(table) or _sides_by_place(table):
        notes.append("Calls and puts are side by side.")
        table = _stacked(table, sides)
    return Columns(table, NAMES, NAMES.keys() - set(_TEXT.split()), conventions)


Sides = dict[str, dict[str, int]]
"""For calls and for puts, the place of each of their own columns, by its meaning."""


def _meaning(title: str) -> str | None:
    title = plain(re.sub(r"\.1$", "", title.strip()))  # as pandas marks a repeated name
    return next((name for name, titles in NAMES.items() if title in map(plain, titles)), None)


def _sides_by_name(table: Table) -> Sides:
    """Headers such as `call_bid` and `Put Ask`."""
    sides: Sides = {"call": {}, "put": {}}
    for place, title in enumerate(table.header):
        match = _SIDED.fullmatch(title.casefold().strip(" []"))
        if match and not _meaning(title) and (meaning := _meaning(match[2] or match[3])):
            sides[SIDES[match[1] or match[4]]].setdefault(meaning, place)
    return sides if sides["call"] and sides["call"].keys() == sides["put"].keys() else {}


def _sides_by_place(table: Table) -> Sides:
    """The same headers twice: calls and then puts, unless a `Puts` column comes first."""
    meanings = list(map(_meaning, table.header))
    twice = {name for name in meanings if name and meanings.count(name) > 1}
    if not twice & {"bid", "mid", "last", "mid_vol"} or "kind" in meanings:
        return {}
    titles = [plain(re.sub(r"\.1$", "", title.strip())) for title in table.header]
    puts_first = {"calls", "puts"} <= set(titles) and titles.index("puts") < titles.index("calls")
    first, second = ("put", "call") if puts_first else ("call", "put")
    sides: Sides = {first: {}, second: {}}
    for name in twice:
        # Of several titles with one meaning, the best that is there twice.
        places = [[i for i, title in enumerate(titles) if title == plain(t)] for t in NAMES[name]]
        if name == "symbol":
            places.append([i for i, meaning in enumerate(meanings) if meaning == name])
        if pair := next((found for found in places if len(found) == 2), None):
            sides[first][name], sides[second][name] = pair
    return sides if sides[first] else {}


def _stacked(table: Table, sides: Sides) -> Table:
    own = list(sides["call"])
    shared = [
        place
        for place, title in enumerate(table.header)
        if _meaning(title) not in (None, "kind", *own)
    ]
    header = [*(table.header[place] for place in shared), *(NAMES[name][0] for name in own), "kind"]
    columns = [
        *([*table.columns[place]] * 2 for place in shared),
        *(
            [cell for places in sides.values() for cell in table.columns[places[name]]]
            for name in own
        ),
        [kind for kind in sides for _ in range(len(table))],
    ]
    return replace(table, header=header, columns=columns, row_numbers=[*table.row_numbers] * 2)
