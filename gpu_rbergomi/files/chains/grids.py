"""Unfolds a grid of vols, with strikes along one edge and maturities along the other."""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby, zip_longest
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.files.chains.stacking import QUOTE_MEANINGS
from gpu_rbergomi.files.diagnostics import Diagnostics
from gpu_rbergomi.files.layout import Layout
from gpu_rbergomi.files.options import ReadOptions
from gpu_rbergomi.files.rates import RATE_MEANINGS
from gpu_rbergomi.files.vocabulary import label_of
from gpu_rbergomi.tables.dates import is_date, read_tenor
from gpu_rbergomi.tables.numbers import find_decimal_mark, read_number, rough_number
from gpu_rbergomi.tables.table import Sheet, Table, text

_STRIKE_WORD = re.compile(r"strike|money|delta|\bk\b", re.IGNORECASE)
_NOT_A_ROW = re.compile(r".*:|total|sum|average|mean", re.IGNORECASE)
_LARGEST_GRID = 2_000_000  # cells
AXIS_MEANINGS = ("strike", "log_strike", "moneyness", "forward_moneyness", "delta")

_TIME_MEANINGS = {"maturity", "days", "expiry"}

_SIDE, _MARK = r"(calls?|puts?|c|p)?", r"(delta|d|δ)?"
_DELTA = re.compile(rf"{_SIDE}[\s_-]*{_MARK}\s*(-?[\d.,]+)%?[\s_-]*{_MARK}[\s_-]*{_SIDE}")
_AT_THE_MONEY = {"atm", "atmf", "dn"}
_DESCRIPTIONS = {
    "strike": "strike",
    "log_strike": "ln(strike / forward)",
    "moneyness": "strike over spot",
    "forward_moneyness": "strike over forward",
    "delta": "delta",
}
_HOW_TO_SAY = (
    "To say so, write strike, moneyness, forward moneyness, log-strike or delta in its corner."
)


class _Line(NamedTuple):
    number: int
    cells: Sequence[Any]
    texts: Sequence[str]
    sheet: Sheet | None


class _Block(NamedTuple):
    """One grid. A file may have one for each day."""

    above: Sequence[_Line]
    edge: _Line
    run: range
    """The places of the edge's labels, and of the vols below them."""
    body: Sequence[_Line]


def unfolded(layout: Layout, given: ReadOptions, diagnostics: Diagnostics) -> Table | None:
    """With a vol a row. None if the table is no grid."""
    table = layout.table
    meanings = {match.label.meaning for match in layout.matches}
    # Labels beyond a gap are those of another table, such as a curve of rates at the side.
    header = list(map(str.strip, table.header))
    run = _edge(header)
    is_edge = run and all(header[1 : run.start])
    if meanings & {*AXIS_MEANINGS, "symbol"} and meanings & set(QUOTE_MEANINGS) and not is_edge:
        return None
    if len(table) * len(table.header) > _LARGEST_GRID:
        return None
    records = [
        each
        for block in _blocks(_lines(table))
        for each in _records(block, table, given, diagnostics)
    ]
    if not records:
        return None
    header = list(dict.fromkeys(name for _, record in records for name in record))
    columns = [[record.get(name, "") for _, record in records] for name in header]
    numbers = [line.number for line, _ in records]
    sheets = [line.sheet for line, _ in records if line.sheet]
    return Table(
        table.source, header, columns, numbers, "", table.above, sheets, warnings=table.warnings
    )


def _lines(table: Table) -> list[_Line]:
    top = [*table.above, table.header]
    numbers = [*range(1, len(top) + 1), *table.row_numbers]
    width = max(map(len, top))
    rows = ([*row, *[""] * (width - len(row))] for row in [*top, *zip(*table.columns, strict=True)])
    sheets = [*list(table.sheets[:1]) * len(top), *table.sheets]
    return [
        _Line(number, row, [text(cell).strip() for cell in row], sheet)
        for number, row, sheet in zip_longest(numbers, rows, sheets)
    ]


def _is_term(cell: str) -> bool:
    return read_tenor(cell) is not None or (rough_number(cell) is None and is_date(cell))


def _blocks(lines: Sequence[_Line]) -> Iterator[_Block]:
    start = place = 0
    while place < len(lines) - 1:
        run = _edge(lines[place].texts)
        end = place + 1
        while run and end < len(lines) and _is_body(lines[end].texts, run):
            end += 1
        if end > place + 1:
            yield _Block(lines[start:place], lines[place], run, lines[place + 1 : end])
            start = end
        place = end


