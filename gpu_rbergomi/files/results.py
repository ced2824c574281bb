"""A priced book: the book's own columns, untouched, and then the result's."""

import csv
import io
from collections.abc import Collection, Mapping, Sequence
from typing import Any, BinaryIO

from numpy.typing import NDArray

from gpu_rbergomi.files.table import Table


def kept_header(header: Sequence[str], added: Collection[str]) -> list[str]:
    """The book's header, with `book_` before each name that a column of the result has too."""
    kept = []
    for title in header:
        if title in added:
            while title in added or title in header:
                title = "book_" + title
        kept.append(title)
    return kept


def write_csv(file: BinaryIO, table: Table, found: Mapping[str, NDArray[Any]]) -> None:
    """UTF-8, with commas and decimal points. Numbers keep every digit, and NaN is left blank."""
    text = io.TextIOWrapper(file, encoding="utf-8", newline="", write_through=True)
    try:
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([*kept_header(table.header, found), *found])
        results = zip(*(column.tolist() for column in found.values()), strict=True)
        writer.writerows(
            [*row, *(value if value == value else "" for value in result)]
            for row, result in zip(table.rows, results, strict=True)
        )
    finally:
        text.detach()
