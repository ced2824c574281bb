"""What the words of a column say of a deal, when the column has no role.

A product is given by its name in a book, which is empty for a European option.
"""

import re
from collections.abc import Callable, Collection, Sequence
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from gpu_rbergomi.files.tables.dates import is_date
from gpu_rbergomi.files.terms.contents import is_number, says_no
from gpu_rbergomi.files.terms.rates import CASH_ADVICE
from gpu_rbergomi.files.terms.vocabulary import meaning, words


def _words(text: str) -> set[str]:
    return set(text.split())


class Says(Enum):
    """What a cell does."""

    AGREES = auto()
    NOTHING_KNOWN = auto()
    HINTS = auto()
    """It is free text, and names another product."""
    STATES = auto()
    """It plainly states what is not priced."""


class Term(NamedTuple):
    """A kind of header that states a term of a deal. Each pattern is of whole words."""

    header: str
    advice: str = ""
    agrees: str = "-"
    """The cells that say no more than what is priced, beside a no."""
    products: str = ".*"
    role: str = ""
    """It counts only in a book that has this."""


OTHER_DEALS = "Check the columns that its product takes, or in Python write the deal as a Payoff."
_LIVE = "Give every date, with the spots on those that have passed in a column past, or a history."
_DOUBTFUL = "american|asian|digital|binary"
_EXOTICS = "(?!(share|future|forward)$).+"
_TERMS = [
    Term(
        r"delta (type|conv\w*)|premium adj\w*",
        "Give the strike, or its forward delta.",
        "forward|fwd",
        role="strike_delta",
    ),
    Term(r"ex (div\w* )?date", CASH_ADVICE, role="dividend"),
    Term(r"cash div\w*|div\w* (amount|cash)|discrete div\w*", CASH_ADVICE),
    Term(r"step ?(down|up)s?", "Give a trigger for each date, as in 100% 95% 90%."),
    Term(
        r"past|running|so far|to date|accrued|accumulated|reali[sz]ed (var|vol)\w*|knocked|fixed",
        _LIVE,
        products=_EXOTICS,
    ),
    Term(r"fixings? (done|values?|levels?|prices?|passed)", _LIVE, products=_EXOTICS),
    Term(
        r"(averag\w*|avg|mean) (type|method|style)|averaging",
        "Only the arithmetic mean is priced.",
        r"arith\w*|price|rate",
        "asian",
    ),
    Term(r"averag\w*|avg|mean", _LIVE, r"arith\w*", "asian"),
    Term(
        r"initial(?! margin)|(ref\w*|start) (level|spot|price)",
        "Name the level on which it was struck initial.",
        products=_EXOTICS,
    ),
    Term(r"strike (type|style)", agrees="fixed|absolute|abs"),
    Term(
        r"monitor\w*",
        "Only what happens on its dates is priced, so list those.",
        "discrete|clos(e|ing)",
    ),
    Term(
        r"pay\w* (lag|delay|offset)",
        "An exotic takes it in a column payment_lag, as a tenor such as 2D.",
        "t 0",
    ),
    Term(r"participation|gearing|leverage", "Put that in the quantity.", "1( 0)?|100 %"),
    Term(r"payout", "A digital pays 1, so put that in a column notional.", "1( 0)?|cash"),
    Term(
        r"lock\w*|(non?|first) call|airbag|geometric|weights|protection"
        r"|(?<!market )(?<!mkt )cap|floor",
        products=_EXOTICS,
    ),
    Term(r"^(cap|floor)$|(cap|floor) (level|strike|price)|pay\w* (cap|floor)"),
    Term(r"basket|worst of", advice="For several assets, the model must be a Basket."),
    Term(r"quanto|lookback|fixings"),
    Term(
        rf"barrier|knock\w*|k[oi]|rebate|trigger|touch|averaging|bermudan|autocall\w*|{_DOUBTFUL}"
    ),
    Term(r"coupons?|memory"),
]
PAYMENT = re.compile(r"\b(pay\w*|settle\w*|delivery) (date|dt|day)\b")
FREQUENCY = re.compile(r"\b(monitor|freq|observ|fixing|sampl)")
YEARS_BETWEEN = {
    "daily": 1 / 300,
    "weekly": 1 / 52,
    "monthly": 1 / 12,
    "quarterly": 1 / 4,
    "annual": 1,
}

