"""How many options each row of a book holds, for its totals."""

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.wording import column_as
from gpu_rbergomi.files.books import contracts
from gpu_rbergomi.files.books.inputs import Inputs
from gpu_rbergomi.files.terms.vocabulary import DIRECTIONS


def read_weights(inputs: Inputs) -> Floats:
    columns, weight = inputs.columns, np.ones(len(inputs.columns))
    if "quantity" not in columns:
        inputs.default(["quantity"], "each row counts once", "", is_usual=False)
    for role in "quantity", "multiplier":
        if role in columns:
            weight = weight * contracts.complete(columns, columns.numbers(role), role)
    if "direction" in columns:
        cells, heading = columns.text("direction"), columns.heading("direction")
        sign = np.array([DIRECTIONS.get(cell.casefold(), np.nan) for cell in cells])
        columns.reject(
            np.isnan(sign), lambda r: f"{heading} is {cells[r]!r}, but must be buy or sell."
        )
        columns.reject(
            (sign > 0) & (weight < 0), f"{heading} says bought, but the quantity is below 0."
        )
        weight = sign * np.abs(weight)
    else:
        inputs.layout.refuse_default(["direction"], "only the quantity's sign says what is sold")
    if "multiplier" not in columns and (found := inputs.layout.suspect(["multiplier"])):
        inputs.remarks.doubt(
            f"The column {found[0]} is not used. If it is the size of a contract, add "
            f"{column_as('multiplier', found[0])}."
        )
    return weight
