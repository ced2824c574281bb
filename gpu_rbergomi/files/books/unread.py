"""The columns of a book that were not read. None is passed over in silence.

One that plainly states a term that is not priced makes its rows faults. Any other gets a warning,
unless it is of a kind that is known to be harmless, or all its cells agree with what is priced.
"""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.wording import column_as, either, listed
from gpu_rbergomi.files.books import deals, phrases
from gpu_rbergomi.files.books.exotics import NAMES_OF_PRODUCTS, MissingTerm, Named, nearest_product
from gpu_rbergomi.files.books.phrases import Says
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.files.symbols import VIX_ROOTS
from gpu_rbergomi.files.vocabulary import is_known
from gpu_rbergomi.products.paths import Exotic
from gpu_rbergomi.tables.dates import read_dates

_LONGEST_SETTLEMENT = 7  # days
_PAYOFF = "payoff"  # which could be anything


class Rows(NamedTuple):
    """What each row was read as."""

    maturity: Floats
    named: Sequence[Named] = ()
    """Empty if all are European options."""
    products: Mapping[int, Exotic] = {}
    has_positions: bool = False
    is_on_a_basket: bool = False


def check_unread(book: Reading, rows: Rows) -> None:
    """A fault that is found here is the true cause, so it takes the place of any other."""
    layout = book.layout
    table = book.layout.table
    used = book.used_places()
    product = match.place if (match := layout.best("product")) else -1
    by_name = sorted(layout.unused(used - _also_checked(book)), key=table.heading)
    said = {}
    for place in sorted(by_name, key=product.__eq__):  # a row keeps the fault that is found last
        if phrases.PAYMENT.search(phrases.spaced(table.header[place])):
            said[place] = _check_the_payment(book, place, rows.maturity)
        else:
            said[place] = _check_the_words(book, place, rows, place == product)
    harmless: list[str] = []
    doubtful: list[str] = []
    for place in sorted(said.keys() - used):
        header = table.header[place]
        sample = table.sample(place)
        if said[place] <= {Says.AGREES} or phrases.is_harmless(header, sample, rows.has_positions):
            harmless.append(table.heading(place))
        elif Says.NOTHING_KNOWN in said[place]:
            doubtful.append(table.heading(place))
    _say(book, harmless, doubtful)
    deals.check_statuses(book, rows.products, (rows.maturity <= 0).tolist())
    if not rows.is_on_a_basket:
        deals.check_underlyings(book, rows.products)
    if not book.given.on_vix and not rows.has_positions:
        way_out = either(shell="rbergomi vix", python="price_vix_book")
        for meaning, names in ("symbol", book.roots), ("underlying", book.underlyings()):
            for row in np.flatnonzero(np.isin(names, list(VIX_ROOTS))).tolist():
                book.columns.faults[row] = (
                    f"{meaning} is {names[row]}, so the option is on the VIX, not on a price. "
                    f"Use {way_out}."
                )


def _also_checked(book: Reading) -> set[int]:
    """Columns that were read, and may say more than was taken from them."""
    return {
        match.place
        for meaning, (match,) in book.origins.items()
        if meaning in ("kind", "product", "root")
        or (meaning == "symbol" and not is_known(book.layout.table.header[match.place]))
    }


def _say(book: Reading, harmless: list[str], doubtful: list[str]) -> None:
    diagnostics = book.diagnostics
    if harmless:
        diagnostics.note(f"Columns that are not used: {', '.join(dict.fromkeys(harmless))}.")
    said = " ".join(diagnostics.warnings)
    names = [name for name in dict.fromkeys(doubtful) if f"column {name} is not used" not in said]
    if names:
        subject = f"columns {listed(names)} are" if names[1:] else f"column {names[0]} is"
        diagnostics.warning(
            f"The {subject} not used, so any term that is stated there is missing from the prices. "
            f"If there is none, add {column_as('ignore', 'HEADER')}."
        )