# Words of cells: those that name a product wherever they stand, and those that do only in a column
# of types. The doubtful ones could be a desk's or a firm's name.
_PLAIN = (
    r"barrier|knock\w*|(up|down) (and )?(in|out)|bermudan|lookback|cliquet|autocall\w*|quanto"
    r"|(one|no|double) touch|(var|variance|vol|volatility) swap|forward start\w*|straddle|strangle"
    r"|risk reversal|(call|put) spread|or nothing|swaption|geometric|floating strike|worst of"
)
_TYPES = r"amer|bermuda|exotic|average|spread|basket|chooser|compound|accumulator|tarf|ko|ki"
_WHOLE_TYPES = r"[ud][io][cp]?|futures?|forward|swap|stock|bond|cash|floating|continuous"
_IN_ANY_TEXT = re.compile(
    rf"\b({_PLAIN})\b|\b({_DOUBTFUL}) (call|put|option|style)|^({_DOUBTFUL})$"
)
_A_WHOLE_CELL = re.compile(rf"({_PLAIN}|{_DOUBTFUL})( (call|put|option|style))*")
_IN_A_TYPE = re.compile(rf"\b({_PLAIN}|{_DOUBTFUL}|{_TYPES})\b|^({_WHOLE_TYPES})$")
_VANILLA = re.compile(
    r"e|eu|eur|euro\w*|plain|vanilla|standard|style|options?|opt|calls?|puts?|c|p|otm|pm"
    r"|equity|index|fx|listed|otc|none|na"
)
# What a column may say of each product, beside its name.
_OWN_WORDS = {
    "asian": r"averag\w*|arithmetic",
    "barrier": r"knock\w*( in| out)?|k[io]|(up|down) (and )?(in|out)|[ud][io][cp]?|discrete",
    "forward_start": r"forward start\w*",
    "digital": r"binary|cash or nothing",
    "variance_option": r"var|variance",
    "variance_swap": r"(var )?swap",
    "volatility_swap": r"(vol )?swap",
    "autocallable": r"autocall\w*|note",
    "bermudan": r"bermuda|b",
    "share": r"shares|(common )?stocks?|stk|underlying",
    "future": r"futures|fut",
}

# Words of headers.
_STRICT = {"exercise", "payoff"}
_PRODUCT = {"product", "structure", "style"}
_TYPE = {"type", "instrument", "class", *_PRODUCT}
_OWNERS = _words(
    """desk region book client customer counterparty cpty trader portfolio account broker fund
    strategy entity owner user exchange venue sector country issuer company"""
)
_NOT_THE_PRODUCT = _OWNERS | _words("settlement settle underlying asset delivery order date")
_NOTES = _words(
    "note notes comment comments description desc remark remarks memo text tag tags label"
)
_IDS = _words("id ids ref code no name key uuid isin cusip sedol figi ric conid symbol ticker")
_MARKS = _words(
    """price px premium mark mtm value market mkt mid bid ask last close open high low prev previous
    cost basis avg average entry fill pnl p l pl profit loss gain and unrealized unrealised realized
    realised change chg return margin fee fees commission volume oi iv implied vol volatility pv npv
    delta gamma vega theta rho vanna volga charm greeks stderr bias status paths steps total net
    daily day today current model theo theoretical fair maintenance pct % $ usd eur gbp trade traded
    deal position order leg row line reference number num date time timestamp datetime created
    updated modified booked settlement settle underlying asset type class source"""
)
_HARMLESS = _OWNERS | _NOTES | _IDS | _MARKS
_HARMLESS_NAMES = re.compile(
    r"(book )?((spot|hedge|spot hedge) (delta|gamma)|d [a-z]+|solved strike)\b.*"
    r"|initial margin|open interest|(book )?future stderr"
)
# An input of the prices may hide behind these, though each of their words is harmless.
_NO_MARKS = re.compile(
    r"(underlying|reference|ref|asset) (price|px|value|last|close)|type|class|p|l|time"
)
_POSITIONS = _words("quantity multiplier notional direction")
_HARMLESS_ROLES = _POSITIONS | _words(
    """bid ask mid last bid_vol ask_vol mid_vol delta date time last_trade symbol root underlying
    settles initial strike_date"""
)


def spaced(text: str) -> str:
    return " ".join(words(text.replace("&", " and ")))


