"""What the columns of a book mean: from a table to contracts and their models."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Floats, Integers
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.tables.columns import SIDES, Columns, Conventions
from gpu_rbergomi.files.tables.table import Table, plain
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.rough_bergomi import PARAMETERS, RoughBergomi
from gpu_rbergomi.products.european import KINDS, Contracts, are_calls, log_ratio
from gpu_rbergomi.rules import LEAST_DELTA, choice_complaint

NAMES = {
    "maturity": ["maturity"],
    "expiry": ["expiry", "expiry_date", "expiration", "expiration_date"],
    "strike": ["strike", "strike_price"],
    "log_strike": ["log_strike"],
    "strike_delta": ["strike_delta"],
    "kind": ["kind", "option_type", "call_put", "put_call", "cp_flag"],
    "forward": ["forward"],
    "discount": ["discount", "discount_factor"],
    "spot": ["spot"],
    "rate": ["rate"],
    "dividend": ["dividend", "dividend_yield"],
    **{name: [name] for name in PARAMETERS},
}
HEADERS = [title for titles in NAMES.values() for title in titles]
_NUMERIC = NAMES.keys() - {"expiry", "kind"}
_KINDS = SIDES | {"otm": "otm"}

Parameters = Mapping[str, float | ForwardVariance]


@dataclass(frozen=True)
class Book:
    """The i-th good row is contract i, under `models[row_model[i]]`."""

    contracts: Contracts
    models: list[RoughBergomi]
    row_model: Integers
    strike_delta: Floats
    """NaN where a row has a strike. Elsewhere its contract's strike has yet to be found."""
    kind: NDArray[np.str_]
    is_good: NDArray[np.bool_]
    faults: Mapping[int, str]
    """What is wrong with each of the other rows."""
    notes: list[str]
    """The defaults that were applied."""
    doubts: list[str]
    """What may have been misread."""

    @property
    def has_deltas(self) -> bool:
        return not np.isnan(self.strike_delta).all()


def read_book(
    table: Table, defaults: Parameters, valuation_date: date | None, conventions: Conventions
) -> Book:
    """`defaults` are the model's parameters for the rows that give none of their own."""
    columns = Columns(table, NAMES, _NUMERIC, conventions)
    _require_columns(columns, defaults)
    notes: list[str] = []
    maturity = _maturities(columns, valuation_date, notes)
    forward, discount = _forwards_and_discounts(columns, maturity, notes)
    strike, log_strike, delta = _strikes(columns, forward)
    kind = _kinds(columns, notes)
    parameters = _parameters(columns, defaults, notes)
    columns.raise_ambiguities()
    if len(columns.faults) == len(columns):
        columns.raise_faults()
    good = np.ones(len(columns), bool)
    good[list(columns.faults)] = False
    is_call = are_calls(kind, log_strike)
    terms: tuple[NDArray[Any], ...] = maturity, strike, log_strike, is_call, forward, discount
    contracts = Contracts(*(array[good] for array in terms))
    distinct, row_model = _distinct_rows(parameters[good])
    models = [
        RoughBergomi(hurst, eta, rho, xi or defaults["xi"])
        for hurst, eta, rho, xi in distinct.tolist()
    ]
    return Book(
        contracts,
        models,
        row_model,
        delta[good],
        kind[good],
        good,
        columns.faults,
        notes,
        [*table.notes, *_misspellings(columns)],
    )


