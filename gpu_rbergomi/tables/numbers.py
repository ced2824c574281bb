"""Numbers as people write them: with either decimal mark, grouped digits, or a percent sign."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.wording import choices

_SPACES = " '\u00a0\u202f\u2009\u2019"
_CURRENCIES = "$€£¥"
_FULL_WIDTH = re.compile("[\uff01-\uff5e]")


class Ambiguity(str):
    """The fault of a cell that can be read in two ways. No reader may pass over it."""


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping}{_SPACES}]\d{{3}})+"
    digits = rf"(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
    return re.compile(rf"([+-]?)[{_CURRENCIES}]?\s*({digits})(?:[eE]([+-]?\d{{1,4}}))?\s*(%?)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def read_number(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark, or None if it is no number then."""
    text = unicodedata.normalize("NFKC", cell) if _FULL_WIDTH.search(cell) else cell
    text = text.replace("\u2212", "-").rstrip(_CURRENCIES + _SPACES)
    if text.endswith("-"):  # as accounting systems write it
        text = "-" + text[:-1]
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus sign
        text = "-" + text[1:-1]
    match = _PATTERNS[mark].fullmatch(text)
    if not match:
        return None
    sign, digits, exponent, percent = match.groups()
    digits = re.sub(rf"[^\d{mark}]", "", digits).replace(",", ".")
    # Shifting the exponent, unlike dividing by 100, gives exactly the number that was meant.
    return float(f"{sign}{digits}e{int(exponent or 0) - 2 * len(percent)}")


def rough_number(cell: str) -> float | None:
    """By whichever mark makes a number of it. That is enough to tell what a column holds."""
    value = read_number(cell, ".")
    return read_number(cell, ",") if value is None else value


def find_decimal_mark(columns: Iterable[Sequence[str]], delimiter: str) -> str | None:
    """The mark that these cells show to be in use; None if they show neither, or both."""
    columns = list(columns)
    if delimiter == "," and not any("," in "".join(column) for column in columns):
        return "."
    shown = set()
    for cell in {cell for column in columns for cell in column}:
        marks = [mark for mark in _PATTERNS if read_number(cell, mark) is not None]
        if len(marks) == 1:
            shown.add(marks[0])
    return shown.pop() if len(shown) == 1 else None


def read_numbers(cells: Sequence[str], mark: str | None) -> tuple[Floats, dict[int, str]]:
    """The cells' values, NaN where blank, and by index what is wrong with those unread."""
    if mark == "." and "_" not in "".join(cells):
        with suppress(ValueError):
            values = np.array(cells, dtype=np.float64)
            if np.isfinite(values).all():
                return values, {}
    readings = {cell: _reading(cell, mark) for cell in set(cells)}
    faults = {i: fault for i, cell in enumerate(cells) if (fault := readings[cell][1])}
    return np.array([readings[cell][0] for cell in cells], dtype=np.float64), faults


def _reading(cell: str, mark: str | None) -> tuple[float, str]:
    if not cell:
        return np.nan, ""
    readings = {read_number(cell, each) for each in ([mark] if mark else _PATTERNS)}
    values = sorted(value for value in readings if value is not None)
    if len(values) == 1 and np.isfinite(values[0]):
        return values[0], ""
    if len(values) > 1:
        return np.nan, Ambiguity(
            f"is {cell!r}, which could be {values[0]:.15g} or {values[1]:.15g}. "
            f"Say which mark is the decimal one: {choices('decimal', 'point', 'comma')}."
        )
    return np.nan, f"is {cell!r}, but must be a finite number."
