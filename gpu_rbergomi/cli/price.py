"""`rbergomi price`."""

import sys
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import typer
from numpy.typing import NDArray

from gpu_rbergomi import plots
from gpu_rbergomi.books.pricing import PricedBook, price_book, price_rows
from gpu_rbergomi.cli import display, outputs
from gpu_rbergomi.cli.display import Column, fits, note, or_dash, show, to_its_error
from gpu_rbergomi.cli.options import (
    MODEL,
    BookFile,
    Typed,
    dask_client,
    inputs_of,
    parameters,
    reading,
    with_flags,
)
from gpu_rbergomi.common.arrays import Integers
from gpu_rbergomi.common.options import taken_by
from gpu_rbergomi.common.wording import counted
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.files.books.exotics import NAMES_OF_PRODUCTS
from gpu_rbergomi.files.books.reader import Book, read_book
from gpu_rbergomi.files.provenance import provenance
from gpu_rbergomi.files.vocabulary import is_known, words
from gpu_rbergomi.pricing.job import open_job
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.tables.columns import list_faults
from gpu_rbergomi.tables.writing import kept_header, output_format

_SHOWN = slice(200)
_TITLES = {"spot_hedge_delta": "hedge"}  # so that the Greeks fit in 80 columns
_LABEL_WORDS = {"id", "ref", "name", "trade", "label", "symbol", "contract", "key", "code"}


@with_flags(f"{MODEL} output plot provenance verbatim", price_book, open_job)
def command(given: Typed, book: BookFile) -> None:
    """Price a book of European options and exotics.

    With -o, work is saved as it goes: if the run is stopped, the same command carries on.

    Exits with 0 if every row is ok or has expired, 1 if some are not, and 2 on bad input.
    """
    defaults = parameters(given)
    output = given["output"]
    plot = given["plot"]
    outputs.check(
        {"prices": output, "picture": plot, "provenance": given["provenance"]},
        [book, *inputs_of(given)],
    )
    rows = read_book(book, defaults, **reading(given, defaults))
    table = rows.table
    output_format(output or outputs.STDOUT, len(table))
    with dask_client(given["scheduler"]) as executor, outputs.resumable(output) as saved:
        job = open_job(executor=executor, **taken_by(open_job, given))
        display.say_how_it_was_read(rows.diagnostics, list_faults(table, rows.faults))
        with display.progress_bar("Pricing", bool(saved)) as progress:
            job.engine.progress, job.engine.saved = progress, saved
            priced = price_rows(
                rows, job, given["greeks"], given["delta_convention"], given["hedge_horizon"]
            )
        columns = priced.columns()
        if output or not sys.stdout.isatty():
            outputs.write_table(output or outputs.STDOUT, columns, table, given["verbatim"])
        else:
            show_book(priced, columns)
    if path := given["provenance"]:
        made_by = provenance("rbergomi price", {"book": book, **given}, *job.origin, rows.date)
        outputs.write_provenance(path, made_by)
    if plot:
        outputs.write_picture(plot, plots.plot_smiles(priced.result, models=rows.row_model))
    for old, new in zip(table.header, kept_header(table.header, columns), strict=True):
        if old != new:
            _note(f"The book's own {old} column is kept as {new}.")
    summarise(priced)
    is_good = np.isin(priced.of("status"), [Status.OK.value, Status.EXPIRED.value])
    raise typer.Exit(0 if is_good.all() else 1)


def _note(line: str) -> None:
    display.note(f"note: {line}")


