"""CSV and its relatives, in whatever encoding and with whatever delimiter."""

import codecs
import csv
import io
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, BinaryIO

from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.tables.table import Table, best_header, table_from_rows

_DELIMITERS = ",;\t|"
_MARKS = (  # UTF-32's marks begin with UTF-16's, so they come first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Names and numbers are ASCII in every code page, so a wrong guess cannot change a price.
_GUESSES = ("cp1252", "latin-1")


def read(data: bytes, source: str, known: Collection[str], encoding: str | None) -> Table:
    text, used = _decode(data, source, encoding)
    if not text.strip():
        raise InputError(f"{source} is empty.")
    try:
        start = text[: 1 << 16]
        scores = {each: best_header(_records(start, each, False), known) for each in _DELIMITERS}
        delimiter = max(scores, key=scores.__getitem__)
        table = table_from_rows(
            source, _records(text, delimiter, True), -scores[delimiter][1], delimiter
        )
    except csv.Error as error:
        raise InputError(f"{source} is not valid CSV: {error}. Look for a stray quote.") from None
    if used in _GUESSES and not encoding:
        note = f"{source} is read as {used}. If its text is garbled, give --encoding."
        return replace(table, notes=[note])
    return table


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
    for each in encodings or ["utf-8", *_GUESSES]:
        try:
            text = data.decode(each).removeprefix("\ufeff").rstrip("\0\x1a")
        except UnicodeDecodeError:
            continue
        except LookupError:
            raise InputError(f"encoding is {each!r}, but must be one such as cp1251.") from None
        if "\0" not in text:
            return text, each
    raise InputError(f"{source} is not {encoding or 'a'} text file, or it is damaged.")


def _records(text: str, delimiter: str, strict: bool) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=strict)
