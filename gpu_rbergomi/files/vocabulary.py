"""The names that each meaning goes by, and the unit or the side that a header may add to one."""

import re
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple, cast

from gpu_rbergomi.products.exotics import TERMS
from gpu_rbergomi.products.paths import ProductTerm
from gpu_rbergomi.tables.columns import Holds
from gpu_rbergomi.tables.headers import HEADERS
from gpu_rbergomi.tables.table import plain

SIDES = {
    **dict.fromkeys(["call", "calls", "c", "ce"], "call"),
    **dict.fromkeys(["put", "puts", "p", "pe"], "put"),
}
"""The spellings of an option's kind, in lower case."""

_DIRECTIONS = {
    1.0: r"b|l|buy|bought|bot|long|bt[oc]|purchased?|buyer",
    -1.0: r"s|sell|sold|sld|short|st[oc]|ss|sale|seller|writ(e|ten)",
}
_OF_AN_ORDER = {"to", "open", "close", "cover", "opening", "closing", "position", "you"}


class Trust(IntEnum):
    """How far a name alone shows its meaning."""

    SURE = 0
    LIKELY = 1
    """It counts only if the cells fit the meaning."""
    WEAK = 2
    """Likewise, but people use it for other things too."""


OWN_TERMS = {name: term for name, term in TERMS.items() if name not in HEADERS}
"""The meanings that only exotics have."""


def _entry_of(name: str, term: ProductTerm) -> dict[str, str]:
    """As headers.toml would have it."""
    is_text = term.choices or term.unit in ("years", "switch")
    lists = f"{name} {term.headers}".split("|")
    by_trust = dict(zip(("sure", "likely", "weak"), lists, strict=False))
    return {"holds": "text" if is_text else "numbers", **by_trust}


_ENTRIES = HEADERS | {name: _entry_of(name, term) for name, term in OWN_TERMS.items()}
HOLDS = {meaning: cast(Holds, entry["holds"]) for meaning, entry in _ENTRIES.items()}
NAMES = {
    meaning: {trust: _ENTRIES[meaning].get(trust.name.lower(), "").split() for trust in Trust}
    for holds in ("numbers", "dates", "text")
    for meaning in _ENTRIES
    if HOLDS[meaning] == holds
}
"""Each meaning's, by how far they are trusted. tools/list_headers.py lists them for the manual."""

_UNITS = {
    word: unit
    for unit, words in {
        "percent": "% pct percent percentage",
        "basis points": "bp bps",
        "years": "year years yr yrs y",
        "months": "month months mths m",
        "weeks": "week weeks wks",
        "days": "day days d",
        "money": "$ € £ ¥ usd eur gbp jpy chf inr btc eth",
        "": "in pa annual annualised annualized continuous cont cc decimal",
    }.items()
    for word in words.split()
}
_TIME_UNITS = "years", "months", "weeks", "days"
_SHARES = "rate dividend discount moneyness forward_moneyness strike_delta delta"
_SHARES += "".join(f" {name}" for name, term in OWN_TERMS.items() if term.unit == "share")
_TAKES = {
    "percent": {*_SHARES.split(), "bid_vol", "ask_vol", "mid_vol", "strike"},
    "basis points": {"rate", "dividend"},
    "money": {"notional", "strike", "bid", "ask", "mid", "last", "forward", "spot"},
    **{unit: {"maturity", "expiry"} for unit in _TIME_UNITS},
}
_QUOTED_VOLS = {"bid": "bid_vol", "ask": "ask_vol", "offer": "ask_vol", "mid": "mid_vol"}
_A_YEAR = re.compile(r"\b(p ?a|annu\w+|yearly|(per|a) (year|yr))\b")
_COPY = re.compile(r"(\.\d|_[xy])$")  # what pandas adds to a name that is there twice


class Label(NamedTuple):
    meaning: str
    trust: Trust
    rank: int
    """Of its name among the meaning's."""
    unit: str = ""
    side: str = ""
    """If the column is for calls alone, or for puts."""


