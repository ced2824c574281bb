"""The names that each role goes by, and the unit or the side that a header may add to one."""

import re
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from gpu_rbergomi.files.tables.columns import Holds
from gpu_rbergomi.files.tables.table import plain
from gpu_rbergomi.products.exotics import TERMS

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
    """How far a name alone shows its role."""

    SURE = 0
    LIKELY = 1
    """It counts only if the cells fit the role."""
    WEAK = 2
    """Likewise, but people use it for other things too."""


# For each role: sure names | likely names | weak names, with the best first.
_NUMBERS = {
    "maturity": """maturity texp tau ttm tte time_to_maturity time_to_expiry time_to_expiration
        | yte year_fraction year_frac years yrs years_to_expiry years_to_maturity ttx time_to_exp
          tenor term months weeks | t""",
    "days": """dte days days_to_expiry days_to_expiration days_to_maturity
        | days_to_exp days_left dtm calendar_days""",
    "strike": "strike strike_price | strikes strike_px exercise_price strike_level strk | k",
    "log_strike": "log_strike log_moneyness | ln_moneyness log_k",
    "moneyness": "| moneyness spot_moneyness relative_strike k/s strike/spot",
    "forward_moneyness": "| forward_moneyness fwd_moneyness k/f strike/forward",
    "strike_delta": "strike_delta",
    "delta": "delta",
    "bid": "bid best_bid bid_price bid_eod | best_bid_price bid_px px_bid bid_1545",
    "ask": """ask offer best_offer best_ask ask_price ask_eod
        | best_ask_price offer_price ask_px px_ask ask_1545""",
    "mid": """mid mid_price price mark settle settlement option_price premium
        | midpoint mid_px px_mid mark_price market_price settlement_price settle_price | value""",
    "last": "last_price last last_sale close | ltp px_last last_px close_price last_traded_price",
    "bid_vol": """bid_vol bid_iv iv_bid vol_bid bid_implied_vol implied_vol_bid""",
    "ask_vol": """ask_vol ask_iv iv_ask vol_ask ask_implied_vol implied_vol_ask""",
    "mid_vol": """implied_vol implied_volatility impl_volatility iv mid_iv mid_vol volatility
        | mark_iv imp_vol impl_vol ivol ivm market_vol smooth_smv_vol sigma | vol""",
    "forward": """forward fwd forward_price
        | fwd_price fwd_px forward_level implied_forward imp_fwd imp_forw impl_fwd future futures
          future_price futures_price | f""",
    "discount": "discount discount_factor | disc_factor df",
    "spot": """spot spot_price underlying_price underlying_last stock_price
        | spot_px spot_level spot_ref ref_spot index_spot index_level index_price underlying_spot
          underlying_value underlying_close underlying_px und_price undl_price undl_px
          active_underlying_price stk_px s0 | s""",
    "rate": """rate risk_free_rate interest_rate
        | risk_free riskfree_interest_rate zero_rate discount_rate int_rate i_rate rf_rate rfr rates
        | r rf ir""",
    "dividend": """dividend dividend_yield div_yield
        | div_yld dvd_yld dividend_rate div_rate implied_dividend impl_div | div dividends q""",
    "quantity": "quantity | qty position lots contracts number_of_contracts | pos units size",
    "multiplier": "multiplier | contract_size contract_multiplier lot_size point_value",
    "notional": "notional | notional_amount nominal face_value principal",
    **{name: name for name in ("hurst", "eta", "rho", "xi")},
    "weights": "weights",
    "fixings": "fixings observations number_of_fixings number_of_observations",
}
_DATES = {
    "expiry": """expiry expiry_date expiration expiration_date exdate exp_date expire_date
          maturity_date exp
        | option_expiration option_expiry expir_date expiry_dt expires expiration_timestamp
          expiry_timestamp expiration_time expiry_time""",
    "date": """date quote_date valuation_date as_of as_of_date data_date trade_date quote_datetime
        | pricing_date pricing_day price_date business_date cob_date observation_date snapshot_date
          quote_day quote_timestamp quote_readtime quote_unixtime snapshot_time timestamp datetime
          creation_timestamp day""",
    "last_trade": "last_trade_date last_trade_time",
}
_TEXT = {
    "kind": """kind option_type call_put put_call cp_flag
        | cp pc right side type option_right option_kind opt_type option_typ contract_type
          call_or_put put_or_call pc_flag flag""",
    "direction": "| direction buy_sell long_short bs",
    "symbol": """contract_symbol option_symbol contract_name contract option symbol
        | instrument_name occ_symbol osi_symbol option_ticker identifier instrument contract_id""",
    "root": "root option_root",
    "underlying": """underlying_symbol ticker underlying underlyings
        | underlier underlying_ticker act_symbol""",
    "style": "exercise_style style exercise | exercise_type option_style",
    "time": "| time quote_time time_of_day snapshot",
    "settles": "| am_settlement am_set_flag settlement_time settlement_type am_pm",
    "product": "product product_type",
    "basket": "basket basket_type",
    "dates": "dates fixing_dates observation_dates exercise_dates",
}
OWN_TERMS = {name: term for name, term in TERMS.items() if name not in _NUMBERS | _DATES | _TEXT}
"""The roles that only exotics have."""
for _name, _term in OWN_TERMS.items():
    _is_text = _term.choices or _term.unit in ("years", "switch")
    (_TEXT if _is_text else _NUMBERS)[_name] = f"{_name} {_term.headers}"
