"""A table of cells from any kind of file, and the choice among its sheets. It knows no finance."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import keyword, listed, visible

HEADER_SEARCH_ROWS = 50
MOST_BYTES, MOST_UNPACKED_BYTES, MOST_ROWS, MOST_CELLS = 2**30, 2**31, 5_000_000, 100_000_000
_SAMPLE_SIZE = 200
_NOT_OF_A_NAME = re.compile(r"[\s_./()\[\]\-\"'\ufeff\u200b]")


class Search(NamedTuple):
    """How to find the table in a file."""

    is_known: Callable[[str], bool]
    """Whether a header means something. The header row is the early row with the most of them."""
    encoding: str | None = None
    sheets: Sequence[str] = ()
    """The sheets of a workbook, or the files of an archive, that the user chose."""
    takes_all: bool = False
    """Whether, with no choice made, all the sheets that have the best one's header are read; and
    whether a DataFrame's index counts as its first columns."""


class Sheet(NamedTuple):
    name: str
    title: str
    """The text above its header."""


class NumberColumn(list[Any]):
    """Cells that are all numbers, or None. `values` has the same as an array, with NaN for None."""

    def __init__(self, array: NDArray[Any]) -> None:
        super().__init__(array.tolist())
        self.values = array.astype(np.float64)
        for row in np.flatnonzero(np.isnan(self.values)).tolist():
            self[row] = None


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
    above: Sequence[Sequence[str]] = ()
    """The rows above the header."""
    sheets: Sequence[Sheet] = ()
    """The sheet of each row, if the file has several."""
    notes: Sequence[str] = ()
    """What was assumed in reading it."""
    warnings: Sequence[str] = ()
    """The same, where that could change a number."""
    arrow: Any = None
    """A Parquet file's own table, which keeps its types for a Parquet output."""

    def __len__(self) -> int:
        return len(self.row_numbers)

    @property
    def title(self) -> str:
        return "\n".join(map(",".join, self.above))

    def heading(self, place: int) -> str:
        """A column's header, fit for a message."""
        return visible(self.header[place].strip()) or f"column {place + 1}"

    def where(self, row: int) -> str:
        sheet = f", sheet {self.sheets[row].name!r}" if self.sheets else ""
        return f"{self.source}{sheet}, row {self.row_numbers[row]}"

    def cells(self, place: int) -> list[str]:
        """A column as text, with the padding stripped from each cell."""
        column = self.columns[place]
        return list(map(str.strip, column if self.delimiter else map(text, column)))

    def sample(self, place: int) -> list[str]:
        """Some filled cells from all down a column, in order. It is empty only if the column is."""
        column = self.columns[place]
        stride = len(column) // _SAMPLE_SIZE | 1  # odd, as calls and puts often alternate
        cells = [cell for each in column[::stride] if (cell := text(each).strip())]
        return cells or list(islice(filter(None, self.cells(place)), _SAMPLE_SIZE))

    def only(self, rows: Sequence[int]) -> Self:
        def taken(cells: Sequence[Any]) -> list[Any]:
            return [cells[row] for row in rows] if len(cells) else []

        columns = list(map(taken, self.columns))
        numbers = taken(self.row_numbers)
        return replace(
            self, columns=columns, row_numbers=numbers, sheets=taken(self.sheets), arrow=None
        )


def text(cell: object) -> str:
    return "" if cell is None else str(cell)


def plain(title: object) -> str:
    """A header as it is compared: `Log-Strike ` and `log_strike` are one name."""
    return _NOT_OF_A_NAME.sub("", text(title)).casefold()


def distinct_names(header: Sequence[str]) -> list[str]:
    """For formats that need them distinct: a repeated name gets its place after a dot."""
    return [name if header.count(name) == 1 else f"{name}.{i}" for i, name in enumerate(header)]


class Header(NamedTuple):
    row: int
    known: int
    """How many of its names mean something. It is −1 if there is no row with anything in it."""
    width: int


