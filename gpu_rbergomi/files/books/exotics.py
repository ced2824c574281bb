"""The rows of a book that are exotics: those whose column `product` names one, or holds one."""

import re
from collections.abc import Sequence
from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from gpu_rbergomi.common.arrays import Floats, first_known
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import MOST_DATES, checked_count
from gpu_rbergomi.common.wording import argument, column_as, keyword
from gpu_rbergomi.files.books import contracts, markets
from gpu_rbergomi.files.books.inputs import STRIKE_ROLES, Inputs
from gpu_rbergomi.files.tables import dates
from gpu_rbergomi.files.tables.columns import Columns
from gpu_rbergomi.files.tables.numbers import rough_number
from gpu_rbergomi.files.tables.table import plain, text
from gpu_rbergomi.files.terms.layout import Layout
from gpu_rbergomi.files.terms.vocabulary import OWN_TERMS
from gpu_rbergomi.products.exotics import PRODUCTS, TERMS, Bermudan
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Exotic, terms_of

NAMES_OF_PRODUCTS: dict[object, str] = {form: name for name, form in PRODUCTS.items()}
_SPELLINGS = {plain(name) + end: each for name, each in PRODUCTS.items() for end in ("", "option")}
_SPELLINGS |= {"volswap": PRODUCTS["volatility_swap"], "autocall": PRODUCTS["autocallable"]}

TERM_ROLES = ("dates", "fixings", *OWN_TERMS)
"""Only exotics have these."""
ROLES = ("product", *TERM_ROLES)

_HALF_A_DAY = 0.5 / 365

Named = type[Exotic] | Exotic | None
_MIDNIGHT = re.compile(r"[ T]00:00(:00(\.0+)?)?")
_NUMBER = re.compile(r"-?\d{0,4}([.,]\d*)?(e-?\d+)?", re.IGNORECASE)


def named_products(layout: Layout) -> list[Named]:
    """For each row. It is empty if the book has no exotic."""
    if not (match := layout.best("product")):
        return []
    cells = layout.table.columns[match.place]
    by_text = {
        text: _SPELLINGS.get(plain(text)) for text in {c for c in cells if isinstance(c, str)}
    }
    found = [
        c if isinstance(c, Exotic) else by_text.get(c) if isinstance(c, str) else None
        for c in cells
    ]
    return found if any(found) else []


def reject_stray_terms(columns: Columns, named: Sequence[Named]) -> None:
    """Such as a barrier in an Asian's row, which would be priced without it."""
    is_exotic = np.array([each is not None for each in named])
    for role in filter(columns.__contains__, (*TERM_ROLES, *STRIKE_ROLES, "kind")):
        cells, heading = columns.text(role), columns.heading(role)
        takes = {each: role in _roles_of(each) for each in set(map(_form, named))}
        is_stray = np.array([not takes[_form(each)] for each in named])
        is_stray &= is_exotic | (role in TERM_ROLES)
        for row in np.flatnonzero(is_stray).tolist():
            if cells[row] and (rough_number(cells[row]) != 0 or role in STRIKE_ROLES[1:]):
                columns.faults.setdefault(
                    row,
                    f"{heading} is {cells[row]!r:.40}, but {_name(named[row])} takes no {role}. "
                    f"Leave it blank, or add {column_as('ignore', heading)}.",
                )


def read_rows(
    inputs: Inputs, named: Sequence[Named], is_usual: bool
) -> dict[int, tuple[Exotic, Market]]:
    """Every row of `inputs` is an exotic. Those that are left out are at fault."""
    columns, dates = inputs.columns, read_times(inputs, "dates")
    dates = [
        np.array(n.dates) if isinstance(n, Exotic) else d for n, d in zip(named, dates, strict=True)
    ]
    last = np.array([each[-1] if len(each) else np.nan for each in dates])
    maturity = contracts.maturities(inputs, otherwise=last)
    columns.reject(maturity == 0, "it expires today, and what it pays depends on past fixings.")
    columns.reject(
        np.abs(maturity - last) > _HALF_A_DAY,
        lambda row: (
            f"the last of its dates is at {last[row]:g} years, but its maturity at "
            f"{maturity[row]:g}. For a number of evenly spaced dates, use the column fixings."
        ),
    )
    maturity = first_known(last, maturity)
    forward, discount, spot = markets.levels(inputs, maturity, is_usual)
    columns.reject(
        np.isnan(spot) & (forward != 1),
        f"an exotic needs a spot. Give a spot column, {keyword('spot')} or {keyword('market')}.",
    )
    spot = np.nan_to_num(spot, nan=1.0)
    cells = {role: _column(inputs, role) for role in TERMS if role != "maturity"}
    dates = with_fixings(columns, dates, maturity)
    rows = {}
    for row, form in enumerate(named):
        if row in columns.faults or form is None:
            continue
        try:
            own = {"dates": dates[row], "maturity": maturity[row]}
            for name, term in () if isinstance(form, Exotic) else terms_of(form).items():
                if name in cells:
                    value, is_share = (each[row] for each in cells[name])
                    own[name] = value * spot[row] if is_share and term.unit == "currency" else value
            product = form if isinstance(form, Exotic) else _product(form, own, inputs)
            for line in product.check_against(spot[row]):
                inputs.remarks.warning(f"In row {columns.table.row_numbers[row]}, {line}")
            levels = maturity[row], forward[row], discount[row], spot[row]
            rows[row] = product, _market(inputs.given.market, *levels)
        except InputError as error:
            columns.faults[row] = str(error)
    if any(isinstance(product, Bermudan) for product, _ in rows.values()):
        inputs.remarks.note("A Bermudan's price is a lower bound.")
    return rows