def _edge(cells: Sequence[str]) -> range:
    """The longest run of labels that are all strikes or all maturities. It is empty if a label
    stands before it, as in a row of the body."""
    longest = range(0)
    for test in _is_term, is_label:
        for holds, group in groupby(enumerate(map(test, cells[1:]), 1), itemgetter(1)):
            places = [place for place, _ in group]
            if holds and len(places) > max(len(longest), 1):
                longest = range(places[0], places[-1] + 1)
    before = cells[: longest.start]
    is_body = any(_is_term(cell) or is_label(cell) for cell in before)
    return range(0) if is_body else longest


def _is_body(cells: Sequence[str], run: range) -> bool:
    labels = [cell for cell in cells[: run.start] if _is_term(cell) or is_label(cell)]
    numbers = [rough_number(cells[place]) for place in run if cells[place]]
    return bool(labels) and any(numbers) and not _NOT_A_ROW.fullmatch(cells[0])


def _records(
    block: _Block, table: Table, given: ReadOptions, diagnostics: Diagnostics
) -> Iterator[tuple[_Line, dict[str, Any]]]:
    edge, run, body = block.edge, block.run, block.body
    names = _other_columns(block)
    shared = _labelled_values(block.above)
    corner = edge.texts[run.start - 1]
    labels = [edge.texts[place] for place in run]
    sides = [line.texts[run.start - 1] for line in body]
    if all(label[-1] in "Dd" for label in labels) and not all(map(is_label, sides)):
        labels = [f"{label[:-1]} delta" for label in labels]  # the maturities are down the side
    meanings = {place: found.meaning for place, name in names.items() if (found := label_of(name))}
    levels = [
        body[0].texts[p]
        for level_name in ("spot", "forward")
        for p in meanings
        if meanings[p] == level_name
    ]
    levels += [text(v) for n, v in shared.items() if (m := label_of(n)) and m.meaning == "spot"]
    level = given.spot or next(filter(None, map(rough_number, levels)), None)
    if by_rows := _strikes_run_down(block, labels, level, diagnostics):
        names.pop(run.start - 1, None)
        labels = sides
    elif meanings.get(run.start - 1) in (None, *AXIS_MEANINGS) and not _TIME_MEANINGS & set(
        meanings.values()
    ):
        names[run.start - 1] = "time_to_maturity"
    if not by_rows and meanings.get(run.start - 1) in RATE_MEANINGS:  # it heads a column of its own
        corner = ""
    clues = " ".join([*(" ".join(line.texts[:1]) for line in block.above), corner])
    meaning, strikes = read_labels(labels, clues, level, table.source, diagnostics)
    quote = "price" if given.quoted == "price" else "implied_vol"
    for row, line in enumerate(body):
        record = shared | {name: line.cells[place] for place, name in names.items()}
        for across, place in enumerate(run):
            if line.texts[place]:
                term = {"time_to_maturity": edge.cells[place]} if by_rows else {}
                strike = strikes[row if by_rows else across]
                yield line, record | term | {meaning: strike, quote: line.cells[place]}


def _strikes_run_down(
    block: _Block, labels: Sequence[str], level: float | None, diagnostics: Diagnostics
) -> bool:
    before = block.body[0].texts[: block.run.start]
    if _is_term(labels[0]) or any(map(_is_term, before)):
        return _is_term(labels[0])
    if corner := block.edge.texts[block.run.start - 1]:
        return bool(_STRIKE_WORD.search(re.split(r"[/\\]", corner)[0]))
    side, top = rough_number(before[-1]) or 0, rough_number(labels[0]) or 0
    if level and (near := [0.3 < each / level < 3 for each in (side, top)]).count(True) == 1:
        return near[0]
    diagnostics.warning(
        "Maturities are taken to run down the grid. If strikes do, say so in its corner."
    )
    return False


def _other_columns(block: _Block) -> dict[int, str]:
    """The names of the columns beside the vols, which may stand on the row above the edge."""
    upper = block.above[-1].texts if block.above else [""] * len(block.edge.texts)
    names = {
        place: name or (upper[place] if place >= block.run.stop else "") or f"column {place + 1}"
        for place, name in enumerate(block.edge.texts)
        if place not in block.run
    }
    # Of a vol beside the grid, such as that at the forward, the strike is not known.
    return {
        p: n for p, n in names.items() if not ((m := label_of(n)) and m.meaning in QUOTE_MEANINGS)
    }


