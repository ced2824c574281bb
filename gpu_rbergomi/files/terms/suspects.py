"""Whether a column under an unknown header could be an input that is missing."""

import re
from collections.abc import Sequence
from difflib import get_close_matches

import numpy as np

from gpu_rbergomi.files.tables.dates import is_date
from gpu_rbergomi.files.tables.table import Table
from gpu_rbergomi.files.terms import contents
from gpu_rbergomi.files.terms.symbols import read_symbol
from gpu_rbergomi.files.terms.vocabulary import DIRECTIONS, SIDES, words

# A word of the header that points to a role.
_CLUES = {
    "dividend": r"div(?!ision|er).*|dvd.*|.*yield|yld|borrow.*|repo|carry|foreign|q|dy",
    "rate": r".*rates?|int|interest|ir|r|rd|rf|rfr|riskfree|zero|funding|sofr|ois|estr|sonia|.*ibor"
    r"|treasury|tbill|zins.*|taux|tasa|tasso|yield",
    "discount": r"disc.*|df|zcb|pv",
    "forward": r"forw.*|fwd.*|fut.*|atmf",
    "spot": r"spot.*|und|undl|under.*|ul|stock|stk|share|index|idx|asset|ref|reference|level|kurs",
    "quantity": r"qty|quant.*|pos|position.*|lots?|contracts|units|notional|nominal|amount|size"
    r"|holdings?|shares|weight|volume",
    "multiplier": r"mult.*|lot|notional",
    "maturity": r"mat.*|exp.*|ten.*|term|time|ttm|days?|years?|months?",
    "strike": r"strike.*|strk|stk|exercise|x",
    "log_strike": r"moneyness|k|log.*",
    "mid": r".*price|px|prem.*|mid|mark|quote|value|settle.*",
    "mid_vol": r"iv|.*vol|vola.*|sigma",
}
_OTHER_THINGS = {"fx", "exchange", "coupon", "fee", "tax", "commission", "id", "code", "no", "pnl"}
_KIND_CLUE = re.compile(r"(is)?(call|put)s?|cp|pc|phi|omega")
_KIND_WORDS = re.compile(r"(european|euro?|vanilla|long|short|buy|sell|options?|[\s_-])+")


def could_be(role: str, header: str, cells: Sequence[str]) -> bool:
    parts = words(header)
    if role == "kind":
        return _could_be_kinds(parts, cells)
    if role in ("expiry", "date"):
        return contents.mostly(is_date, cells) and not contents.mostly(_is_short_number, cells)
    if role == "direction":
        return all(cell.casefold() in DIRECTIONS and len(cell) > 1 for cell in cells)
    if role == "symbol":
        return contents.mostly(read_symbol, cells)
    holds = contents.is_time_left if role == "maturity" else contents.is_number
    if _OTHER_THINGS & set(parts) or not contents.mostly(holds, cells):
        return False
    if role in ("rate", "dividend", "discount") and not _could_be_rates(role, parts, cells):
        return False
    is_misspelt = get_close_matches(role, [*parts, "".join(parts)], cutoff=0.75)
    return bool(is_misspelt) or any(re.fullmatch(_CLUES[role], word) for word in parts)


def with_unit(role: str, table: Table, place: int) -> str:
    """The role as the user would have to give it."""
    is_rate = role in ("rate", "dividend")
    return f"{role}%" if is_rate and contents.values(table.sample(place)).max() >= 1 else role


def _is_short_number(cell: str) -> bool:
    """A spreadsheet's day number could as well be a price."""
    return contents.is_number(cell) and len(cell.partition(".")[0]) < 8


def _could_be_kinds(parts: Sequence[str], cells: Sequence[str]) -> bool:
    if contents.mostly(lambda cell: _KIND_WORDS.sub("", cell.casefold()) in SIDES, cells):
        return True
    return len(set(cells)) <= 3 and any(map(_KIND_CLUE.fullmatch, parts))


def _could_be_rates(role: str, parts: Sequence[str], cells: Sequence[str]) -> bool:
    found = contents.values(cells)
    if role == "discount":
        return bool(((found > 0.2) & (found < 1.2)).all())
    if role == "rate":
        is_dividend = any(word.startswith(("div", "dvd")) for word in parts)
        return bool(not is_dividend and np.abs(found).max() < 1000)
    return parts != ["q"] or bool((found != found.round()).any())  # or it is a quantity
