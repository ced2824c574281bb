"""The terms of a book's options: maturity, strike and kind."""

import re

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Floats, first_known
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import LEAST_DELTA, choice_complaint
from gpu_rbergomi.common.wording import argument, code_as, column_as, keyword
from gpu_rbergomi.files import contents
from gpu_rbergomi.files.books.inputs import STRIKE_MEANINGS, say_default
from gpu_rbergomi.files.books.schedules import initial_levels, read_time
from gpu_rbergomi.files.maturities import (
    at_settlement,
    expiry_days,
    held_in_the_morning,
    look_like_days,
    warn_of_days,
    years_between,
    years_from,
    years_left,
)
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.files.vocabulary import Trust, words
from gpu_rbergomi.products.european import KINDS, log_ratio
from gpu_rbergomi.tables.columns import Columns
from gpu_rbergomi.tables.dates import as_date, read_dates, read_tenor

_FAR, _FAR_FROM_ONE = 100, 10  # times the forward: a strike beyond these is in another unit
_TINY = 0.05
_SLACK = 5 / 365  # between a tenor and its expiry, for weekends and day counts
_KIND_WORD = re.compile(r"(?<![a-z])(call|put)(?![a-z])|(?<=\d)([cp])$", re.IGNORECASE)


def complete(columns: Columns, values: Floats, *meanings: str) -> Floats:
    """A row that has no value is at fault."""
    present = [columns.heading(meaning) for meaning in meanings if meaning in columns] or [
        meanings[0]
    ]
    blank = f"{' and '.join(present)} {'are' if len(present) > 1 else 'is'} blank"
    columns.reject(np.isnan(values), f"{blank}, but the row needs a {meanings[0]}.")
    return values


def maturities(book: Reading, otherwise: Floats | None = None) -> Floats:
    """0 for a row that expires on the valuation date. `otherwise` is for those that give none."""
    columns, unit = book.columns, book.time_unit
    stated = columns.years("maturity", unit or "years")
    if "maturity" in columns and not unit:
        _warn_of_the_unit(book, stated)
    is_in_years = ~np.isnan(stated) & (unit != "days")
    maturity = _checked_against_dates(book, years_left(book))
    is_open = np.isnan(maturity)
    is_open[list(columns.faults)] = False
    is_idle = book.given.date and not book.given.market and otherwise is None
    if is_idle and not np.isnan(maturity).all():
        book.diagnostics.note(f"{keyword('date')} is not used where a row has a maturity.")
    expiry = np.where(is_open, expiry_days(book), np.nan) if is_open.any() else np.nan * maturity
    if is_open.any() and ("expiry" in columns or not np.isnan(expiry).all()):
        maturity = np.where(is_open, _years_to(book, expiry), maturity)
    is_morning = held_in_the_morning(book, maturity, expiry)
    if book.given.on_vix:  # years are what `price_vix` would be given, but for a listed contract
        is_morning &= ~is_in_years | (book.roots != "")
    maturity = at_settlement(maturity, is_morning, book.diagnostics)
    if otherwise is not None:
        maturity = first_known(maturity, otherwise)
    advice = f" For days, add {argument('time_unit', 'days')}." if not unit else ""
    name = columns.heading("maturity") if "maturity" in columns else "maturity"
    checked = columns.checked(name, np.where(maturity == 0, np.nan, maturity), "maturity", advice)
    return complete(columns, np.where(maturity == 0, 0.0, checked), "maturity", "days", "expiry")


def _checked_against_dates(book: Reading, maturity: Floats) -> Floats:
    """A term may be the deal's whole life, and not what is left of it. This gives NaN where the
    row's expiry is to be taken instead."""
    columns = book.columns
    meaning = "maturity" if "maturity" in book.columns else "days"
    if meaning not in columns or not (book.layout.best("expiry") or "strike_date" in columns):
        return maturity
    heading = columns.heading(meaning)
    match = book.origins[meaning][0]
    is_a_term = match.label.trust != Trust.SURE and not match.is_users_choice
    expiry = np.full(len(columns), np.nan)
    if dated := book.layout.best("expiry"):
        expiry = read_dates(columns.table.cells(dated.place), columns.date_order)[0]
        left = years_between(book.todays, expiry)
        differs = np.abs(maturity - left) > _SLACK + 0.05 * np.abs(left)
        if differs.any():
            takes_the_date = is_a_term and "expiry" in columns
            other = columns.table.heading(dated.place)
            used, unused = (other, heading) if takes_the_date else (heading, other)
            book.diagnostics.warning(
                f"In {book.rows_named(differs)}, {heading} disagrees with {other} less the "
                f"valuation date, and {used} is used. For {unused}, add "
                f"{column_as('ignore', used)}."
            )
            maturity = np.where(differs & takes_the_date, np.nan, maturity)
    if is_a_term and {"term", "tenor"} & set(words(heading)) and "strike_date" in columns:
        struck = read_time(book, "strike_date")
        is_unclear = (struck < 0) & ~np.isnan(maturity) & np.isnan(expiry)
        if is_unclear.any():
            book.diagnostics.warning(
                f"In {book.rows_named(is_unclear)}, {heading} is counted from today, though the "
                "deal was struck earlier. If it runs from the strike date, give the expiry. If it "
                f"is what is left, add {column_as('maturity', heading)}."
            )
    return maturity


def _warn_of_the_unit(book: Reading, years: Floats) -> None:
    columns = book.columns
    known = years[~np.isnan(years)]
    if not len(known) or read_tenor(max(columns.written("maturity"), default="")):
        return
    is_vague = book.origins["maturity"][0].label.trust == Trust.LIKELY
    if look_like_days(known) or (is_vague and (known == known.round()).all()):
        warn_of_days(book, "maturity", known)


