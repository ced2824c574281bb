"""How much of each row a book holds."""

from collections.abc import Sequence

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.common.wording import code_as, column_as
from gpu_rbergomi.files.books.contracts import complete
from gpu_rbergomi.files.books.exotics import Named
from gpu_rbergomi.files.books.inputs import Inputs
from gpu_rbergomi.files.terms.vocabulary import direction
from gpu_rbergomi.products.exotics import Payoff, Share


def read_weights(inputs: Inputs, named: Sequence[Named]) -> Floats:
    """What each row's price is multiplied by."""
    columns, named = inputs.columns, named or [None] * len(inputs.columns)
    notional = _notionals(inputs, np.array([_is_per_unit(each) for each in named]))
    weight, has_notional = np.nan_to_num(notional, nan=1), ~np.isnan(notional)
    if "quantity" in columns:
        quantity = columns.numbers("quantity")
        if (is_twice := (np.abs(quantity) == np.abs(notional)) & (np.abs(quantity) > 1)).any():
            inputs.remarks.warning(
                f"In {inputs.rows_named(is_twice)}, the quantity and the notional are one number, "
                "and are multiplied. If it counts only once, leave the quantity blank."
            )
        columns.reject(
            (quantity < 0) & (notional < 0), "its quantity and its notional are both below 0."
        )
        quantity[has_notional & np.isnan(quantity)] = 1
        weight *= complete(columns, quantity, "quantity")
    elif not has_notional.all():
        inputs.default(["quantity"], "each row counts once", "", is_usual=False)
    if "multiplier" in columns:
        multiplier = columns.numbers("multiplier")
        needs_none = has_notional | [each is Share for each in named]
        weight *= complete(
            columns, np.where(needs_none & np.isnan(multiplier), 1, multiplier), "multiplier"
        )
    else:
        _warn_of_the_multiplier(inputs)
    return _signed(inputs, weight)


def _is_per_unit(named: Named) -> bool:
    """Whether its price is a share of a notional of 1."""
    return named.scale == 1 if isinstance(named, Payoff) else bool(named and not named.has_currency)


def _notionals(inputs: Inputs, is_per_unit: Flags) -> Floats:
    """NaN where there is none. On any other row it could be in currency or in shares."""
    columns = inputs.columns
    notional = columns.numbers("notional")
    if (is_unclear := ~is_per_unit & ~np.isnan(notional)).any():
        heading, has_quantity = columns.heading("notional"), ~np.isnan(columns.numbers("quantity"))
        columns.reject(
            is_unclear & ~has_quantity,
            f"its price is for one share, so it needs a quantity. If {heading} counts shares, add "
            f"{column_as('quantity', heading)}. If it is money, divide it by the initial level.",
        )
        inputs.remarks.warning(
            f"The column {heading} is not used in {inputs.rows_named(is_unclear)}, where the price "
            "is for one share, and the quantity counts."
        )
    return np.where(is_per_unit, notional, np.nan)


def _warn_of_the_multiplier(inputs: Inputs) -> None:
    symbols = inputs.symbols
    if found := inputs.layout.suspect(["multiplier"]):
        inputs.remarks.warning(
            f"The column {found[0]} is not used. If it is the size of a contract, add "
            f"{column_as('multiplier', found[0])}."
        )
    elif ((symbols.kind != "") & ~symbols.is_deribit).any():
        inputs.remarks.warning(
            "There is no multiplier column, so each contract is on 1 unit. Listed contracts such "
            "as these are usually on 100."
        )


def _signed(inputs: Inputs, weight: Floats) -> Floats:
    columns = inputs.columns
    if "direction" not in columns:
        inputs.layout.refuse_default(["direction"], "only the quantity's sign says what is sold")
        return weight
    cells, heading = columns.text("direction"), columns.heading("direction")
    signs = {cell: direction(cell) for cell in set(cells)}
    sign = np.array([signs[cell] for cell in cells])
    advice = f" If that is a code, add {code_as(heading, 'WORD')}."
    columns.reject(
        sign == 0,
        lambda r: f"{heading} is {cells[r]!r}, but must be buy or sell.{advice * bool(cells[r])}",
    )
    columns.reject(
        (sign > 0) & (weight < 0), f"{heading} says bought, but the quantity is below 0."
    )
    return np.asarray(sign * np.abs(weight))
