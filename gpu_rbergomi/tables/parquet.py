"""Parquet files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.tables.table import Table, check_size, distinct_names, text


def read(data: bytes, source: str) -> Table:
    """Rows are numbered from 1."""
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        meta = file.metadata
        unpacked = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        check_size(source, meta.num_rows, meta.num_columns, unpacked)
        arrow = file.read()
        columns = [_values(column) for column in arrow.columns]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source} is not a Parquet file that can be read: {error}") from error
    return Table(source, arrow.column_names, columns, range(1, len(arrow) + 1), arrow=arrow)


def names(path: Path) -> list[str]:
    try:
        return list(pq.read_schema(path).names)
    except (pa.ArrowException, OSError):
        return []


def write(
    file: BinaryIO, header: Sequence[str], table: Table, results: Mapping[str, NDArray[Any]]
) -> None:
    of_table = map(_array, table.columns) if table.arrow is None else table.arrow.columns
    arrays = [*of_table, *(pa.array(column, from_pandas=True) for column in results.values())]
    pq.write_table(pa.table(arrays, names=distinct_names(header)), file)


def _values(column: Any) -> list[Any]:
    if pa.types.is_floating(column.type):  # pandas saves a missing number as NaN
        return [value if value == value else None for value in column.to_pylist()]
    return list(column.to_pylist())


def _array(column: Sequence[Any]) -> Any:
    try:
        return pa.array(column)
    except (pa.ArrowException, OverflowError):  # a sheet's column can mix types
        return pa.array([None if cell is None else text(cell) for cell in column], pa.string())
