"""Which columns of a book are its inputs, and what is said of one that is missing."""

from collections.abc import Sequence

import numpy as np

from gpu_rbergomi.common.wording import column_as
from gpu_rbergomi.files.diagnostics import Diagnostics
from gpu_rbergomi.files.layout import Layout, Match, Selection
from gpu_rbergomi.files.options import ReadOptions
from gpu_rbergomi.files.rates import RATE_MEANINGS
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.files.vocabulary import OWN_TERMS, Trust
from gpu_rbergomi.models.rough_bergomi import PARAMETERS
from gpu_rbergomi.tables.table import plain

STRIKE_MEANINGS = ("strike", "log_strike", "strike_delta", "moneyness", "forward_moneyness")
TIME_MEANINGS = ("maturity", "days", "expiry", "date", "symbol", "root", "settles")
PRICE_MEANINGS = (
    *TIME_MEANINGS,
    "kind",
    *STRIKE_MEANINGS,
    *RATE_MEANINGS,
    *PARAMETERS,
    "initial",
    "strike_date",
)
POSITION_MEANINGS = ("quantity", "multiplier", "direction", "notional")

# The names that the manual gives. Any other gives way to them.
_OWN_NAMES = """maturity expiry expiry_date expiration expiration_date strike strike_price
    log_strike strike_delta kind option_type call_put put_call cp_flag forward discount
    discount_factor spot rate dividend dividend_yield quantity hurst eta rho xi product dates
    fixings"""
_OWN = set(map(plain, [*_OWN_NAMES.split(), *OWN_TERMS]))

# Under another name, a meaning is not read if all the meanings of one of its groups are there.
_BY_STRIKE = [["strike"], ["log_strike"], ["strike_delta"]]
_GIVES_WAY_TO = {
    "maturity": [["expiry", "date"]],
    "days": [["maturity"], ["expiry", "date"]],
    "expiry": [["maturity"]],
    "forward": [["spot", "rate", "dividend"]],
    "discount": [["rate"]],
    **dict.fromkeys(STRIKE_MEANINGS, _BY_STRIKE),
}
# A book's other dates are those of its trades.
_VALUATION_DATES = "valuation", "asof", "pricing", "quote", "cob", "business"


def require(
    book: Reading, meanings: Sequence[str], what: str, *ways_out: str, advice: str = ""
) -> None:
    """One of these meanings, unless the symbols say it all."""
    columns = book.columns
    if not np.isnan(book.symbols.expiry).all() or columns.fields.keys() & set(meanings):
        return
    if "symbol" in columns and any(columns.text("symbol")):
        example = max(columns.text("symbol"))
        heading = columns.heading("symbol")
        cause = f" Symbols such as {example!r:.40} in {heading} have no known form."
        advice = cause + (advice or " Add columns for their terms.")
    raise book.layout.lacks(f"{meanings[0]} column with values{what}", *ways_out, advice=advice)


def say_default(
    book: Reading, meanings: list[str], consequence: str, advice: str, is_usual: bool
) -> None:
    """Say that an input gets its default, or refuse if a column could be that input."""
    book.layout.refuse_default(meanings, consequence)
    line = f"There is no {' or '.join(meanings)} column, so {consequence}.{advice}"
    book.diagnostics.say(line, is_doubtful=not is_usual)


def chosen_columns(
    layout: Layout, meanings: tuple[str, ...], given: ReadOptions, diagnostics: Diagnostics
) -> Selection:
    def name(match: Match) -> str:
        return plain(layout.table.header[match.place])

    def is_own(match: Match) -> bool:
        return match.is_users_choice or name(match) in _OWN

    def is_read(match: Match) -> bool:
        meaning = match.label.meaning
        if meaning == "date" and not match.is_users_choice:
            return name(match).startswith(_VALUATION_DATES)
        groups = _GIVES_WAY_TO.get(meaning, [])
        return is_own(match) or not any(settled >= set(group) for group in groups)

    settled = {m.label.meaning for m in layout.matches if is_own(m)}
    settled |= {"date"} if given.date else set()
    usable = list(filter(is_read, layout.matches))
    narrowed = Layout(layout.table, usable, layout.ignored)
    matches = {meaning: match for meaning in meanings if (match := narrowed.best(meaning))}
    for meaning, match in matches.items():
        heading = layout.table.heading(match.place)
        line = f"The column {heading} is read as the {meaning.replace('_', ' ')}."
        if match.label.trust == Trust.WEAK:
            diagnostics.warning(f"{line} If it is not that, add {column_as('ignore', heading)}.")
        elif not is_own(match) and meaning not in ("symbol", "root"):
            diagnostics.note(line)
    fields = {meaning: match.field for meaning, match in matches.items()}
    return Selection(layout.table, fields, {meaning: [match] for meaning, match in matches.items()})
