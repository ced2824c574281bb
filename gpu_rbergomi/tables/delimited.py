"""CSV and its relatives, in whatever encoding and with whatever delimiter."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import keyword
from gpu_rbergomi.tables.numbers import rough_number
from gpu_rbergomi.tables.table import Table, best_header, table_from_rows

_DELIMITERS = ",;\t|"
_MARKS = (  # UTF-32's marks begin with UTF-16's, so they come first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Names and numbers are ASCII in every code page, so a wrong guess cannot change a price.
_GUESSES = ("cp1252", "latin-1")

# After a NUL, the start of a cell that a spreadsheet may run, unless it is a plain number.
_FORMULA = re.compile(r"\0\s*(?:[=@+]|-(?![\d.]+(?:\0|$)))[^\0]")


def decoded(data: bytes, source: str, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding was a guess."""
    text, used = _decode(data, source, encoding)
    if not text.strip():
        raise InputError(f"{source} is empty.")
    note = f"{source} is read as {used}. If its text is garbled, give {keyword('encoding')}."
    return text, [note] if used in _GUESSES and not encoding else []


def read(text: str, source: str, is_known: Callable[[str], bool]) -> Table:
    try:
        start = text[: 1 << 16]
        headers = {d: best_header(_records(start, d, False), is_known) for d in _DELIMITERS}

        def merit(delimiter: str) -> tuple[bool, int, bool, int]:
            """Names and numbers often hold commas, and seldom the other delimiters."""
            header = headers[delimiter]
            return (
                header.width > 1,
                header.known,
                delimiter != "," and header.width > 1,
                -header.row,
            )

        best = max(headers, key=merit)
        return table_from_rows(source, _records(text, best, True), headers[best].row, best)
    except csv.Error as error:
        raise InputError(f"{source} is not valid CSV: {error}. Look for a stray quote.") from None


def without_formulas(columns: Sequence[Sequence[Any]]) -> tuple[list[Sequence[Any]], int]:
    """With an apostrophe before each text that a spreadsheet would run; and how many those are."""
    guarded = list(columns)
    count = 0
    for place, column in enumerate(columns):
        is_text = set(map(type, column)) <= {str}
        texts = column if is_text else [cell for cell in column if isinstance(cell, str)]
        if _FORMULA.search("\0" + "\0".join(texts)):
            starts = (text for text in set(texts) if _FORMULA.match("\0" + text))
            risky = {text for text in starts if rough_number(text.strip()) is None}
            count += sum(text in risky for text in texts)
            guarded[place] = [f"'{c}" if isinstance(c, str) and c in risky else c for c in column]
    return guarded, count


def write(
    file: BinaryIO, header: Sequence[str], columns: Sequence[Sequence[Any]], delimiter: str
) -> None:
    """UTF-8, with decimal points. Numbers keep every digit."""
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    try:
        writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(zip(*columns, strict=True))
    finally:
        text.detach()


def _decode(data: bytes, source: str, encoding: str | None) -> tuple[str, str]:
    encodings = [encoding] if encoding else [e for mark, e in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:4]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for candidate in encodings or ["utf-8", *_GUESSES]:
        try:
            text = data.decode(candidate).removeprefix("\ufeff").rstrip("\0\x1a")
        except UnicodeDecodeError:
            continue
        except LookupError:
            raise InputError(
                f"encoding is {candidate!r}, but must be one such as cp1251."
            ) from None
        if "\0" not in text:
            return text, candidate
    raise InputError(f"{source} is not {encoding or 'a'} text file, or it is damaged.")


def _records(text: str, delimiter: str, strict: bool) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=strict)