def best_header(rows: Iterable[Sequence[Any]], is_known: Callable[[str], bool]) -> Header:
    """The first of the early rows with the most known names. A row that is far shorter than most
    is a title, unless it has several."""
    early = enumerate(islice(rows, HEADER_SEARCH_ROWS))
    filled = {i: cells for i, row in early if (cells := [text(c) for c in row if plain(c)])}
    if not filled:
        return Header(0, -1, 0)
    usual = sorted(map(len, filled.values()))[len(filled) // 2]
    headers = [Header(i, sum(map(is_known, set(row))), len(row)) for i, row in filled.items()]
    return max(
        (each for each in headers if each.known > 1 or 2 * each.width > usual),
        key=lambda each: each.known,
    )


def table_from_rows(
    source: str, rows: Iterable[Sequence[Any]], header_row: int, delimiter: str = ""
) -> Table:
    """Blank rows are passed over. Short ones are filled out."""
    numbered = enumerate(rows, start=1)
    *above, header = (list(map(text, row)) for _, row in islice(numbered, header_row + 1))
    width = len(header)
    most = min(MOST_ROWS, MOST_CELLS // len(header))
    cells: list[Any] = []  # flat, as a list for each row would keep the garbage collector busy
    numbers: list[int] = []
    widest, narrowest = 0, MOST_CELLS
    for number, row in numbered:
        if not "".join(row if delimiter else map(text, row)).strip():
            continue
        widest = max(widest, len(row))
        narrowest = min(narrowest, len(row))
        if len(row) != width:
            if "".join(map(text, row[width:])).strip():
                advice = " A cell that holds the delimiter must be in quotes." if delimiter else ""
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
    is_shifted = delimiter and numbers and narrowest > width and not header[-1].strip()
    if is_shifted and "".join(columns[-1]).strip() and not "".join(columns[0]).strip():
        raise InputError(
            f"Every row of {source} has more cells than the header: {narrowest}, against {width}. "
            f"Its first is blank and its last has no name, so every column is shifted. Begin the "
            f"header with {delimiter!r}."
        )
    short = (
        f"Every row of {source} has fewer cells than the header: at most {widest}, against "
        f"{width}. The last columns are read as blank. If it is another that is missing, take its "
        "name out of the header."
    )
    warnings = [short] if delimiter and numbers and "".join(header[widest:]).strip() else []
    return Table(source, header, columns, numbers, delimiter, above, warnings=warnings)


def check_size(source: str, rows: int, width: int, unpacked_bytes: int = 0) -> None:
    for what, size, most in (
        ("rows", rows, MOST_ROWS),
        ("cells", rows * width, MOST_CELLS),
        ("bytes when unpacked", unpacked_bytes, MOST_UNPACKED_BYTES),
    ):
        if size > most:
            raise InputError(f"{source} has more than {most:,} {what}, the limit. Split it.")


class Candidate(NamedTuple):
    header: Sequence[str]
    """Empty if the sheet is."""
    read: Callable[[], Table]


def chosen(source: str, sheets: Mapping[str, Candidate], search: Search) -> Table:
    """Those that the user named, or else the one with the most known headers and its like."""
    filled = {name: sheet for name, sheet in sheets.items() if sheet.header}
    if not filled:
        raise InputError(f"{source} is empty.")
    names = [_find(name, filled, source) for name in search.sheets] or _best(filled, search)
    tables = {name: filled[name].read() for name in names}
    if len(filled) == 1:
        return tables[names[0]]
    table = _joined(source, tables)
    if search.sheets or len(names) == len(filled):
        return table
    others = listed(repr(name) for name in filled if name not in names)
    note = (
        f"Of {len(filled)} sheets, {listed(map(repr, names))} {'are' if names[1:] else 'is'} read, "
        f"and not {others}. Choose with {keyword('sheet')}."
    )
    return replace(table, warnings=[*table.warnings, note])


def _find(wanted: str, sheets: Mapping[str, Candidate], source: str) -> str:
    for name in sorted(sheets, key=lambda name: name != wanted):
        if plain(name) == plain(wanted):
            return name
    raise InputError(
        f"{source} has no sheet {wanted!r} with anything in it. It has {listed(map(repr, sheets))}."
    )


def _best(sheets: Mapping[str, Candidate], search: Search) -> list[str]:
    best = max(sheets, key=lambda name: sum(map(search.is_known, set(sheets[name].header))))
    if not search.takes_all:
        return [best]
    names = _names(sheets[best].header)
    return [name for name, sheet in sheets.items() if _names(sheet.header) == names]


def _names(header: Sequence[str]) -> list[str]:
    return sorted(filter(None, map(plain, header)))


def _keyed(table: Table) -> dict[tuple[str, int], int]:
    """The place of each column, by its name and the number of its namesakes before it."""
    names = list(map(plain, table.header))
    return {(name, names[:place].count(name)): place for place, name in enumerate(names)}


def _joined(source: str, tables: Mapping[str, Table]) -> Table:
    """Columns are matched by name. One that a sheet lacks is blank in its rows."""
    places = [(table, _keyed(table)) for table in tables.values()]
    header = {key: table.header[i] for table, keys in reversed(places) for key, i in keys.items()}
    order = list(dict.fromkeys(key for _, keys in places for key in keys))
    check_size(source, sum(map(len, tables.values())), len(order))
    columns = [
        [*chain(*(t.columns[keys[key]] if key in keys else [""] * len(t) for t, keys in places))]
        for key in order
    ]
    first = places[0][0]
    return Table(
        source,
        [header[key] for key in order],
        columns,
        [number for table in tables.values() for number in table.row_numbers],
        first.delimiter if all(table.delimiter for table in tables.values()) else "",
        first.above,
        [*chain(*([Sheet(name, table.title)] * len(table) for name, table in tables.items()))],
        list(dict.fromkeys(note for table in tables.values() for note in table.notes)),
        [warning for table in tables.values() for warning in table.warnings],
    )