def _years_to(book: Reading, expiry: Floats) -> Floats:
    columns, given = book.columns, book.given.date
    today = columns.days("date")
    if given and (np.abs(today - given.toordinal()) > 0).any():
        book.diagnostics.warning(
            f"The valuation date is {given}, though the column {columns.heading('date')} differs."
        )
    if given:
        today = np.full(len(columns), float(given.toordinal()))
    elif "date" not in columns:
        raise InputError(
            f"{columns.table.source} gives expiry dates, so it needs the valuation date: "
            f"add {argument('date', 'YYYY-MM-DD')}."
        )
    columns.reject(
        expiry < today,
        lambda row: (
            f"expiry is {as_date(expiry[row])}, but must not be before the valuation date, "
            f"{as_date(today[row])}."
        ),
    )
    return np.maximum(years_from(book, today, expiry), 0)


def strikes(book: Reading, forward: Floats, spot: Floats) -> tuple[Floats, Floats, Floats]:
    """The strikes, the log-strikes, and the deltas of the rows that have neither."""
    columns = book.columns
    strike, log_strike = columns.numbers("strike"), columns.numbers("log_strike")
    in_percent = np.zeros(len(columns), bool)
    if "strike" in columns and "%" in "".join(cells := columns.written("strike")):
        in_percent = np.array(["%" in cell for cell in cells])
        book.diagnostics.note(
            "A strike in percent is a share of the initial level, else of the spot, and else of "
            "the forward."
        )
    is_share = in_percent | (np.isnan(strike) & ("moneyness" in columns))
    level = initial_levels(book, first_known(spot, forward), is_share)
    strike = np.where(in_percent, strike * level, strike)
    if not columns.fields.keys() & set(STRIKE_MEANINGS):
        strike = book.symbols.strike
    for meaning, base in ("moneyness", level), ("forward_moneyness", forward):
        if meaning in columns:
            strike = first_known(strike, base * columns.ratios(meaning))
    implied = columns.checked("ln(strike / forward)", log_ratio(strike, forward), "log_strike")
    columns.reject(
        np.abs(implied - log_strike) > 1e-4,
        lambda row: (
            f"log_strike is {log_strike[row]:g}, but the strike and forward make it "
            f"{implied[row]:g}. Give only one of strike and log_strike."
        ),
    )
    _check_against_the_forward(book, strike, forward, spot)
    log_strike = first_known(implied, log_strike)
    delta = np.where(np.isnan(log_strike), columns.numbers("strike_delta"), np.nan)
    columns.reject(
        np.abs(delta) < LEAST_DELTA, f"strike_delta must be at least {LEAST_DELTA:g} in size."
    )
    log_strike = complete(columns, first_known(log_strike, 0 * delta), *STRIKE_MEANINGS)
    return first_known(strike, forward * np.exp(log_strike)), log_strike, delta


def _check_against_the_forward(
    book: Reading, strike: Floats, forward: Floats, spot: Floats
) -> None:
    columns = book.columns
    ratio = strike / forward
    is_default = "forward" not in columns and bool(np.isnan(spot).all())
    advice = "One of them is in another unit. If it is meant, give the log_strike instead."
    if is_default:
        advice = f"Give a spot or a forward column, {keyword('spot')} or {keyword('market')}."
    columns.reject(
        ratio >= (_FAR_FROM_ONE if is_default else _FAR),
        lambda row: (
            f"the strike is {strike[row]:g}, which is {ratio[row]:,.0f} times the forward of "
            f"{forward[row]:g}. {advice}"
        ),
    )
    is_tiny = strike <= _TINY * np.fmin(spot, forward)
    if is_tiny.any():
        book.diagnostics.warning(
            f"The strike of {book.rows_named(is_tiny)} is under a twentieth of the forward. If "
            f"it is a share of the spot, add {column_as('moneyness', 'HEADER')}."
        )


def kinds(book: Reading, k: Floats, is_usual: bool) -> NDArray[np.str_]:
    columns, symbols = book.columns, book.symbols
    if "kind" in columns:
        cells = columns.text("kind")
        kind = contents.kinds(cells)
        name = columns.heading("kind")
        advice = f" If that is a code, add {code_as(name, 'WORD')}."
        columns.reject(
            kind == "",
            lambda row: choice_complaint(name, cells[row], KINDS) + (advice if cells[row] else ""),
        )
        if ((kind != symbols.kind) & (symbols.kind != "")).any():
            book.diagnostics.warning(
                f"Some symbols disagree with the column {name}, which is used."
            )
        return kind
    if (symbols.kind != "").all():
        return symbols.kind
    consequence = "each row is priced on its out-of-the-money side"
    say_default(book, ["kind"], consequence, "", is_usual)
    kind = np.where(symbols.kind != "", symbols.kind, "otm")
    _reject_other_sides(book, np.where(kind == "otm", np.where(k > 0, "c", "p"), ""))
    return kind


def _reject_other_sides(book: Reading, priced: NDArray[np.str_]) -> None:
    """Such as a row that would be priced as a put, while its description says call."""
    table = book.layout.table
    for place in book.layout.unused({match.place for (match,) in book.origins.values()}):
        if not any(map(_KIND_WORD.search, table.sample(place))):
            continue
        cells = table.cells(place)
        heading = table.heading(place)
        said = np.array([m[0][0].lower() if (m := _KIND_WORD.search(c)) else "" for c in cells])
        for row in np.flatnonzero((said != priced) & (said != "") & (priced != "")).tolist():
            book.columns.faults.setdefault(
                row,
                f"{heading} is {cells[row]!r}, but with no kind column the other side would be "
                "priced. Add a kind column.",
            )
