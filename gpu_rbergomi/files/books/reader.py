"""From a book's file to contracts and their models."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Flags, Floats, Integers
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.books import contracts, exotics, markets, rows, vanillas
from gpu_rbergomi.files.books.inputs import (
    POSITION_ROLES,
    PRICE_ROLES,
    Inputs,
    chosen_columns,
)
from gpu_rbergomi.files.tables.columns import Columns, Conventions
from gpu_rbergomi.files.tables.dates import given_date
from gpu_rbergomi.files.tables.formats import Source, read_table
from gpu_rbergomi.files.tables.table import Table, plain
from gpu_rbergomi.files.terms.layout import ColumnChoices, Layout, search_for
from gpu_rbergomi.files.terms.remarks import Remarks
from gpu_rbergomi.files.terms.symbols import Symbols, read_symbols, stems, ticker
from gpu_rbergomi.files.terms.vocabulary import DIRECTIONS
from gpu_rbergomi.models.rough_bergomi import PARAMETERS, RoughBergomi
from gpu_rbergomi.models.volterra import Model, VolterraModel, checked_model
from gpu_rbergomi.pricing.exotic.deals import Holding
from gpu_rbergomi.products.european import Contracts, are_calls
from gpu_rbergomi.rules import keywords_of
from gpu_rbergomi.wording import column_as, either, listed

Parameters = Mapping[str, Any]
"""Some of the arguments of a `RoughBergomi`, or all those of a `VolterraModel`."""


@dataclass(frozen=True)
class Book:
    """The i-th live row is contract i, under `models[row_model[i]]`. The others have expired,
    are exotics, or are at fault."""

    table: Table
    contracts: Contracts
    models: list[Model]
    row_model: Integers
    strike_delta: Floats
    """NaN where a row has a strike. Elsewhere its contract's strike has yet to be found."""
    kind: NDArray[np.str_]
    is_live: Flags
    expired: Contracts
    is_expired: Flags
    exotics: Mapping[int, Holding]
    """By row."""
    faults: Mapping[int, str]
    spot: Floats
    """Of every row. NaN where it has none."""
    weight: Floats
    """Of every row: how many options it holds. It is 1 unless positions were read."""
    other_columns: Sequence[int]
    """The places of those that were not read."""
    remarks: Remarks

    @property
    def has_deltas(self) -> bool:
        return not np.isnan(self.strike_delta).all()


def parameters_of(model: Model | None) -> Parameters:
    return dict(vars(checked_model(model))) if model else {}


