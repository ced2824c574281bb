"""Each row's model: from its own columns, and else from the model that is given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpu_rbergomi.baskets.basket import Basket
from gpu_rbergomi.common.arrays import Floats, Integers, distinct_rows
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import column_as, either, listed
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.models.rough_bergomi import PARAMETERS
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Leveraged, Model, checked_model
from gpu_rbergomi.models.volterra import plain as plain_model
from gpu_rbergomi.tables.columns import Columns
from gpu_rbergomi.tables.table import plain

Parameters = Mapping[str, Any]
"""Some of a `RoughBergomi`'s arguments, or all of a `VolterraModel`'s; and any leverage."""


def parameters_of(model: Model | Basket | None) -> Parameters | Basket:
    if isinstance(model, Basket):
        return model
    if not model:
        return {}
    model = checked_model(model)
    parameters = dict(vars(plain_model(model)))
    return parameters | {"leverage": model.leverage} if isinstance(model, Leveraged) else parameters


def distinct_models(rows: Floats, defaults: Parameters) -> tuple[ModelTable, Integers]:
    """From what `read_parameters` gives, with each row's place among the models."""
    firsts, places = distinct_rows(rows)
    rows = rows[firsts]
    rows[rows[:, -1] == 0, -1] = np.nan
    return ModelTable.of_columns(rows, defaults), places


def require_parameters(book: Reading, defaults: Parameters) -> None:
    layout = book.layout
    meanings = book.columns.fields.keys()
    missing = [name for name in PARAMETERS if name not in meanings and name not in defaults]
    if missing and "kernel" not in defaults:
        flags = " ".join(f"--{name} {name[0].upper()}" for name in missing)
        ways = either(shell=f"--model FILE, or {flags}", python="a model")
        raise InputError(
            f"The model has no {', '.join(missing)}. Give {ways}, or columns with those names in "
            f"{layout.table.source}."
        )


def read_parameters(book: Reading, defaults: Parameters) -> Floats:
    """A column for each parameter. An xi of 0 stands for the default model's curve."""
    columns = book.columns
    by_parameter = []
    is_used = False
    for name in PARAMETERS:
        values = columns.numbers(name)
        default = defaults.get(name)
        if default is None and "kernel" in defaults:
            why = f"it has its own {name}, which is rough Bergomi's, but the model is another."
            columns.reject(~np.isnan(values), why)
        elif default is None:
            model = either(shell=f"--{name} or --model", python="model")
            columns.reject(
                np.isnan(values), f"{name} is blank, and there is no {model} to give it."
            )
        elif not np.isnan(values).all():
            book.diagnostics.note(f"Rows with their own {name} use that, and not the model's.")
        is_used |= default is not None and bool(np.isnan(values).any())
        by_parameter.append(
            np.nan_to_num(values, nan=default if isinstance(default, float) else 0.0)
        )
    headings = [columns.heading(name) for name in defaults if name in columns]
    if headings and not is_used:
        book.diagnostics.note(
            "The model that was given changes no price, as every row has its own parameters. To "
            f"use it, remove the column{'s' if len(headings) > 1 else ''} {listed(headings)}."
        )
    if "rho" in columns and "rho" in defaults and not book.origins["rho"][0].is_users_choice:
        _refuse_the_greek_rho(columns)
    return np.column_stack(by_parameter)


def _refuse_the_greek_rho(columns: Columns) -> None:
    names = set(map(plain, columns.table.header))
    if names & {"gamma", "vega", "theta"} and not names & {"hurst", "eta", "drho"}:
        heading = columns.heading("rho")
        raise InputError(
            f"{columns.table.source} has Greeks, so its column {heading} may be the Greek and not "
            f"the model's correlation. Say which: {column_as('ignore', heading)} or "
            f"{column_as('rho', heading)}."
        )