def _labelled_values(lines: Sequence[_Line]) -> dict[str, Any]:
    """Such as `Date:` and a date, in a line's first two cells."""
    values = {}
    for line in lines:
        name = line.texts[0].rstrip(": ")
        meaning = label_of(name)
        if (
            meaning
            and meaning.meaning in ("date", "spot", "rate", "dividend")
            and any(line.texts[1:2])
        ):
            values[name] = line.cells[1]
    return values


def is_label(cell: str) -> bool:
    is_number = rough_number(cell) is not None
    return is_number or cell.lower() in _AT_THE_MONEY or _delta(cell) is not None


def read_labels(
    labels: Sequence[str], clues: str, level: float | None, source: str, diagnostics: Diagnostics
) -> tuple[str, list[float]]:
    """Their meaning, and their values in it. `clues` are the words above the grid and in its
    corner, and `level` is the spot or a forward."""
    clues = clues.casefold()
    deltas = [_delta(label) for label in labels]
    mark = find_decimal_mark([labels], ";") or "."
    values = np.array([read_number(label, mark) for label in labels], float)
    is_money = np.array([label.lower() in _AT_THE_MONEY for label in labels])
    if any(delta is not None for delta in deltas):
        meaning = "delta"
        is_sure = True
        values = np.array(deltas, float)
    else:
        in_percent = any("%" in label for label in labels)
        meaning, is_sure = _meaning(values[~np.isnan(values)], in_percent, clues, level)
    if meaning == "":
        raise InputError(
            f"{source} is a grid, but its labels from {labels[0]} to {labels[-1]} could be "
            f"several things. {_HOW_TO_SAY}"
        )
    if meaning == "moneyness":
        if np.nanmin(values) < 0:  # they are steps from the money
            values = 1 + values / (100 if np.nanmax(np.abs(values)) > 1 else 1)
        elif np.nanmedian(values) > 5:
            values = values / 100
        meaning = "forward_moneyness" if re.search(r"forward|fwd|atmf|k ?/ ?f", clues) else meaning
    elif meaning == "delta":
        values = values / (100 if np.nanmax(np.abs(values)) > 1 else 1)
        is_sure &= bool(np.nanmin(values) < 0) or "call" in clues or "put" in clues
        values = -np.abs(values) if "put" in clues and "call" not in clues else values
    values[is_money] = {"delta": 0.5, "log_strike": 0, "strike": level or np.nan}.get(meaning, 1)
    line = f"The file is a grid of vols by {_DESCRIPTIONS[meaning]}."
    if meaning == "delta" and not is_sure:
        diagnostics.warning(
            f"{line} They are taken to be calls' deltas, unless its corner says put."
        )
    elif is_sure:
        diagnostics.note(line)
    else:
        diagnostics.warning(f"{line} That is a guess. {_HOW_TO_SAY}")
    return meaning, values.tolist()


def read_delta(label: str) -> float | None:
    """In percent, from a cell of a column of deltas."""
    return 50.0 if label.lower() in _AT_THE_MONEY else _delta(re.sub("(?i)d$", " delta", label))


def _delta(label: str) -> float | None:
    """Of `25DP`, `10 delta call` and the like. A put's is negative."""
    match = _DELTA.fullmatch(label.casefold())
    if not match or not any(match.group(1, 2, 4, 5)) or (size := rough_number(match[3])) is None:
        return None
    side = match[1] or match[5]
    if not side and match[4] == "d":  # 30D is a tenor
        return None
    return -abs(size) if side and side[0] == "p" else size


def _meaning(values: Floats, in_percent: bool, clues: str, level: float | None) -> tuple[str, bool]:
    """And whether it is more than a guess. It is empty if there is not even that."""
    if not len(values):
        return "", False
    low = values.min()
    middle = np.median(values)
    high = values.max()
    if "delta" in clues or "δ" in clues:
        return "delta", True
    if re.search(r"\blog|\bln\b", clues):
        return "log_strike", True
    if re.search(r"money|\brel|k ?/ ?[sf]|%", clues) or (in_percent and high >= 1):
        return "moneyness", True
    if low < 0:
        return ("moneyness" if in_percent or high > 3 else "log_strike"), False
    if level and 0.6 < middle / level < 1.6:
        return "strike", "strike" in clues or not (low <= 1 <= high or low <= 100 <= high)
    if level and (low <= 1 <= high or low <= 100 <= high):
        return "moneyness", True
    if "strike" in clues and not (low <= 1 <= high < 4):
        return "strike", True
    if (low <= 1 <= high < 4) or (100 in values and high < 400):
        return "moneyness", False
    if np.isclose(low + high, [1, 100]).any():
        return "delta", False
    return ("strike", False) if high > 100 else ("", False)
