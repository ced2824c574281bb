"""What a person at a terminal sees: notes, a progress bar and a table."""

import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Table as RichTable
from rich.text import Text

from gpu_rbergomi.arrays import Floats, Integers
from gpu_rbergomi.engine import run
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.files.books.pricing import PricedBook
from gpu_rbergomi.files.tables.table import Table
from gpu_rbergomi.pricing.european.greeks import GREEKS
from gpu_rbergomi.products.status import Status

_ROWS_SHOWN = 200


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def progress_bar(
    task: str, if_stopped: str = "Nothing was written."
) -> Iterator[run.Progress | None]:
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
        note(f"Interrupted. {if_stopped}")
        sys.exit(130)


def show_table(table: Table, priced: PricedBook) -> None:
    """The terms and results of each row, and as many of the book's own columns as fit."""
    shown = slice(_ROWS_SHOWN)

    def of(name: str) -> NDArray[Any]:
        return priced.spread(getattr(priced.result, name))[shown]

    statuses = [status or Status.BAD_INPUT.value for status in of("status").tolist()]
    price_errors = Z_95 * of("price_stderr")
    results = {
        "price": list(map(_to_its_error, of("price"), price_errors)),
        "±95%": [_to_its_error(error, error) for error in price_errors],
        "vol %": _percentages(of("implied_vol")),
        "±95% ": _percentages(Z_95 * of("implied_vol_stderr")),
        "bias": _percentages(of("implied_vol_bias")),
        **{
            name: list(map(_to_its_error, of(name), Z_95 * of(f"{name}_stderr")))
            for name in GREEKS
            if priced.result.greeks
        },
        "status": statuses,
    }
    console = Console()
    room = console.width - _width(list(results.items()))
    columns = [(title, table.cells(place)[shown]) for place, title in enumerate(table.header)]
    if _width(columns) > room or priced.book.has_deltas:
        terms = [
            ("years", [f"{maturity:.4g}".replace("nan", "-") for maturity in of("maturity")]),
            ("strike", [f"{strike:.6g}".replace("nan", "-") for strike in of("strike")]),
            ("kind", of("kind").tolist()),
        ]
        labels = [("row", [str(number) for number in table.row_numbers[shown]])]
        first_is_label = any(cell[:1].isalpha() for cell in columns[0][1])
        if first_is_label and _width(columns[:1] + terms) <= room:
            labels = columns[:1]
        columns = labels + terms
    columns += results.items()

    grid = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 0, 0, 1))
    for title, _ in columns:
        grid.add_column(Text(title), justify="left" if title == "status" else "right")
    for status, *cells in zip(statuses, *(cells for _, cells in columns), strict=True):
        grid.add_row(*map(Text, cells), style=None if status == Status.OK else "yellow")
    # Digits that run over the edge can be read. Digits that are cut off cannot.
    Console(width=max(console.width, _width(columns))).print(grid)
    if len(table) > _ROWS_SHOWN:
        note(f"These are the first {_ROWS_SHOWN} of {len(table):,} rows: -o FILE saves all.")


def summarise(table: Table, priced: PricedBook) -> None:
    result = priced.result
    note(
        f"Priced {_rows(result.price.size)} in {result.seconds:.2f} s on the {result.backend} back "
        f"end.\nEstimator {result.estimator}, {_span(result.paths_by_option)} paths, "
        f"{_span(result.steps_by_option)} steps, seed {result.seed}."
    )
    if np.isnan(result.implied_vol_bias).all() and not np.isnan(result.implied_vol).all():
        note("With --steps, the errors leave out the grid's bias.")
    statuses = np.where(priced.book.is_good, priced.spread(result.status), Status.BAD_INPUT.value)
    for status, count in Counter(statuses[statuses != Status.OK.value].tolist()).items():
        first = table.row_numbers[int(np.argmax(statuses == status))]
        note(f"{status} in {_rows(count)}, from row {first}: {Status(status).advice}.")


def _span(counts: Integers) -> str:
    return " to ".join(f"{count:,}" for count in sorted({counts.min(), counts.max()}))


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"


def _width(columns: Sequence[tuple[str, Sequence[str]]]) -> int:
    return sum(2 + max(map(len, [title, *cells])) for title, cells in columns)


def _percentages(vols: Floats) -> list[str]:
    return ["-" if np.isnan(vol) else f"{100 * vol:.3f}" for vol in vols]


def _to_its_error(value: float, error: float) -> str:
    """`value` to the decimal place of the second digit of `error`."""
    if np.isnan(value):
        return "-"
    if not error > 1e-7:
        return f"{value:.6g}" if abs(value) > 1e-4 else f"{value:.2g}"
    return f"{value:.{max(1 - int(np.floor(np.log10(error))), 0)}f}"