def is_harmless(header: str, sample: Sequence[str], has_positions: bool) -> bool:
    """Whether it holds ids, names, notes or marks. Positions change no price either."""
    name = re.sub(r" ?\d+$", "", spaced(header))
    if role := (found.role if (found := meaning(header)) else ""):
        return role in _HARMLESS_ROLES and not (has_positions and role in _POSITIONS)
    if name in ("", "index", "unnamed", "index level"):  # as a DataFrame's is written
        return len(set(sample)) == len(sample) or all(map(str.isdigit, sample))
    if name in ("currency", "ccy"):  # of which several could not be added up
        return len(set(sample)) == 1
    parts = name.split()
    is_mark = _HARMLESS.issuperset(parts) and not _NO_MARKS.fullmatch(name)
    is_label = parts[-1] in _NOTES | _IDS and not {"style", *_STRICT} & set(parts)
    return is_mark or is_label or bool(_HARMLESS_NAMES.fullmatch(name))


def is_product(header: str) -> bool:
    parts = set(words(header))
    return bool(parts & _PRODUCT) and not parts & (_NOT_THE_PRODUCT | _NOTES | _IDS)


def reader_for(
    header: str, sample: Sequence[str], product: str, roles: Collection[str]
) -> tuple[Callable[[str], Says] | None, str]:
    """What reads this column's cells in the rows of one product; and the advice for a cell that
    states too much, which is empty if none can. The header says how suspicious to be, and the first
    case that suits it counts."""
    name, role = spaced(header), found.role if (found := meaning(header)) else ""
    parts, last, rest = set(name.split()), name.rpartition(" ")[2], partial(_beyond, product)
    if role in ("underlying", "root", "symbol") or last in _NOTES:
        return partial(_in_free_text, rest), ""
    if {"A"} <= set(sample) <= {"A", "E"} and (parts == {"a", "e"} or "E" in sample):
        return partial(_states_if, "A".__eq__), OTHER_DEALS  # for American
    for term in _TERMS if role not in _HARMLESS_ROLES else ():
        applies = re.fullmatch(term.products, product) and term.role in ("", *roles)
        if applies and re.search(rf"\b({term.header})\b", name):
            return partial(_in_a_term, rest, term), term.advice or OTHER_DEALS
    if parts & {"european", "vanilla"} and not product:  # where a no counts
        return partial(_states_if, re.compile("(?i)no?|false|0").fullmatch), OTHER_DEALS
    if parts & _OWNERS or all(is_number(cell) or is_date(cell) for cell in sample):
        return None, ""  # an Asian desk may hold vanillas
    if parts & _NOT_THE_PRODUCT or (last in _IDS and not parts & {"style", *_STRICT}):
        return partial(_in_free_text, rest), ""
    if parts & _STRICT:  # where only words that are known to be safe pass
        return partial(_states_if, lambda cell: not _is_vanilla(rest(cell))), OTHER_DEALS
    if role in ("style", "kind") or parts & _TYPE:  # where short forms such as KO count too
        return partial(_in_a_type, rest, ("a", "b") if role == "style" else ()), OTHER_DEALS
    return partial(_under_any_header, rest), OTHER_DEALS


def _states_if(test: Callable[[str], object], cell: str) -> Says:
    return Says.STATES if test(cell) else Says.AGREES


def _under_any_header(rest: Callable[[str], str], cell: str) -> Says:
    return Says.STATES if _A_WHOLE_CELL.fullmatch(rest(cell)) else _in_free_text(rest, cell)


def _beyond(product: str, cell: str) -> str:
    """What the cell says beside the product's own name."""
    if not product:
        return spaced(cell)
    own = "|".join([product.replace("_", " "), _OWN_WORDS.get(product, "exotic"), "exotic"])
    return " ".join(re.sub(rf"\b({own})\b", "", spaced(cell)).split())


def _in_free_text(rest: Callable[[str], str], cell: str) -> Says:
    return Says.HINTS if _IN_ANY_TEXT.search(rest(cell)) else Says.NOTHING_KNOWN


def _in_a_term(rest: Callable[[str], str], term: Term, cell: str) -> Says:
    agrees = says_no(cell) or not rest(cell) or re.fullmatch(term.agrees, spaced(cell))
    return Says.AGREES if agrees else Says.STATES


def _in_a_type(rest: Callable[[str], str], letters: Collection[str], cell: str) -> Says:
    if (said := rest(cell)) in letters or _IN_A_TYPE.search(said):
        return Says.STATES
    return Says.AGREES if _is_vanilla(said) else Says.NOTHING_KNOWN


def _is_vanilla(said: str) -> bool:
    return all(map(_VANILLA.fullmatch, said.split()))