def read_book(
    source: Source,
    defaults: Parameters,
    positions: bool = False,
    *,
    market: "markets.MarketSource | None" = None,
    spot: float | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    date: datetime.date | str | None = None,
    time_unit: str | None = None,
    columns: ColumnChoices | None = None,
    sheet: str | Sequence[str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
) -> Book:
    """`defaults` are the model's parameters for the rows that give none of their own, and
    `positions` asks for the quantities. `price_book` documents the rest."""
    given = locals()
    reading = {name: given[name] for name in keywords_of(read_book)}

    def roles_of(layout: Layout) -> tuple[str, ...]:
        has_exotics = bool(exotics.named_products(layout))
        return PRICE_ROLES + POSITION_ROLES * positions + exotics.ROLES * has_exotics

    inputs = open_book(source, roles_of, **reading)
    return _book(inputs, exotics.named_products(inputs.layout), defaults, positions)


def open_book(
    source: Source,
    roles_of: Callable[[Layout], tuple[str, ...]],
    market: "markets.MarketSource | None" = None,
    date: datetime.date | str | None = None,
    time_unit: str | None = None,
    columns: ColumnChoices | None = None,
    sheet: str | Sequence[str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    **flat: float | None,
) -> Inputs:
    """`roles_of` says which roles are to be read. `flat` are the spot, rate and dividend."""
    conventions, remarks = Conventions.build(decimal, date_order), Remarks()
    today = given_date(date, date_order, "valuation date")
    table = read_table(source, search_for(columns, encoding, sheet))
    table.require_rows()
    for line in *table.notes, *table.doubts:
        remarks.doubt(line)
    given = markets.given_beside(market, today, time_unit, remarks, **flat)
    layout = Layout.of(table, columns, PRICE_ROLES + POSITION_ROLES + exotics.ROLES)
    matches = chosen_columns(layout, roles_of(layout), given, remarks)
    cells = Columns(table, {role: match.field for role, match in matches.items()}, conventions)
    return Inputs(layout, matches, cells, given, remarks)


def _book(
    inputs: Inputs, named: Sequence[exotics.Named], defaults: Parameters, positions: bool
) -> Book:
    columns = inputs.columns
    symbols = read_symbols(columns.text("symbol"))
    if not named or not all(named):
        rows.require_european_terms(inputs, symbols)
    _require_parameters(inputs, defaults)
    vanillas.reject_others(inputs, symbols, named)
    found, exotic_rows = rows.read_terms(inputs, symbols, named)
    maturity, strike, log_strike, delta, forward, discount, spot, kind = found
    parameters = _parameters(inputs, defaults)
    weight = _weights(inputs) if positions else np.ones(len(columns))
    _doubt_several_underlyings(inputs, symbols)
    used = inputs.finish()

    good = np.ones(len(columns), bool)
    good[list(columns.faults)] = False
    live, expired = good & (maturity > 0), good & (maturity == 0)
    is_call = are_calls(kind, log_strike)
    terms: tuple[NDArray[Any], ...] = maturity, strike, log_strike, is_call, forward, discount
    distinct, row_model = _distinct_rows(parameters[live])

    def model_of(hurst: float, eta: float, rho: float, xi: float) -> Model:
        if "kernel" in defaults:
            return VolterraModel(**{**defaults, "rho": rho, "xi": xi or defaults["xi"]})
        return RoughBergomi(hurst, eta, rho, xi or defaults["xi"])

    read = used - {m.place for role, m in inputs.matches.items() if role == "symbol"}
    return Book(
        table=columns.table,
        contracts=Contracts(*(array[live] for array in terms)),
        models=[model_of(*each) for each in distinct],
        row_model=row_model,
        strike_delta=delta[live],
        kind=kind[live],
        is_live=live,
        expired=Contracts(*(array[expired] for array in terms)),
        is_expired=expired,
        exotics={
            row: Holding(product, model_of(*parameters[row]), market)
            for row, (product, market) in exotic_rows.items()
            if good[row]
        },
        faults=columns.faults,
        spot=spot,
        weight=weight,
        other_columns=[place for place in range(len(columns.table.header)) if place not in read],
        remarks=inputs.remarks,
    )


def _distinct_rows(rows: Floats) -> tuple[list[list[float]], Integers]:
    """What `np.unique(axis=0)` gives, many times sooner."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.append(True, np.diff(rows[order], axis=0).any(axis=1))[: len(rows)]
    places = np.empty_like(order)
    places[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]].tolist(), places


def _require_parameters(inputs: Inputs, defaults: Parameters) -> None:
    layout, roles = inputs.layout, inputs.columns.fields.keys()
    missing = [name for name in PARAMETERS if name not in roles and name not in defaults]
    if missing and "kernel" not in defaults:
        flags = " ".join(f"--{name} {name[0].upper()}" for name in missing)
        ways = either(shell=f"--model FILE, or {flags}", python="a model")
        raise InputError(
            f"The model has no {', '.join(missing)}. Give {ways}, or columns with those names in "
            f"{layout.table.source}."
        )


def _parameters(inputs: Inputs, defaults: Parameters) -> Floats:
    """A column for each parameter. An xi of 0 stands for the default model's curve."""
    columns, found = inputs.columns, []
    for name in PARAMETERS:
        values, default = columns.numbers(name), defaults.get(name)
        if default is None and "kernel" in defaults:
            why = f"it has its own {name}, which is rough Bergomi's, but the model is another."
            columns.reject(~np.isnan(values), why)
        elif default is None:
            model = either(shell=f"--{name} or --model", python="model")
            columns.reject(
                np.isnan(values), f"{name} is blank, and there is no {model} to give it."
            )
        elif not np.isnan(values).all():
            inputs.remarks.note(f"Rows with their own {name} use that, and not the model's.")
        found.append(np.nan_to_num(values, nan=default if isinstance(default, float) else 0.0))
    if "rho" in columns and "rho" in defaults and not inputs.matches["rho"].is_users_choice:
        _refuse_the_greek_rho(columns)
    return np.column_stack(found)


def _refuse_the_greek_rho(columns: Columns) -> None:
    names = set(map(plain, columns.table.header))
    if names & {"gamma", "vega", "theta"} and not names & {"hurst", "eta", "drho"}:
        heading = columns.heading("rho")
        raise InputError(
            f"{columns.table.source} has Greeks, so its column {heading} may be the Greek and not "
            f"the model's correlation. Say which: {column_as('ignore', heading)} or "
            f"{column_as('rho', heading)}."
        )


def _weights(inputs: Inputs) -> Floats:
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


def _doubt_several_underlyings(inputs: Inputs, symbols: Symbols) -> None:
    if "xi" in inputs.columns:
        return
    match = inputs.layout.best("underlying")
    cells = inputs.layout.table.cells(match.place) if match else symbols.root.tolist()
    if len(several := stems(set(map(ticker, set(cells))) - {""})) > 1:
        inputs.remarks.doubt(
            f"The book is on {listed(several[:8])}, but one model prices all of it."
        )
