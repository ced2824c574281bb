"""Writes results, in the format that the output's extension names."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.tables import delimited
from gpu_rbergomi.tables.table import Table, distinct_names

_WRITTEN = {
    **dict.fromkeys([".csv", ".txt", ""], "csv"),
    ".tsv": "tsv",
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    ".xlsx": "xlsx",
    **dict.fromkeys([".jsonl", ".ndjson"], "jsonl"),
}
NO_TABLE = Table("", (), (), ())


def output_format(path: Path, rows: int = 0) -> str:
    """Asked before a run, so that it cannot fail after one."""
    format_ = _WRITTEN.get(path.suffix.lower())
    if format_ is None:
        raise InputError(
            f"The output is {path}, but must end in .csv, .tsv, .parquet, .xlsx or .jsonl."
        )
    if format_ == "xlsx":
        from gpu_rbergomi.tables import xlsx

        if rows > xlsx.MOST_ROWS:
            raise InputError(f"{rows:,} rows do not fit in a sheet. Write CSV or Parquet.")
    return format_


def kept_header(header: Sequence[str], added: Collection[str]) -> list[str]:
    """The book's header, with `book_` before each name that a column of the result has too."""
    kept = []
    for title in header:
        if title in added:
            while title in added or title in header:
                title = "book_" + title
        kept.append(title)
    return kept


def write_results(
    file: BinaryIO,
    format_: str,
    results: Mapping[str, NDArray[Any]],
    table: Table = NO_TABLE,
    verbatim: bool = False,
) -> int:
    """The table's own columns, and then those found. NaN is written as nothing.

    Returns how many cells were kept from being formulas, which `verbatim` turns off.
    """
    header = [*kept_header(table.header, results), *results]
    if format_ == "parquet":
        from gpu_rbergomi.tables import parquet

        parquet.write(file, header, table, results)
        return 0
    of_table = table.columns
    added = list(map(_values, results.values()))
    guarded = 0
    if format_ == "xlsx":
        from gpu_rbergomi.tables import xlsx

        xlsx.write(file, header, [*of_table, *added], from_text=bool(table.delimiter))
    elif format_ == "jsonl":
        _write_json_lines(file, header, [*of_table, *added])
    else:
        titles: Sequence[str] = header
        if not verbatim:
            (titles, *of_table), guarded = delimited.without_formulas([header, *of_table])
        delimited.write(file, titles, [*of_table, *added], "\t" if format_ == "tsv" else ",")
    return guarded


def _values(column: NDArray[Any]) -> list[Any]:
    values: list[Any] = column.tolist()
    if column.dtype.kind == "f":
        for place in np.flatnonzero(np.isnan(column)).tolist():
            values[place] = None
    return values


def _write_json_lines(file: BinaryIO, header: list[str], columns: Sequence[Sequence[Any]]) -> None:
    keys = distinct_names(header)
    encode = json.JSONEncoder(ensure_ascii=False, default=str).encode
    for row in zip(*columns, strict=True):
        # JSON has no infinity.
        values = (str(v) if isinstance(v, float) and math.isinf(v) else v for v in row)
        file.write(encode(dict(zip(keys, values, strict=True))).encode() + b"\n")
