"""What a person at a terminal sees: notes, a progress bar, and tables that fit its width."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from gpu_rbergomi.common.wording import visible
from gpu_rbergomi.engine import run
from gpu_rbergomi.files.diagnostics import Diagnostics

_WIDEST_LABEL = 36  # a longer one is folded over several lines


class Column(NamedTuple):
    title: str
    cells: Sequence[str]
    is_text: bool = False


def note(message: str) -> None:
    print("\n".join(map(visible, message.split("\n"))), file=sys.stderr, flush=True)


def say_how_it_was_read(diagnostics: Diagnostics, faults: str = "") -> None:
    for line in diagnostics.notes:
        if line not in diagnostics.warnings:
            note(f"note: {line}")
    diagnostics.warn()
    if faults:
        note(faults)


@contextmanager
def progress_bar(task: str, is_saved: bool = False) -> Iterator[run.Progress | None]:
    """Shown only on a terminal, and cleared at the end. Ctrl-C within it ends the command."""
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    try:
        if not sys.stderr.isatty():
            yield None
        else:
            with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
                task_id = bar.add_task(task, total=None)
                yield lambda done, planned: bar.update(task_id, completed=done, total=planned)
    except KeyboardInterrupt:
        if_stopped = "The same command will carry on." if is_saved else "Nothing was written."
        note(f"Interrupted. {if_stopped}")
        sys.exit(130)


def fits(columns: Sequence[Column]) -> bool:
    return _width(columns) <= Console().width


def show(label: Column, groups: Sequence[Sequence[Column]], marked: Sequence[bool] = ()) -> None:
    """Columns that do not fit go into further tables, each of which begins with the label again.
    A group is parted only if it does not fit by itself. Marked rows stand out."""
    panels = [[label]]
    for group in groups:
        for together in [group] if fits([label, *group]) else [[column] for column in group]:
            if len(panels[-1]) > 1 and not fits([*panels[-1], *together]):
                panels.append([label])
            panels[-1] += together
    for place, columns in enumerate(panels):
        grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 0, 0, 1))
        for column in columns:
            grid.add_column(
                Text(visible(column.title)),
                justify="left" if column.is_text else "right",
                width=_width([column]),
                overflow="fold",
            )
        for row, cells in enumerate(zip(*(column.cells for column in columns), strict=True)):
            style = "yellow" if marked and marked[row] else None
            grid.add_row(*(Text(visible(cell)) for cell in cells), style=style)
        print(end="\n" if place else "")
        # Digits that run over the edge can be read. Digits that are cut off cannot.
        Console(width=max(Console().width, _width(columns))).print(grid)


def _width(columns: Sequence[Column]) -> int:
    widest = (
        max(cell_len(visible(c)) for c in [column.title, *column.cells]) for column in columns
    )
    return sum(2 + min(width, _WIDEST_LABEL) for width in widest) - 2


def or_dash(value: float, style: str) -> str:
    return "-" if np.isnan(value) else format(value, style)


def to_its_error(value: float, error: float) -> str:
    """`value` to the decimal place of the second digit of `error`."""
    if np.isnan(value):
        return "-"
    if not error > 1e-7:
        return f"{value:.6g}" if abs(value) > 1e-4 else f"{value:.2g}"
    return f"{value:.{max(1 - int(np.floor(np.log10(error))), 0)}f}"
