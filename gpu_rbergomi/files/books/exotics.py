"""The rows of a book that are no European options: exotics, shares and futures."""

from collections.abc import Iterator, Sequence
from dataclasses import MISSING, fields, replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats, first_known
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import keyword
from gpu_rbergomi.files.books import contracts, markets
from gpu_rbergomi.files.books.inputs import PRICE_MEANINGS, STRIKE_MEANINGS, TIME_MEANINGS
from gpu_rbergomi.files.books.schedules import (
    coupon_by_period,
    daily_rows,
    initial_levels,
    read_time,
    read_times,
    warn_if_struck_earlier,
    with_fixings,
    with_history,
)
from gpu_rbergomi.files.contents import says_no
from gpu_rbergomi.files.layout import Layout
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.files.symbols import read_symbols
from gpu_rbergomi.files.vocabulary import OWN_TERMS, words
from gpu_rbergomi.products.exotics import (
    PRODUCTS,
    TERMS,
    Autocallable,
    Bermudan,
    BufferedNote,
    European,
    Future,
    Share,
    VarianceSwap,
)
from gpu_rbergomi.products.levels import OnAssets
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Exotic, terms_of
from gpu_rbergomi.products.schedules import DAILY
from gpu_rbergomi.tables.columns import Columns
from gpu_rbergomi.tables.table import plain

NAMES_OF_PRODUCTS: dict[object, str] = {form: name for name, form in PRODUCTS.items()}
NAMES_OF_PRODUCTS[European] = "european"
_SPELLINGS = {
    plain(name) + end: product
    for name, product in PRODUCTS.items()
    for end in ("", "option" if not issubclass(product, Share | Future) else "")
}
_OTHER_NAMES = {
    "volatility_swap": "volswap",
    "variance_swap": "varswap",
    "autocallable": "autocall",
    "buffered_note": "buffernote",
    "digital": "binary binaryoption cashornothing",
    "share": "shares stock stocks stk commonstock underlying",
    "future": "futures fut",
}
_SPELLINGS |= {each: PRODUCTS[name] for name in _OTHER_NAMES for each in _OTHER_NAMES[name].split()}
_TYPE_WORDS = {"type", "class", "instrument", "kind"}

TERM_MEANINGS = (
    "dates",
    "fixings",
    *(meaning for meaning in OWN_TERMS if meaning not in PRICE_MEANINGS),
)
"""Only exotics have these."""
MEANINGS = ("product", *TERM_MEANINGS)

_HALF_A_DAY = 0.5 / 365
_USUAL_VOL = 0.1  # and above, which as a variance would be a vol of over 30%
_NO_STRIKE = "", None, 0, "0", "0.0", "-"
_YES = {"yes", "y", "true", "1", "1.0", "x", "memory"}
_NOTES: dict[type[Exotic], str] = {
    Bermudan: "A Bermudan's price is a lower bound.",
    Future: "A future is worth its price less its strike. With no strike, that is 0 today.",
}

Named = type[Exotic] | Exotic | None


class MissingTerm(str):
    """The fault of a row that lacks one of its product's terms."""

    suspect = ""
    """The heading of a column that could be it."""


def named_products(layout: Layout) -> list[Named]:
    """For each row. It is empty if the book has only European options."""
    products: list[Named] = [None] * len(layout.table)
    if match := layout.best("product"):
        cells = layout.table.columns[match.place]
        by_text = {c: _SPELLINGS.get(plain(c)) for c in {c for c in cells if isinstance(c, str)}}
        cells = [cell.product if isinstance(cell, OnAssets) else cell for cell in cells]
        products = [
            c if isinstance(c, Exotic) else by_text.get(c) if isinstance(c, str) else None
            for c in cells
        ]
    for row, form in _hedges(layout):
        products[row] = products[row] or form
    return products if any(products) else []


