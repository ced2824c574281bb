"""A table of cells, from any kind of file. It knows no finance."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from gpu_rbergomi.errors import InputError

HEADER_SEARCH_ROWS = 50
MOST_BYTES, MOST_UNPACKED_BYTES, MOST_ROWS, MOST_CELLS = 2**30, 2**31, 5_000_000, 100_000_000


@dataclass(frozen=True)
class Table:
    """Headers and cells as they were: text, or the numbers and dates of a typed format."""

    source: str
    header: Sequence[str]
    columns: Sequence[Sequence[Any]]
    """A cell with nothing in it is None or the empty string."""
    row_numbers: Sequence[int]
    """As a spreadsheet would show them: the file's first row is 1."""
    delimiter: str = ""
    """Of a text file. It is empty for a typed format."""
    title: str = ""
    """The text above the header."""
    notes: Sequence[str] = ()
    """What was assumed in reading it."""
    arrow: Any = None
    """A Parquet file's own table, which keeps its types for a Parquet output."""

    def __len__(self) -> int:
        return len(self.row_numbers)

    def find(self, name: str) -> int | None:
        """The place of the column with this name, in any case, spacing or punctuation."""
        places = [place for place, title in enumerate(self.header) if plain(title) == plain(name)]
        if len(places) > 1:
            raise InputError(
                f"{self.source}: columns {places[0] + 1} and {places[1] + 1} are both named "
                f"{name}. Rename or remove one."
            )
        return places[0] if places else None

    def lacks(self, what: str, advice: str = "") -> InputError:
        """The error for a missing column, which lists those that there are."""
        titles = ", ".join(title.strip() for title in self.header)[:300]
        return InputError(f"{self.source} has no {what}. Its columns are: {titles}.{advice}")

    def require_rows(self) -> None:
        if not len(self):
            raise InputError(f"{self.source} has a header but no rows.")

    def cells(self, place: int) -> list[str]:
        """A column as text, with the padding stripped from each cell."""
        column = self.columns[place]
        return list(map(str.strip, column if self.delimiter else map(text, column)))


def text(cell: object) -> str:
    return "" if cell is None else str(cell)


def plain(title: object) -> str:
    """A header as it is compared: `Log-Strike ` and `log_strike` are one name."""
    return re.sub(r"[\s_./()\[\]\-\"'\ufeff\u200b]", "", text(title)).casefold()


def distinct_names(header: Sequence[str]) -> list[str]:
    """For formats that need them distinct: a repeated name gets its place after a dot."""
    return [name if header.count(name) == 1 else f"{name}.{i}" for i, name in enumerate(header)]


def best_header(rows: Iterable[Sequence[Any]], known: Collection[str]) -> tuple[int, int, int]:
    """Of the early row with the most known names: their count, minus its index, and its width.

    The larger is the better. With no known name it is the first row that holds anything.
    """
    names = set(map(plain, known))
    scores = (
        (len(names & set(map(plain, row))), -index, len(row))
        for index, row in enumerate(islice(rows, HEADER_SEARCH_ROWS))
        if any(map(plain, row))
    )
    return max(scores, default=(-1, 0, 0))


def table_from_rows(
    source: str, rows: Iterable[Sequence[Any]], header_row: int, delimiter: str = ""
) -> Table:
    """Blank rows are passed over. Short ones are filled out."""
    numbered = enumerate(rows, start=1)
    *above, header = (list(map(text, row)) for _, row in islice(numbered, header_row + 1))
    width, most = len(header), min(MOST_ROWS, MOST_CELLS // len(header))
    cells: list[Any] = []  # flat, as a list for each row would keep the garbage collector busy
    numbers: list[int] = []
    for number, row in numbered:
        if not "".join(row if delimiter else map(text, row)).strip():
            continue
        if len(row) != width:
            if "".join(map(text, row[width:])).strip():
                advice = " A cell that holds the delimiter must be in quotes." * bool(delimiter)
                raise InputError(
                    f"{source}, row {number} has {len(row)} cells, but the header has "
                    f"{width}.{advice}"
                )
            row = list(islice(chain(row, [""] * width), width))
        cells += row
        numbers.append(number)
        if len(numbers) > most:
            check_size(source, len(numbers), width)
    columns = [cells[place::width] for place in range(width)]
    return Table(source, header, columns, numbers, delimiter, "\n".join(map(",".join, above)))


def check_size(source: str, rows: int, width: int, unpacked_bytes: int = 0) -> None:
    for what, size, most in (
        ("rows", rows, MOST_ROWS),
        ("cells", rows * width, MOST_CELLS),
        ("bytes when unpacked", unpacked_bytes, MOST_UNPACKED_BYTES),
    ):
        if size > most:
            raise InputError(f"{source} has more than {most:,} {what}, the limit. Split it.")
