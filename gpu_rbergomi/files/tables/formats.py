"""Picks the reader by a file's content, and the writer by its extension."""

import json
import math
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.tables import delimited
from gpu_rbergomi.files.tables.table import MOST_BYTES, Table, check_size, distinct_names

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"

_WRITTEN = {
    **dict.fromkeys([".csv", ".txt", ""], "csv"),
    ".tsv": "tsv",
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    ".xlsx": "xlsx",
    **dict.fromkeys([".jsonl", ".ndjson"], "jsonl"),
}


def read_table(source: Source, known: Collection[str], encoding: str | None = None) -> Table:
    """The header is the early row that holds the most of the `known` names."""
    if hasattr(source, "notna"):
        return _from_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A {type(source).__name__} was given, but a path or a DataFrame is needed."
        )
    path, name = Path(source), os.fspath(source)
    with path.open("rb") as file:
        too_large = os.fstat(file.fileno()).st_size > MOST_BYTES
        data = b"" if too_large else file.read() if path.is_file() else file.read(MOST_BYTES + 1)
    if too_large or len(data) > MOST_BYTES:
        raise InputError(f"{name} has more than {MOST_BYTES:,} bytes, the limit. Split it.")
    # Each of these libraries takes a while to import, so only a file that needs it pays.
    if data.startswith(b"PK\x03\x04"):
        from gpu_rbergomi.files.tables import xlsx

        return xlsx.read(data, name, known)
    if data.startswith(b"PAR1"):
        from gpu_rbergomi.files.tables import parquet

        return parquet.read(data, name)
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x80\x04", b"\x80\x05")):
        raise InputError(
            f"{name} is in a format that is not read. Save it as CSV, xlsx or Parquet."
        )
    return delimited.read(data, name, known, encoding)


def output_format(path: Path, rows: int) -> str:
    """Asked before a run, so that it cannot fail after one."""
    if (format_ := _WRITTEN.get(path.suffix.lower())) is None:
        raise InputError(
            f"The output is {path}, but must end in .csv, .tsv, .parquet, .xlsx or .jsonl."
        )
    if format_ == "xlsx":
        from gpu_rbergomi.files.tables import xlsx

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
    file: BinaryIO, format_: str, table: Table, found: Mapping[str, NDArray[Any]]
) -> None:
    """The table's own columns, untouched, and then those found. NaN is written as nothing."""
    header = [*kept_header(table.header, found), *found]
    if format_ == "parquet":
        from gpu_rbergomi.files.tables import parquet

        return parquet.write(file, header, table, found)
    columns = [*table.columns, *map(_values, found.values())]
    if format_ == "xlsx":
        from gpu_rbergomi.files.tables import xlsx

        return xlsx.write(file, header, columns, from_text=bool(table.delimiter))
    if format_ == "jsonl":
        return _write_json_lines(file, header, columns)
    return delimited.write(file, header, columns, "\t" if format_ == "tsv" else ",")


def _from_frame(frame: Any) -> Table:
    """Rows are numbered from 0, by position."""
    check_size("The DataFrame", *frame.shape)
    cells = frame.astype(object).where(frame.notna(), None)
    columns = [cells.iloc[:, place].tolist() for place in range(frame.shape[1])]
    return Table("The DataFrame", list(map(str, frame.columns)), columns, range(len(frame)))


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