def _labels() -> dict[str, Label]:
    labels: dict[str, Label] = {}
    for meaning, by_trust in NAMES.items():
        for trust, names in by_trust.items():
            for name in names:
                unit = next((u for u in _TIME_UNITS if name.startswith((u, f"{u[:-1]}_"))), "")
                labels[plain(name)] = Label(
                    meaning, trust, len(labels), unit if meaning == "maturity" else ""
                )
    for name in "call", "calls", "put", "puts":  # over symbols, or over prices
        labels[name] = Label("symbol", Trust.LIKELY, len(labels), side=SIDES[name])
    return labels


_LABELS = _labels()


def stem(header: str) -> str:
    """What the copies of one column have in common."""
    return plain(_COPY.sub("", header.strip()))


def words(header: str) -> list[str]:
    """`cBidPx (%)` has c, bid, px and %."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", header)
    return re.findall(r"[^\W_]+|[%$€£¥]", spaced.casefold())


@lru_cache(4096)
def label_of(header: str) -> Label | None:
    if len(header) > 80:
        return None
    if label := _LABELS.get(plain(header)) or _LABELS.get(stem(header)):
        return label
    parts = words(_COPY.sub("", header.strip()).replace("p.a.", "pa"))
    if label := _with_unit(parts):
        return None if has_a_qualifier(label.meaning, header) else label
    if joined := re.fullmatch(r"(calls?|puts?)(.+)|(.+?)(calls?|puts?)", "".join(parts[:1])):
        parts = [*filter(None, joined.groups()), *parts[1:]]
    for place, word in enumerate(parts):
        if word in SIDES and (label := _with_unit(parts[:place] + parts[place + 1 :])):
            return label._replace(side=SIDES[word])
    for place, word in enumerate(parts):  # such as bid_impl_vol
        label = _with_unit(parts[:place] + parts[place + 1 :]) if word in _QUOTED_VOLS else None
        if label and label.meaning == "mid_vol":
            return label._replace(meaning=_QUOTED_VOLS[word], trust=Trust.LIKELY)
    name = stem(header)  # such as CBIDPX, where no capital marks the side off
    if name[:1] in SIDES and re.search("bid|ask", name) and (label := _LABELS.get(name[1:])):
        return label._replace(side=SIDES[name[0]])
    return None


def direction(cell: str) -> float:
    """1 for bought and −1 for sold, from `BOT` or `Sell to Open` alike; and else 0."""
    signs = {
        next((sign for sign, names in _DIRECTIONS.items() if re.fullmatch(names, word)), 0.0)
        for word in words(cell)
        if word not in _OF_AN_ORDER
    }
    return signs.pop() if len(signs) == 1 else 0.0


def is_for_a_year(header: str) -> bool:
    return bool(_A_YEAR.search(" ".join(words(header))))


def has_a_qualifier(meaning: str, header: str) -> bool:
    """Whether it says of a deal's term what only a rate may have said of it: that it is for a year,
    or continuous. A coupon for a year is understood."""
    if meaning not in (*OWN_TERMS, "fixings", "dates") or _LABELS.get(plain(header)):
        return False
    is_continuous = bool({"continuous", "cont", "cc"} & set(words(header)))
    return is_continuous or (meaning != "coupon" and is_for_a_year(header))


def is_known(header: str) -> bool:
    return label_of(header) is not None


def _with_unit(parts: list[str]) -> Label | None:
    if label := _LABELS.get("".join(parts)):
        return label
    units = {_UNITS[word] for word in parts if word in _UNITS} - {""}
    label = _LABELS.get("".join(word for word in parts if word not in _UNITS))
    if not label or len(units) > 1:
        return None
    unit = units.pop() if units else label.unit
    if unit and label.meaning not in _TAKES[unit]:
        return None
    if (label.meaning, unit) == ("strike", "percent"):
        label = _LABELS["moneyness"]
    if unit in _TIME_UNITS:
        label = label._replace(meaning="days" if unit == "days" else "maturity")
    return label._replace(unit=unit, trust=Trust.LIKELY)
