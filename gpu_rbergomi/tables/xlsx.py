"""Excel workbooks."""

import io
import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import openpyxl
from openpyxl.cell import WriteOnlyCell

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.tables.table import (
    Candidate,
    Search,
    Table,
    best_header,
    chosen,
    table_from_rows,
    text,
)

MOST_ROWS = 2**20 - 1  # that a sheet has room for below its header
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
# Text that a number would show again exactly. 007 and 1.50 are not such.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,10})(\.\d{0,9}[1-9])?")


def read(data: bytes, source: str, search: Search) -> Table:
    """A formula gives the value that was saved with it."""

    def candidate(sheet: Any) -> Candidate:
        sheet.reset_dimensions()  # which some programs save wrongly
        row, known, _ = best_header(sheet.iter_rows(values_only=True), search.is_known)
        header = next(islice(sheet.iter_rows(values_only=True), row, None)) if known >= 0 else ()
        return Candidate(
            list(map(text, header)),
            lambda: table_from_rows(source, sheet.iter_rows(values_only=True), row),
        )

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions not read
            workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return chosen(source, {s.title: candidate(s) for s in workbook.worksheets}, search)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in openpyxl in many ways
        raise InputError(f"{source} is not a workbook that can be read: {error}.") from error


def first_row(path: Path) -> list[str]:
    """Empty unless the workbook has just one sheet, as those that are written here do."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        (sheet,) = openpyxl.load_workbook(file, read_only=True).worksheets
        return list(map(text, next(sheet.iter_rows(values_only=True))))
    return []


def write(
    file: BinaryIO, header: Sequence[str], columns: Sequence[Sequence[Any]], from_text: bool
) -> None:
    """If `from_text`, cells that are plain numbers become numbers."""
    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet("prices")
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if value is None or value == "":
            return None
        if (
            from_text
            and isinstance(value, str)
            and len(value) < 16
            and _PLAIN_NUMBER.fullmatch(value)
        ):
            return float(value)
        if _is_native(value):
            return value
        written = WriteOnlyCell(sheet, _CONTROL.sub(lambda m: f"_x{ord(m[0]):04X}_", str(value)))
        written.data_type = "s"  # or text that begins with = would be a formula
        return written

    sheet.append(list(map(cell, header)))
    for row in zip(*columns, strict=True):
        sheet.append(list(map(cell, row)))
    workbook.save(file)


def _is_native(value: object) -> bool:
    """Whether a workbook can hold it as it is."""
    if isinstance(value, datetime | time):
        return value.tzinfo is None
    if isinstance(value, int):
        return abs(value) < 10**15
    return math.isfinite(value) if isinstance(value, float) else isinstance(value, date | timedelta)
