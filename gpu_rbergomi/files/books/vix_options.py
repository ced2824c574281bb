"""Reads a book of options on the VIX."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_rbergomi.common.arrays import Flags, first_known
from gpu_rbergomi.files.books import contracts, vanillas
from gpu_rbergomi.files.books.inputs import TIME_ROLES, Inputs
from gpu_rbergomi.files.books.markets import levels
from gpu_rbergomi.files.books.reader import open_book
from gpu_rbergomi.files.tables.formats import Source
from gpu_rbergomi.files.terms.symbols import VIX_ROOTS
from gpu_rbergomi.products.vix import points_in_one

if TYPE_CHECKING:
    pass

_ROLES = *TIME_ROLES, "kind", "strike", "discount", "rate"
READING = "rate", "date", "time_unit", "columns", "sheet", "decimal", "date_order", "encoding"
"""The keywords of `price_book` that a book of these takes."""


@dataclass(frozen=True)
class VixBook:
    inputs: Inputs
    is_good: Flags
    terms: Mapping[str, Any]
    """Of the good rows, as `price_vix` takes them."""
    unit: float
    """100 if the strikes are in points, and else 1."""


def read_vix_book(source: Source, **reading: Any) -> VixBook:
    inputs = open_book(source, lambda layout: _ROLES, **reading)
    inputs = replace(inputs, given=replace(inputs.given, on_vix=True))
    for roles in TIME_ROLES[:3], ("strike",):
        inputs.require(roles, "", *roles)
    vanillas.reject_others(inputs)
    columns, names = inputs.columns, inputs.underlyings()
    columns.reject(
        ~np.isin(names, ["", *VIX_ROOTS]),
        lambda row: f"the option is on {names[row]}, not on the VIX.",
    )
    maturity = contracts.maturities(inputs)
    columns.reject(maturity == 0, "it expires today, so its value is that of today's settlement.")
    strike = contracts.complete(
        columns, first_known(columns.numbers("strike"), inputs.symbols.strike), "strike"
    )
    unit = points_in_one(strike)
    columns.reject((strike < 2) & (unit > 1), "its strike is a decimal, but most are in points.")
    strike = columns.checked("the strike as a decimal", strike / unit, "vix_strike")
    kind = contracts.kinds(inputs, np.zeros(len(columns)), is_usual=False)
    _, discount, _ = levels(inputs, maturity, is_usual=False)
    inputs.finish()
    inputs.remarks.note(
        f"The strikes are {'in points' if unit > 1 else 'decimals'}, and so are the prices."
    )
    is_good = ~np.isin(np.arange(len(columns)), list(columns.faults))
    terms = {"maturity": maturity, "strike": strike, "kind": kind, "discount": discount}
    return VixBook(inputs, is_good, {name: each[is_good] for name, each in terms.items()}, unit)