def meanings_for(named: Sequence[Named]) -> tuple[str, ...]:
    """A buffered note's are plain words, which in a book that has none may mean other things."""
    if not named:
        return ()
    of_note = () if BufferedNote in named else terms_of(BufferedNote).keys() - terms_of(European)
    return tuple(meaning for meaning in MEANINGS if meaning not in of_note)


def _hedges(layout: Layout) -> Iterator[tuple[int, type[Exotic]]]:
    """The rows that have no strike, and that a column of types calls shares or futures. A bare
    ticker is a share too, if the book has options on it and the row has nothing else."""
    table = layout.table

    def cells(*meanings: str) -> list[list[str]]:
        return [table.cells(m.place) for m in layout.matches if m.label.meaning in meanings]

    rows: Sequence[int] = range(len(table))
    for place in (m.place for m in layout.matches if m.label.meaning in STRIKE_MEANINGS):
        column = table.columns[place]
        rows = [row for row in rows if column[row] in _NO_STRIKE]
    for place in layout.unused(()) if rows else ():
        parts = set(words(table.header[place]))
        if parts & _TYPE_WORDS and "underlying" not in parts:
            written = table.cells(place)
            forms = {cell: _SPELLINGS.get(plain(cell)) for cell in set(written)}
            yield from (
                (row, form) for row in rows if (form := forms[written[row]]) and is_linear(form)
            )
    for symbols in cells("symbol")[:1] if rows else ():
        roots = set(read_symbols(symbols).root.tolist())
        others = cells("kind", *TIME_MEANINGS[:3])
        for row in rows:
            if symbols[row] and symbols[row].upper() in roots and not any(c[row] for c in others):
                yield row, Share


def is_linear(named: Named) -> bool:
    return isinstance(named, type) and issubclass(named, Share | Future)


def nearest_product(cell: str) -> str | None:
    """For a name that is misspelt."""
    close = get_close_matches(plain(cell), _SPELLINGS, n=1, cutoff=0.8)
    return NAMES_OF_PRODUCTS[_SPELLINGS[close[0]]] if close else None


def unnamed_product(layout: Layout) -> str:
    """Why rows that have an exotic's terms are not taken for one. It is empty if none has any."""
    meanings = [m.label.meaning for m in layout.matches if m.label.meaning in TERM_MEANINGS]
    shared = {
        name: [r for r in meanings if r in _meanings_of(form)] for name, form in PRODUCTS.items()
    }
    best = max(shared, key=lambda name: len(shared[name]))
    if not set(shared[best]) - {"fixings", "dates", "past"}:
        return ""
    terms = f"has the terms of the product {best} ({', '.join(dict.fromkeys(shared[best]))})"
    match = layout.best("product")
    if not match:
        return f"{terms}, but no column product. Add one, with {best} in those rows."
    cells = [cell for cell in layout.table.cells(match.place) if plain(cell) not in _SPELLINGS]
    unknown = max(cells, default="")
    return f"{terms}, but the product {unknown!r:.40} is not known. If it is that, write {best}."


def reject_stray_terms(columns: Columns, named: Sequence[Named]) -> None:
    """Such as a barrier in an Asian's row, which would be priced without it."""
    is_exotic = np.array([each is not None for each in named])
    for meaning in filter(columns.__contains__, (*TERM_MEANINGS, *STRIKE_MEANINGS, "kind")):
        cells = columns.text(meaning)
        heading = columns.heading(meaning)
        takes = {each: meaning in _meanings_of(each) for each in set(map(_form, named))}
        is_stray = np.array([not takes[_form(each)] for each in named])
        is_stray &= is_exotic | (meaning in TERM_MEANINGS)
        for row in np.flatnonzero(is_stray).tolist():
            is_own_name = _SPELLINGS.get(plain(cells[row])) is named[row] is not None
            is_none = says_no(cells[row]) or (meaning, plain(cells[row])) == ("payment_lag", "t0")
            is_none = is_none and meaning not in STRIKE_MEANINGS[1:]  # where 0 is a strike
            if cells[row] and not is_own_name and not is_none:
                columns.faults.setdefault(
                    row,
                    f"{heading} is {cells[row]!r:.40}, but {_name(named[row])} takes no {meaning}. "
                    "Name the product that does, or if it is no term of the deal, leave it blank.",
                )


