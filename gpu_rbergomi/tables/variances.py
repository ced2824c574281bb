"""Reads a variance for each day, from an array, a Series or a dated table."""

import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import as_floats
from gpu_rbergomi.tables.columns import no_column, places_of
from gpu_rbergomi.tables.daily import DailyTable, dated_values
from gpu_rbergomi.tables.dates import is_date, read_dates
from gpu_rbergomi.tables.samples import mostly

_EPOCH = 719_163  # the day number of 1970-01-01, from which NumPy counts


class Variances(NamedTuple):
    values: Floats
    """As they were given, with NaN for a day that has none."""
    dates: NDArray[np.datetime64] | None = None
    warning: str = ""
    are_ranges: bool = False
    """Whether they were made from each day's high and low."""


def read_variances(given: Any, column: str | None, date_order: str | None) -> Variances:
    is_a_frame = hasattr(given, "columns")
    if isinstance(given, str | os.PathLike) or (is_a_frame and given.shape[1] > 1):
        return _from_table(given, column, date_order)
    if column is not None and not (is_a_frame and column in given.columns):
        raise InputError(f"column is {column!r}, but variances is no table that has it.")
    is_pandas = hasattr(given, "iloc")
    plain = given.where(given.notna(), np.nan) if is_pandas else given
    values = as_floats("variances", np.ma.filled(plain, np.nan) if np.ma.isMA(plain) else plain)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.ndim != 1:
        raise InputError(f"variances has the shape {values.shape}, but must be one series.")
    return Variances(values, _dates_of(given.index, date_order) if is_pandas else None)


def _dates_of(index: Any, date_order: str | None) -> NDArray[np.datetime64] | None:
    if "date" in index.inferred_type or str(index.dtype) in ("period[D]", "period[B]"):
        return np.array([str(label)[:10] for label in index], "datetime64[D]")
    labels = list(map(str, index))
    is_written = index.inferred_type == "string" or all(len(label) == 8 for label in labels)
    if not is_written or not mostly(is_date, labels[:200]):
        return None
    days, faults = read_dates(labels, date_order)
    for place, fault in faults.items():
        raise InputError(f"The date of variances[{place}] {fault}")
    return (days - _EPOCH).astype("datetime64[D]")


def _from_table(source: Any, column: str | None, date_order: str | None) -> Variances:
    """A table of prices gives Parkinson's variances, from the range of each day."""
    daily = DailyTable.read(source, date_order=date_order)
    high, low = daily.named("high"), daily.named("low")
    are_ranges = column is None and len(high) == len(low) == 1
    places = places_of(daily.table, column) if column else high if are_ranges else daily.numeric
    if len(places) != 1:
        advice = " Name the one that has them with column=."
        raise no_column(daily.table, "one column of variances", advice)
    columns = daily.columns({"value": places[0], **({"low": low[0]} if are_ranges else {})})
    _, values, warning = dated_values(columns, "value")
    if are_ranges:
        lows = columns.unchecked("low")
        ratios = np.divide(values, lows, out=np.ones(len(lows)), where=(values > lows) & (lows > 0))
        values = np.where(ratios > 1, np.log(ratios) ** 2 / np.log(16), np.nan)
    days = columns.days("date")
    rows = np.flatnonzero(~np.isnan(days))
    return Variances(
        values[rows], (days[rows] - _EPOCH).astype("datetime64[D]"), warning, are_ranges
    )