def _distinct_rows(rows: Floats) -> tuple[Floats, Integers]:
    """What `np.unique(axis=0)` gives, many times sooner."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.append(True, np.diff(rows[order], axis=0).any(axis=1))
    places = np.empty_like(order)
    places[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], places


def _require_columns(columns: Columns, defaults: Parameters) -> None:
    table = columns.table
    table.require_rows()
    for one, other in ("maturity", "expiry"), ("strike", "log_strike"):
        if one == "strike" and "strike_delta" in columns:
            continue
        if one not in columns and other not in columns:
            by_delta = one == "strike" and table.find("delta") is not None
            advice = " For strikes by delta, name that column strike_delta." * by_delta
            raise table.lacks(f"{one} column with values, and needs that or {other}", advice)
    if missing := [name for name in PARAMETERS if name not in columns and name not in defaults]:
        flags = " ".join(f"--{name} {name[0].upper()}" for name in missing)
        raise InputError(
            f"The model has no {', '.join(missing)}. Give --model FILE, or {flags}, or columns "
            f"with those names in {table.source}."
        )


def _misspellings(columns: Columns) -> list[str]:
    """An optional column under a wrong name would change prices without a word."""
    absent = [name for name in NAMES if name not in columns]
    known = set(map(plain, HEADERS))
    return [
        f"The column {title.strip()!r} is not used. If it is the {close[0]}, name it so."
        for title in columns.table.header
        if plain(title) not in known
        and (close := get_close_matches(plain(title), absent, n=1, cutoff=0.75))
    ]


def _maturities(columns: Columns, valuation_date: date | None, notes: list[str]) -> Floats:
    maturity = columns.numbers("maturity")
    blank = np.isnan(maturity)
    if "maturity" in columns and valuation_date and not blank.all():
        notes.append("--date is not used where a row has a maturity.")
    if "expiry" in columns and ("maturity" not in columns or "" in columns.text("maturity")):
        if valuation_date is None:
            raise InputError(
                f"{columns.table.source} gives expiry dates, so it needs the valuation date: "
                "add --date YYYY-MM-DD."
            )
        days = np.where(blank, columns.days("expiry") - valuation_date.toordinal(), np.nan)
        columns.reject(
            days <= 0,
            lambda row: (
                f"expiry is {columns.text('expiry')[row]}, but must be after the valuation "
                f"date, {valuation_date}."
            ),
        )
        maturity = _either(maturity, columns.checked("maturity", days / 365, "maturity"))
    return _complete(columns, maturity, "maturity", "expiry")


def _forwards_and_discounts(
    columns: Columns, maturity: Floats, notes: list[str]
) -> tuple[Floats, Floats]:
    forward, discount, spot, rate, dividend = map(
        columns.numbers, ("forward", "discount", "spot", "rate", "dividend")
    )
    if "discount" in columns or "rate" in columns:
        discount = _either(discount, np.exp(-rate * maturity))
        rate = _either(rate, -np.log(discount) / maturity)
        discount = _complete(columns, discount, "discount", "rate")
    else:
        discount, rate = np.ones(len(columns)), np.zeros(len(columns))
        if "forward" in columns or "spot" in columns:
            notes.append("There is no discount or rate column, so prices are not discounted.")

    if "forward" not in columns and "spot" not in columns:
        if "strike" in columns or "dividend" in columns:
            notes.append("There is no forward or spot column, so the forward is 1.")
        return np.ones(len(columns)), discount
    if "dividend" in columns:
        needed = np.isnan(forward) & ~np.isnan(spot)
        columns.reject(needed & np.isnan(dividend), "dividend is blank. Write 0 for none.")
    else:
        dividend = np.zeros(len(columns))
    with np.errstate(over="ignore"):
        forward = _either(forward, spot * np.exp((rate - dividend) * maturity))
    forward = columns.checked("forward", forward, "forward")
    return _complete(columns, forward, "forward", "spot"), discount


def _strikes(columns: Columns, forward: Floats) -> tuple[Floats, Floats, Floats]:
    strike, log_strike = columns.numbers("strike"), columns.numbers("log_strike")
    implied = columns.checked("ln(strike / forward)", log_ratio(strike, forward), "log_strike")
    columns.reject(
        np.abs(implied - log_strike) > 1e-4,
        lambda row: (
            f"log_strike is {log_strike[row]:g}, but the strike and forward make it "
            f"{implied[row]:g}. Give only one of strike and log_strike."
        ),
    )
    log_strike = _either(implied, log_strike)
    delta = np.where(np.isnan(log_strike), columns.numbers("strike_delta"), np.nan)
    columns.reject(
        np.abs(delta) < LEAST_DELTA, f"strike_delta must be at least {LEAST_DELTA:g} in size."
    )
    log_strike = _complete(
        columns, _either(log_strike, 0 * delta), "strike", "log_strike", "strike_delta"
    )
    return _either(strike, forward * np.exp(log_strike)), log_strike, delta


def _kinds(columns: Columns, notes: list[str]) -> NDArray[np.str_]:
    table = columns.table
    if "kind" in columns:
        cells = columns.text("kind")
    elif (place := table.find("type")) is not None and any(
        cell.casefold() in _KINDS for cell in table.cells(place)
    ):
        cells = table.cells(place)  # "type" is the kind only if that is what it holds
    else:
        notes.append("There is no kind column, so each row is priced on its out-of-the-money side.")
        cells = ["otm"] * len(columns)
    kinds = np.array([_KINDS.get(cell.casefold(), "") for cell in cells])
    columns.reject(kinds == "", lambda row: choice_complaint("kind", cells[row], KINDS))
    return kinds


def _parameters(columns: Columns, defaults: Parameters, notes: list[str]) -> Floats:
    """A column for each parameter. An xi of 0 stands for the default model's curve."""
    found = []
    for name in PARAMETERS:
        values, default = columns.numbers(name), defaults.get(name)
        if default is None:
            why = f"{name} is blank, and there is no --{name} or --model to take it from."
            columns.reject(np.isnan(values), why)
        elif not np.isnan(values).all():
            notes.append(f"Rows with their own {name} use that, and not the model's.")
        found.append(np.nan_to_num(values, nan=default if isinstance(default, float) else 0.0))
    return np.column_stack(found)


def _either(first: Floats, second: Floats) -> Floats:
    return np.where(np.isnan(first), second, first)


def _complete(columns: Columns, values: Floats, *sources: str) -> Floats:
    present = [source for source in sources if source in columns]
    blank = f"{' and '.join(present)} {'are' if len(present) > 1 else 'is'} blank"
    columns.reject(np.isnan(values), f"{blank}, but the row needs a {sources[0]}.")
    return values