_ROLES: dict[Holds, dict[str, str]] = {"numbers": _NUMBERS, "dates": _DATES, "text": _TEXT}
HOLDS = {role: holds for holds, roles in _ROLES.items() for role in roles}
NAMES = {
    role: dict(zip(Trust, map(str.split, f"{names}||".split("|")), strict=False))
    for role, names in (_NUMBERS | _DATES | _TEXT).items()
}
"""Each role's, by how far they are trusted. tools/list_headers.py lists them for the manual."""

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


class Meaning(NamedTuple):
    role: str
    trust: Trust
    rank: int
    """Of its name among the role's."""
    unit: str = ""
    side: str = ""
    """If the column is for calls alone, or for puts."""


def _meanings() -> dict[str, Meaning]:
    found: dict[str, Meaning] = {}
    for role, by_trust in NAMES.items():
        for trust, names in by_trust.items():
            for name in names:
                unit = next((u for u in _TIME_UNITS if name.startswith((u, f"{u[:-1]}_"))), "")
                found[plain(name)] = Meaning(role, trust, len(found), unit * (role == "maturity"))
    for name in "call", "calls", "put", "puts":  # over symbols, or over prices
        found[name] = Meaning("symbol", Trust.LIKELY, len(found), side=SIDES[name])
    return found


_MEANINGS = _meanings()


def stem(header: str) -> str:
    """What the copies of one column have in common."""
    return plain(_COPY.sub("", header.strip()))


def words(header: str) -> list[str]:
    """`cBidPx (%)` has c, bid, px and %."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", header)
    return re.findall(r"[^\W_]+|[%$€£¥]", spaced.casefold())


@lru_cache(4096)
def meaning(header: str) -> Meaning | None:
    if len(header) > 80:
        return None
    if found := _MEANINGS.get(plain(header)) or _MEANINGS.get(stem(header)):
        return found
    parts = words(_COPY.sub("", header.strip()).replace("p.a.", "pa"))
    if found := _with_unit(parts):
        return None if has_a_qualifier(found.role, header) else found
    if joined := re.fullmatch(r"(calls?|puts?)(.+)|(.+?)(calls?|puts?)", "".join(parts[:1])):
        parts = [*filter(None, joined.groups()), *parts[1:]]
    for place, word in enumerate(parts):
        if word in SIDES and (found := _with_unit(parts[:place] + parts[place + 1 :])):
            return found._replace(side=SIDES[word])
    for place, word in enumerate(parts):  # such as bid_impl_vol
        found = _with_unit(parts[:place] + parts[place + 1 :]) if word in _QUOTED_VOLS else None
        if found and found.role == "mid_vol":
            return found._replace(role=_QUOTED_VOLS[word], trust=Trust.LIKELY)
    name = stem(header)  # such as CBIDPX, where no capital marks the side off
    if name[:1] in SIDES and re.search("bid|ask", name) and (found := _MEANINGS.get(name[1:])):
        return found._replace(side=SIDES[name[0]])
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


def has_a_qualifier(role: str, header: str) -> bool:
    """Whether it says of a deal's term what only a rate may have said of it: that it is for a year,
    or continuous. A coupon for a year is understood."""
    if role not in (*OWN_TERMS, "fixings", "dates") or _MEANINGS.get(plain(header)):
        return False
    is_continuous = bool({"continuous", "cont", "cc"} & set(words(header)))
    return is_continuous or (role != "coupon" and is_for_a_year(header))


def is_known(header: str) -> bool:
    return meaning(header) is not None


def _with_unit(parts: list[str]) -> Meaning | None:
    if found := _MEANINGS.get("".join(parts)):
        return found
    units = {_UNITS[word] for word in parts if word in _UNITS} - {""}
    found = _MEANINGS.get("".join(word for word in parts if word not in _UNITS))
    if not found or len(units) > 1:
        return None
    unit = units.pop() if units else found.unit
    if unit and found.role not in _TAKES[unit]:
        return None
    if (found.role, unit) == ("strike", "percent"):
        found = _MEANINGS["moneyness"]
    if unit in _TIME_UNITS:
        found = found._replace(role="days" if unit == "days" else "maturity")
    return found._replace(unit=unit, trust=Trust.LIKELY)