def _check_the_payment(book: Reading, place: int, maturity: Floats) -> set[Says]:
    """A date before the end is that of the premium, and one soon after it is usual."""
    heading = book.layout.table.heading(place)
    cells = book.layout.table.cells(place)
    delay = read_dates(cells, book.columns.date_order)[0] - book.todays - 365 * maturity
    late = np.flatnonzero(delay > _LONGEST_SETTLEMENT).tolist()
    for row in late:
        book.columns.faults[row] = (
            f"{heading} is {cells[row]!r}, but payment is priced on the last date, which is "
            f"{delay[row]:.0f} days before. For an exotic, name the column payment_dates."
        )
    if any(cells[row] for row in np.flatnonzero(np.isnan(delay)).tolist()):
        return {Says.NOTHING_KNOWN}
    return {Says.STATES if late else Says.AGREES}


def _check_the_words(book: Reading, place: int, rows: Rows, names_products: bool) -> set[Says]:
    """Gives all that its cells say."""
    table, meanings = book.layout.table, book.columns.fields
    header = table.header[place]
    heading = table.heading(place)
    sample = table.sample(place)
    products = list(map(_name_of, rows.named)) or [""] * len(table)
    judges = {name: phrases.Judge.of(header, sample, name, meanings) for name in set(products)}
    is_frequency = rows.products and phrases.FREQUENCY.search(phrases.spaced(header))
    if not is_frequency and not any(judge.has_a_view for judge in judges.values()):
        return {Says.NOTHING_KNOWN}

    @cache
    def read(product: str, cell: str) -> Says:
        if not cell or (names_products and product):
            return Says.AGREES
        if names_products and nearest_product(cell):
            return Says.STATES
        return Says.NOTHING_KNOWN if product == _PAYOFF else judges[product].says(cell)

    cells = few = table.cells(place)
    if not any(judge.can_refuse for judge in judges.values()):
        # Ids are few once their digits are gone.
        few = re.sub(r"\d+", "0", "\0".join(cells)).split("\0")
    says = list(map(read, products, few))
    for row, product in rows.products.items() if is_frequency else ():
        if years := phrases.YEARS_BETWEEN.get(cells[row].casefold()):
            says[row] = Says.AGREES if _has_period(product, years) else Says.STATES
    said = set(says)
    for row in [r for r, say in enumerate(says) if say is Says.STATES]:
        fault = book.columns.faults.get(row)
        if isinstance(fault, MissingTerm) and fault.suspect == heading:
            continue  # the column may be that term, under a name that is not known
        nearest = names_products and nearest_product(cells[row])
        advice = (
            f"Did you mean {nearest!r}?" if nearest else judges[products[row]].advice(cells[row])
        )
        why = "so the row is not a European call or put as they are priced here"
        why = "which the row's product does not allow for" if products[row] else why
        book.columns.faults[row] = f"{heading} is {cells[row]!r:.60}, {why}. {advice}"
    for doubt in [Says.HINTS, Says.NOTHING_KNOWN] if phrases.is_product(header) else [Says.HINTS]:
        if doubt in said:
            row = says.index(doubt)
            name = products[row]
            book.diagnostics.warning(
                f"The column {heading} is not used, so a row whose {heading} is {cells[row]!r:.60} "
                f"is priced as {f'the product {name}' if name else 'a European call or put'}. "
                f"Check row {table.row_numbers[row]}."
            )
    return said


def _name_of(named: Named) -> str:
    """Empty for a European option."""
    form = named if isinstance(named, type) else type(named)
    return NAMES_OF_PRODUCTS.get(form, _PAYOFF) if named else ""


def _has_period(product: Exotic, years: float) -> bool:
    """Whether its dates, or all that it observes, are about that far apart."""
    spans = (
        np.ptp(d) / (len(d) - 1) if d[1:] else years
        for d in (product.dates, product.observed_dates)
    )
    return any(0.6 < span / years < 1.5 for span in spans)