def show_book(priced: PricedBook, columns: Mapping[str, NDArray[Any]]) -> None:
    """Each row's label, its terms and its results."""
    book = priced.book
    shown = {name: column[_SHOWN] for name, column in columns.items()}

    def with_digits(name: str, title: str, is_error: bool = False) -> Column:
        errors = Z_95 * shown[f"{name}_stderr"]
        return Column(title, list(map(to_its_error, errors if is_error else shown[name], errors)))

    def percentages(title: str, name: str, scale: float = 1) -> Column:
        return Column(title, [or_dash(100 * scale * vol, ".3f") for vol in shown[name]])

    statuses = [status.partition(":")[0] for status in shown["status"]]
    results = [
        with_digits("price", "price"),
        with_digits("price", "±95%", is_error=True),
        percentages("vol %", "implied_vol"),
        percentages("±95%", "implied_vol_stderr", Z_95),
        percentages("bias", "implied_vol_bias"),
        Column("status", statuses, is_text=True),
    ]
    if "price_bias" in shown:
        biases = map(to_its_error, shown["price_bias"], Z_95 * shown["price_stderr"])
        results.insert(2, Column("± grid", list(biases)))
    names = [name for name in priced.result.greeks if f"{name}_stderr" in shown]
    names = [f"spot_{name}" if f"spot_{name}" in shown else name for name in names]
    if book.markets and names:
        names = [f"{name}_{asset}" for name in ("delta", "vega") for asset in book.markets]
    greeks = [with_digits(name, _TITLES.get(name, name)) for name in names if name in shown]

    place = _label_place(book)
    table = book.table
    of_book = [Column(table.heading(i), table.cells(i)[_SHOWN]) for i in range(len(table.header))]
    label = Column("row", [str(number) for number in table.row_numbers[_SHOWN]])
    if place is not None:
        label = of_book.pop(place)._replace(is_text=True)
    if book.has_deltas or not fits([label, *of_book, *results]):
        of_book = [
            Column("years", [or_dash(each, ".4g") for each in priced.of("maturity")[_SHOWN]]),
            Column("strike", [or_dash(each, ".6g") for each in priced.of("strike")[_SHOWN]]),
            Column("kind", priced.of("kind")[_SHOWN].tolist()),
        ]
        if book.exotics:
            of_book.insert(
                0, Column("product", [_product(book, row) for row in range(len(statuses))], True)
            )
    show(label, [of_book, results, greeks], [status != Status.OK for status in statuses])
    if len(table) > _SHOWN.stop:
        note(f"These are the first {_SHOWN.stop} of {len(table):,} rows: -o FILE saves all.")


def _product(book: Book, row: int) -> str:
    if row in book.exotics:
        return NAMES_OF_PRODUCTS[type(book.exotics[row].product)]
    return "" if row in book.faults else "european"


def _label_place(book: Book) -> int | None:
    """A column that is named like an id, or else the first one if it means nothing else."""
    header = book.table.header
    named = (place for place in book.other_columns if _LABEL_WORDS & set(words(header[place])))
    return next(named, 0 if 0 in book.other_columns and not is_known(header[0]) else None)


def summarise(priced: PricedBook) -> None:
    result, book = priced.result, priced.book
    if result.price.size:
        note(
            f"Priced {counted(result.price.size, 'row')} in {result.seconds:.2f} s on the "
            f"{result.backend} back end.\nEstimator {result.estimator}, "
            f"{_span(result.paths_by_option)} paths, {_span(result.steps_by_option)} steps, "
            f"seed {result.seed}."
        )
    if exotics := priced.exotics:
        note(
            f"Priced {counted(exotics.price.size, 'exotic')} in {exotics.seconds:.2f} s on the "
            f"{exotics.backend} back end, with {_span(exotics.paths_by_product)} paths and "
            f"{_span(exotics.steps_by_product)} steps."
        )
    if np.isnan(result.implied_vol_bias).all() and not np.isnan(result.implied_vol).all():
        note("With --steps, the errors leave out the grid's bias.")
    statuses = priced.of("status")
    statuses[list(book.faults)] = Status.BAD_INPUT.value
    for status, count in Counter(statuses[statuses != Status.OK.value].tolist()).items():
        first = book.table.row_numbers[int(np.argmax(statuses == status))]
        note(f"{status} in {counted(count, 'row')}, from row {first}: {Status(status).advice}.")


def _span(counts: Integers) -> str:
    return " to ".join(f"{count:,}" for count in sorted({counts.min(), counts.max()}))
