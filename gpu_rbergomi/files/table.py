"""A table of text, read from a delimited file however it was saved. It knows no finance."""

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from gpu_rbergomi.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_DELIMITERS = ",;\t|"
_HEADER_SEARCH_ROWS = 50
_MARKS = (  # UTF-32's marks begin with UTF-16's, so they come first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Table:
    """Headers and cells exactly as they were written."""

    source: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    row_numbers: Sequence[int]
    """As a spreadsheet would show them: the file's first row is 1."""
    delimiter: str = ","
    title: str = ""
    """The text above the header."""

    def find(self, name: str) -> int | None:
        """The place of the column with this name, in any case, spacing or punctuation."""
        places = [place for place, title in enumerate(self.header) if plain(title) == plain(name)]
        if len(places) > 1:
            raise InputError(
                f"{self.source}: columns {places[0] + 1} and {places[1] + 1} are both named "
                f"{name}. Rename or remove one."
            )
        return places[0] if places else None

    def cells(self, place: int) -> list[str]:
        """A column, with the padding stripped from each cell."""
        return [row[place].strip() for row in self.rows]


def plain(title: str) -> str:
    """A header as it is compared: `Log-Strike ` and `log_strike` are one name."""
    return re.sub(r"[\s_./()\[\]\-\"'\ufeff\u200b]", "", title).casefold()


def read_table(path: Path, known: Collection[str]) -> Table:
    """Read `path`. The header is the early row that holds the most of the `known` names."""
    text = _decode(path.read_bytes(), path)
    if not text.strip():
        raise InputError(f"{path} is empty.")
    try:
        delimiter, header_row = _find_header(text, {plain(name) for name in known})
        records = enumerate(_records(text, delimiter), start=1)
        *above, header = (row for _, row in islice(records, header_row + 1))
        rows, row_numbers = [], []
        for number, row in records:
            if not "".join(row).strip():
                continue
            if len(row) != len(header):
                row = _fit(row, len(header), f"{path}, row {number}")
            rows.append(row)
            row_numbers.append(number)
    except csv.Error as error:
        raise InputError(f"{path} is not valid CSV: {error}. Look for a stray quote.") from None
    return Table(str(path), header, rows, row_numbers, delimiter, "\n".join(map(",".join, above)))


def table_from_frame(frame: "pd.DataFrame") -> Table:
    """Rows are numbered from 0, by position."""
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows = [[str(cell) for cell in row] for row in cells]
    return Table("the DataFrame", [str(title) for title in frame.columns], rows, range(len(rows)))


def _decode(data: bytes, path: Path) -> str:
    if data.startswith((b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a spreadsheet or another binary file. Save it as CSV.")
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:4]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    # Names and numbers are ASCII in every code page, so the last guess cannot change a price.
    for encoding in encodings or ["utf-8-sig", "cp1252", "latin-1"]:
        try:
            text = data.decode(encoding).rstrip("\0\x1a")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError(f"{path} is not a text file, or it is damaged.")


def _records(text: str, delimiter: str, *, strict: bool = True) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=strict)


def _find_header(text: str, known: set[str]) -> tuple[str, int]:
    """The delimiter and the row, counted from 0. With no known name, the first that has text."""
    start = text[: 1 << 16]
    scores = {
        (delimiter, index): (len(known & set(map(plain, row))), -index, len(row))
        for delimiter in _DELIMITERS
        for index, row in enumerate(
            islice(_records(start, delimiter, strict=False), _HEADER_SEARCH_ROWS)
        )
        if "".join(row).strip()
    }
    return max(scores, key=scores.__getitem__, default=(",", 0))


def _fit(row: list[str], width: int, where: str) -> list[str]:
    if "".join(row[width:]).strip():
        raise InputError(
            f"{where} has {len(row)} cells, but the header has {width}. A cell that holds the "
            "delimiter must be in quotes."
        )
    return row[:width] + [""] * (width - len(row))
