"""How much of each row a book holds."""

from collections.abc import Sequence

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.common.wording import code_as, column_as
from gpu_rbergomi.files.books.contracts import complete
from gpu_rbergomi.files.books.exotics import Named
from gpu_rbergomi.files.books.inputs import say_default
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.files.vocabulary import direction
from gpu_rbergomi.products.exotics import Payoff, Share
from gpu_rbergomi.tables.numbers import rough_number

_LARGEST = 1e30


def read_weights(book: Reading, named: Sequence[Named]) -> Floats:
    """What each row's price is multiplied by."""
    columns = book.columns
    named = named or [None] * len(book.columns)
    notional = _notionals(book, np.array([_is_per_unit(each) for each in named]))
    weight = np.nan_to_num(notional, nan=1)
    has_notional = ~np.isnan(notional)
    if "quantity" in columns:
        quantity = columns.numbers("quantity")
        is_twice = (np.abs(quantity) == np.abs(notional)) & (np.abs(quantity) > 1)
        if is_twice.any():
            book.diagnostics.warning(
                f"In {book.rows_named(is_twice)}, the quantity and the notional are one number, "
                "which is counted once. To have them multiplied, give the notional as multiplier."
            )
            weight[is_twice] = np.where(quantity > 0, np.sign(notional), 1)[is_twice]
        columns.reject(
            (quantity < 0) & (notional < 0) & ~is_twice,
            "its quantity and its notional are both below 0.",
        )
        quantity[has_notional & np.isnan(quantity)] = 1
        weight *= complete(columns, _bounded(book, "quantity", quantity), "quantity")
    elif not has_notional.all():
        say_default(book, ["quantity"], "each row counts once", "", is_usual=False)
    if "multiplier" in columns:
        multiplier = _bounded(book, "multiplier", columns.numbers("multiplier"))
        needs_none = has_notional | [each is Share for each in named]
        weight *= complete(
            columns, np.where(needs_none & np.isnan(multiplier), 1, multiplier), "multiplier"
        )
    else:
        _warn_of_the_multiplier(book)
    return _signed(book, weight)


def _bounded(book: Reading, meaning: str, sizes: Floats) -> Floats:
    """A book's totals, and their squares, must stay within the range of a float."""
    if meaning not in book.columns:
        return sizes
    heading = book.columns.heading(meaning)
    cells = book.columns.text(meaning)
    is_huge = np.abs(sizes) > _LARGEST
    book.columns.reject(
        is_huge,
        lambda row: f"{heading} is {cells[row]!r:.40}, but must be at most {_LARGEST:g} in size.",
    )
    return np.where(is_huge, np.nan, sizes)


def _is_per_unit(named: Named) -> bool:
    """Whether its price is a share of a notional of 1."""
    return named.scale == 1 if isinstance(named, Payoff) else bool(named and not named.has_currency)


def _notionals(book: Reading, is_per_unit: Flags) -> Floats:
    """NaN where there is none. On any other row it could be in currency or in shares."""
    columns = book.columns
    notional = np.full(len(columns), np.nan)
    is_given = columns.words("notional") != ""
    if is_per_unit.any():  # in any other row it is only for information, and may be any text
        with book.only(is_per_unit) as part:
            notional[is_per_unit] = _bounded(part, "notional", part.columns.numbers("notional"))
    is_unclear = ~is_per_unit & is_given
    if is_unclear.any():
        heading = columns.heading("notional")
        has_quantity = ~np.isnan(columns.numbers("quantity"))
        columns.reject(
            is_unclear & ~has_quantity,
            f"its price is for one share, so it needs a quantity. If {heading} counts shares, add "
            f"{column_as('quantity', heading)}. If it is money, divide it by the initial level.",
        )
        book.diagnostics.warning(
            f"The column {heading} is not used in {book.rows_named(is_unclear)}, where the price "
            "is for one share, and the quantity counts."
        )
    return notional


def _warn_of_the_multiplier(book: Reading) -> None:
    symbols = book.symbols
    if suspect := book.layout.suspect(["multiplier"]):
        book.diagnostics.warning(
            f"The column {suspect[0]} is not used. If it is the size of a contract, add "
            f"{column_as('multiplier', suspect[0])}."
        )
    elif ((symbols.kind != "") & ~symbols.is_deribit).any():
        book.diagnostics.warning(
            "There is no multiplier column, so each contract is on 1 unit. Listed contracts such "
            "as these are usually on 100."
        )


def _signed(book: Reading, weight: Floats) -> Floats:
    columns = book.columns
    by_sign = "only the quantity's sign says what is sold"
    if "direction" not in columns:
        suspect = book.layout.suspect(["direction"])
        if suspect and _agrees(book.layout.cells_of(suspect[0]), weight):
            book.diagnostics.warning(f"The column {suspect[0]} is not used: {by_sign}.")
        else:
            book.layout.refuse_default(["direction"], by_sign)
        return weight
    cells = columns.text("direction")
    heading = columns.heading("direction")
    signs = {cell: direction(cell) for cell in set(cells)}
    sign = np.array([signs[cell] for cell in cells])
    if not sign.any() and _agrees(cells, weight):
        book.diagnostics.note(f"The column {heading} agrees with the quantity's sign.")
        return weight
    advice = f" If that is a code, add {code_as(heading, 'WORD')}."
    columns.reject(
        sign == 0,
        lambda r: (
            f"{heading} is {cells[r]!r}, but must be buy or sell.{advice if cells[r] else ''}"
        ),
    )
    columns.reject(
        (sign > 0) & (weight < 0), f"{heading} says bought, but the quantity is below 0."
    )
    return np.asarray(sign * np.abs(weight))


def _agrees(codes: Sequence[str], weight: Floats) -> bool:
    """Whether a column of codes can only be repeating the quantities' signs. A code of 1 or −1 must
    be that sign. Any others count only if some quantities are below 0, and no code has both."""
    signs = np.sign(np.nan_to_num(weight)).tolist()
    pairs = {(code, sign) for code, sign in zip(codes, signs, strict=True) if sign and code}
    if all(rough_number(code) in (1, -1) for code, _ in pairs):
        return all(rough_number(code) == sign for code, sign in pairs)
    is_clear = len(dict(pairs)) == len(pairs) and all(direction(c) in (0, s) for c, s in pairs)
    return is_clear and -1 in dict(pairs).values()