def read_rows(
    book: Reading, named: Sequence[Named], is_usual: bool
) -> dict[int, tuple[Exotic, Market]]:
    """No row of `book` is a European option. Those that are left out are at fault."""
    columns = book.columns
    listed = read_times(book, "dates")
    columns.reject(
        np.array(list(map(is_linear, named))) & (book.symbols.kind != ""),
        "it is called a share or a future, but its symbol is an option's.",
    )
    named = _in_years(book, named)
    maturity = _maturities(book, named, listed)
    levels = markets.levels(book, np.maximum(maturity, 0), is_usual)
    columns.reject(
        np.isnan(levels.spot) & (levels.forward != 1),
        f"an exotic needs a spot. Give a spot column, {keyword('spot')} or {keyword('market')}.",
    )
    levels = levels._replace(spot=np.nan_to_num(levels.spot, nan=1.0))
    terms, has_shares = _terms(book, named, levels.spot)
    terms = _with_dates(book, terms, listed, maturity)
    rows = {}
    starts_today = np.zeros(len(named), bool)
    for row, form in enumerate(named):
        if row in columns.faults or form is None:
            continue
        try:
            product = form if isinstance(form, Exotic) else _product(form, terms, row, book)
            market = _market(book.given.market, maturity[row], *(level[row] for level in levels))
            product = _fixed(product, with_history(market, book, row), has_shares[row], book)
            if not isinstance(form, Exotic) and isinstance(product, Autocallable):
                product = coupon_by_period(product, book)
            for line in product.check_against(market.spot):
                book.diagnostics.warning(f"In row {columns.table.row_numbers[row]}, {line}")
        except InputError as error:
            columns.faults[row] = error.args[0]
            continue
        rows[row] = product, market
        is_from_cells = not isinstance(form, Exotic)
        if is_from_cells and isinstance(product, VarianceSwap) and product.strike >= _USUAL_VOL:
            book.diagnostics.warning(
                f"In row {columns.table.row_numbers[row]}, the strike of {product.strike:g} is "
                f"read as a variance. If it is a vol, give {product.strike**2:.6g}."
            )
        if is_from_cells and not product.is_live:
            is_spaced = terms["expiry"][row] > 0 or len(terms["dates"][row]) > len(listed[row])
            starts_today[row] = product.needs_initial or has_shares[row] or is_spaced
    warn_if_struck_earlier(book, listed, starts_today)
    _note_the_products(book, [product for product, _ in rows.values()])
    return rows


def read_on_levels(book: Reading, named: Sequence[Named]) -> dict[int, Exotic]:
    """The same for rows whose products see a basket's level. They have yet to get their fixings,
    and their initial spots."""
    columns = book.columns
    listed = read_times(book, "dates")
    named = _in_years(book, named)
    maturity = _maturities(book, named, listed)
    holdings = {}
    meanings = (
        meaning
        for meaning in TERMS
        if meaning in columns and meaning not in ("maturity", "initial")
    )
    terms = _with_dates(
        book, {meaning: _column(book, meaning) for meaning in meanings}, listed, maturity
    )
    has_initial = columns.words("initial") != ""
    for row, form in enumerate(named):
        if row in columns.faults or form is None:
            continue
        try:
            product = form if isinstance(form, Exotic) else _product(form, terms, row, book)
            if has_initial[row]:
                product = replace(product, initial=1.0)
            product = product.in_years(with_history(Market(1), book, row), book.diagnostics.warning)
            is_from_cells = not isinstance(form, Exotic) and isinstance(product, Autocallable)
            holdings[row] = coupon_by_period(product, book) if is_from_cells else product  # type: ignore[arg-type]
        except InputError as error:
            columns.faults[row] = error.args[0]
    is_new = [row in holdings and not holdings[row].is_live for row in range(len(named))]
    warn_if_struck_earlier(book, listed, np.array(is_new) & [isinstance(n, type) for n in named])
    _note_the_products(book, list(holdings.values()))
    return holdings