def _form(named: Named) -> type[Exotic] | None:
    """None for a row that has no terms to read."""
    return None if isinstance(named, Exotic) else named


def _name(named: Named) -> str:
    if isinstance(named, Exotic):
        return "a row that holds its product"
    return f"the product {NAMES_OF_PRODUCTS[named]}" if named else "a European option"


def _roles_of(form: type[Exotic] | None) -> set[str]:
    names = {each.name for each in fields(form) if each.init} if form else set()
    return names | ({"fixings"} if "dates" in names else set())


def _column(inputs: Inputs, role: str) -> tuple[Sequence[Any], list[bool]]:
    """A term's values, which are NaN or empty where there is none; and which are percentages."""
    columns = inputs.columns
    are_shares = ["%" in cell for cell in columns.text(role)]
    if choices := TERMS[role].choices:  # `Down-and-In` is down_in
        by_letters = {plain(each): each for each in choices}
        cells = columns.text(role)
        return [by_letters.get(plain(c).replace("and", ""), c) for c in cells], are_shares
    if TERMS[role].unit == "years":
        return [
            each[0] if len(each) == 1 else np.nan for each in read_times(inputs, role)
        ], are_shares
    return columns.unchecked(role).tolist(), are_shares


def _product(form: type[Exotic], terms: dict[str, Any], inputs: Inputs) -> Exotic:
    given = {}
    for name, default in ((each.name, each.default) for each in fields(form) if each.init):
        value = terms[name]
        if not (np.isnan(value) if isinstance(value, float) else len(value) == 0):
            given[name] = value
        elif default is MISSING or name == "kind":
            wanted = "dates, or a number of fixings" if name == "dates" else f"a {name}"
            way_out = "" if name in inputs.columns else inputs.layout.way_out(name)
            heading = inputs.columns.heading("product")
            raise InputError(
                f"{heading} is {NAMES_OF_PRODUCTS[form]}, which needs {wanted}.{way_out}"
            )
    return form(**given)


def _market(
    given: Market | None, years: float, forward: float, discount: float, spot: float
) -> Market:
    """The given one's curves if the row agrees with them, and else the row's flat rates."""
    if given:
        market = Market(spot, given.rate, given.dividend, None, given.maturities)
        if np.allclose(
            [market.forward(years), market.discount(years)], [forward, discount], 1e-10, 0
        ):
            return market
    rate = -np.log(discount) / years
    return Market(spot, round(rate, 10), round(rate - np.log(forward / spot) / years, 10))


def read_times(inputs: Inputs, role: str) -> list[Floats]:
    """The times in each row's cell, in years. Each may be a number, a tenor or a calendar date."""
    columns = inputs.columns
    found = [np.empty(0)] * len(columns)
    if role not in columns:
        return found
    columns.used.add(role)
    rows = [
        _pieces(cell, columns.decimal_mark)
        for cell in columns.table.columns[columns.fields[role].place]
    ]
    order = columns.date_order or dates.find_date_order(piece for row in rows for piece in row)
    given = inputs.given.date
    todays = np.full(len(columns), given.toordinal()) if given else columns.days("date")
    unit = (
        columns.fields["maturity"].unit if "maturity" in columns else ""
    ) or inputs.given.time_unit
    for row, (pieces, today) in enumerate(zip(rows, todays.tolist(), strict=True)):
        try:
            found[row] = np.array(
                [_years(piece, today, order, unit or "years") for piece in pieces]
            )
        except InputError as error:
            columns.faults.setdefault(row, f"A time in {columns.heading(role)} {error}")
    return found


def with_fixings(columns: Columns, listed: Sequence[Floats], maturity: Floats) -> list[Floats]:
    """The listed dates, or for a row that has none, its fixings. The last is at the maturity."""
    found = list(listed)
    for row, count in enumerate(columns.numbers("fixings").tolist()):
        if np.isnan(count) or count == len(found[row]):
            continue
        try:
            count = checked_count(columns.heading("fixings"), count, 1, MOST_DATES)
            if len(found[row]):
                raise InputError(f"it has {len(found[row])} dates, but {count} fixings.")
            found[row] = maturity[row] * np.arange(1, count + 1) / count
        except InputError as error:
            columns.faults.setdefault(row, str(error))
    return found


def _pieces(cell: Any, decimal_mark: str | None) -> list[str]:
    """A comma parts them unless it may be the decimal mark."""
    if isinstance(cell, list | tuple | np.ndarray):
        cell = ";".join(map(text, cell))
    written = _MIDNIGHT.sub("", text(cell)).strip("[]() ")
    is_mark = decimal_mark == "," or (re.search(r"\d,\d+\s*[;| ]", written) and "." not in written)
    pieces = re.split(r",?[;|\s]+" if is_mark else r"[,;|\s]+", written)
    return [piece.strip("'\"") for piece in pieces if piece]


def _years(piece: str, today: float, order: str | None, unit: str) -> float:
    if _NUMBER.fullmatch(piece) and re.search(r"\d", piece.split("e")[0]):
        return float(piece.replace(",", ".")) * dates.YEARS_IN[unit]
    if (tenor := dates.read_tenor(piece)) is not None:
        return tenor
    if not dates.is_date(piece):
        raise InputError(f"is {piece!r:.40}, but must be a number of years, a tenor or a date.")
    (day,), faults = dates.read_dates([piece], order)
    if faults:
        raise InputError(faults[0])
    if np.isnan(today):
        raise InputError(
            f"is a date, so the valuation date is needed: add {argument('date', 'YYYY-MM-DD')}."
        )
    if day < today:
        raise InputError(f"is {piece}, which has passed. Past fixings cannot be priced.")
    return float(day - today) / 365