def _with_dates(
    book: Reading, terms: dict[str, Any], listed: Sequence[Floats], maturity: Floats
) -> dict[str, Any]:
    terms = terms | {"maturity": maturity.tolist(), "dates": with_fixings(book, listed, maturity)}
    for meaning in "dates", "knock_in_dates":
        for row in np.flatnonzero(daily_rows(book, meaning)).tolist():
            terms[meaning][row] = DAILY
    for meaning in "issuer_call_dates", "payment_dates":
        book.columns.reject(daily_rows(book, meaning), f"its {meaning} must be listed, not daily.")
    return terms | {"expiry": np.where(daily_rows(book, "dates"), maturity, np.nan).tolist()}


def _note_the_products(book: Reading, products: Sequence[Exotic]) -> None:
    for form, line in _NOTES.items():
        if any(isinstance(product, form) for product in products):
            book.diagnostics.note(line)
    if any(product.is_callable for product in products):
        book.diagnostics.note("The price of a note that its issuer may call is an upper bound.")


def _maturities(book: Reading, named: Sequence[Named], listed: Sequence[Floats]) -> Floats:
    """Below 0 for a deal whose dates have all passed."""
    dates = (
        n.dates if isinstance(n, Exotic) or n is Share else d
        for n, d in zip(named, listed, strict=True)
    )
    last = np.array([each[-1] if len(each) else np.nan for each in dates])
    maturity = contracts.maturities(book, otherwise=np.maximum(last, 0))
    book.columns.reject(
        np.abs(maturity - np.maximum(last, 0)) > _HALF_A_DAY,
        lambda row: (
            f"the last of its dates is at {last[row]:g} years, but its maturity at "
            f"{maturity[row]:g}. For a number of evenly spaced dates, use the column fixings."
        ),
    )
    return first_known(last, maturity)


def _terms(book: Reading, named: Sequence[Named], spot: Floats) -> tuple[dict[str, Any], Flags]:
    """The values of each term that has a column, and which rows gave an amount of currency as a
    percentage of the initial level."""
    columns = book.columns
    by_meaning = {
        meaning: _column(book, meaning)
        for meaning in TERMS
        if meaning in columns and meaning != "maturity"
    }
    in_percent = [
        (meaning, row)
        for meaning in by_meaning
        for row, (form, cell) in enumerate(zip(named, columns.text(meaning), strict=True))
        if "%" in cell and isinstance(form, type) and meaning in terms_of(form)
        if terms_of(form)[meaning].unit == "currency"
    ]
    has_shares = np.isin(np.arange(len(named)), [row for _, row in in_percent])
    level = initial_levels(book, spot, has_shares)
    for meaning, row in in_percent:
        by_meaning[meaning][row] = np.multiply(by_meaning[meaning][row], level[row]).tolist()
        if meaning == "initial":
            columns.faults.setdefault(row, "its initial level is in percent, but must be a spot.")
    return by_meaning, has_shares


def _in_years(book: Reading, named: Sequence[Named]) -> list[Named]:
    """For the rows that hold a product, which may have calendar dates."""
    converted = list(named)
    for row, product in enumerate(named):
        try:
            if isinstance(product, Exotic):
                market = with_history(Market(1), book, row)
                converted[row] = product.in_years(market, book.diagnostics.warning)
        except InputError as error:
            book.columns.faults.setdefault(row, str(error))
            converted[row] = None
    return converted


def _fixed(product: Exotic, market: Market, has_shares: bool, book: Reading) -> Exotic:
    """With its trading days and its fixings."""
    product = product.in_years(market, book.diagnostics.warning)
    if has_shares and product.is_live and product.strike_date is product.initial is None:
        raise InputError("its levels are in percent, so it needs its initial or its strike_date.")
    for line in product.doubts_on(market):
        book.diagnostics.warning(line)
    return product.fixed_by(market)


def _form(named: Named) -> type[Exotic] | None:
    """None for a row that has no terms to read."""
    return None if isinstance(named, Exotic) else named


def _name(named: Named) -> str:
    if isinstance(named, Exotic):
        return "a row that holds its product"
    return f"the product {NAMES_OF_PRODUCTS[named]}" if named else "a European option"


def _meanings_of(form: type[Exotic] | None) -> set[str]:
    names = {each.name for each in fields(form) if each.init} if form else set()
    return names | ({"fixings"} if "dates" in names else set())


def _column(book: Reading, meaning: str) -> list[Any]:
    """A term's values, which are NaN or empty where there is none."""
    columns = book.columns
    term = TERMS[meaning]
    if term.choices:  # `Down-and-In` is down_in
        by_letters = {plain(choice): choice for choice in term.choices}
        return [by_letters.get(plain(c).replace("and", ""), c) for c in columns.text(meaning)]
    if term.unit == "switch":
        cells = columns.text(meaning)
        return [c and not says_no(c) and (c.casefold() in _YES or c) for c in cells]
    if term.unit == "years":
        return read_times(book, meaning) if term.takes_a_list else read_time(book, meaning).tolist()
    if term.takes_a_list or term.none is not None:
        return [each[0] if len(each) == 1 else each for each in columns.lists(meaning, term.none)]
    return list(columns.unchecked(meaning).tolist())


def _product(form: type[Exotic], terms: dict[str, Any], row: int, book: Reading) -> Exotic:
    given: dict[str, Any] = {}
    for name, default in ((each.name, each.default) for each in fields(form) if each.init):
        value = terms[name][row] if name in terms else ""
        if not (np.isnan(value) if isinstance(value, float | bool) else len(value) == 0):
            given[name] = value
        elif default is MISSING or name == "kind":
            raise InputError(_missing(form, name, book))
    return form(**given)


def _missing(form: type[Exotic], name: str, book: Reading) -> MissingTerm:
    columns = book.columns
    meanings = ["fixings", "dates"] if name == "dates" else [name]
    wanted = "dates, or a number of fixings" if name == "dates" else f"a {name}"
    heading = columns.heading("product") if "product" in columns else "it"
    is_blank = any(meaning in columns for meaning in meanings)
    way_out = "" if is_blank else book.layout.way_out(*meanings)
    fault = MissingTerm(f"{heading} is {NAMES_OF_PRODUCTS[form]}, which needs {wanted}.{way_out}")
    suspect = None if is_blank else book.layout.suspect(meanings)
    fault.suspect = suspect[0] if suspect else ""
    return fault


def _market(
    given: Market | None, years: float, forward: float, discount: float, spot: float, carried: float
) -> Market:
    """The given one's curves if the row agrees with them, and else the row's flat rates."""
    funded: dict[str, Any] = {"funding_spread": given.funding_spread if given else 0.0}
    if years <= 0:  # but it may have yet to be paid
        return (
            Market(spot, given.rate, 0, None, given.maturities, **funded) if given else Market(spot)
        )
    cash = given.dividends_in_years() if given and carried else None
    if given:
        market = Market(spot, given.rate, given.dividend, None, given.maturities, cash, **funded)
        if np.allclose(
            [market.forward(years), market.discount(years)], [forward, discount], 1e-10, 0
        ):
            return market
    rate = -np.log(discount) / years
    dividend = rate - np.log((forward + carried) / spot) / years
    return Market(spot, round(rate, 10), round(dividend, 10), cash_dividends=cash, **funded)
