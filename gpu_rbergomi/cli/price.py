"""`rbergomi price`."""

import sys
from contextlib import ExitStack

import numpy as np
import typer

from gpu_rbergomi import plots
from gpu_rbergomi.books.pricing import price_book, price_rows
from gpu_rbergomi.cli import display, outputs, price_table
from gpu_rbergomi.cli.options import MODEL, BookFile, Typed, dask_client, parameters, with_flags
from gpu_rbergomi.common.options import taken_by
from gpu_rbergomi.common.storage import is_stream
from gpu_rbergomi.engine.saved_work import saved_work
from gpu_rbergomi.files.books.reader import open_book, read_book
from gpu_rbergomi.files.tables.columns import list_faults
from gpu_rbergomi.files.tables.writing import kept_header, output_format
from gpu_rbergomi.legacy import SavedWorkFormat1
from gpu_rbergomi.pricing.job import open_job
from gpu_rbergomi.products.status import Status


@with_flags(f"{MODEL} output plot verbatim", price_book, open_job)
def command(given: Typed, book: BookFile) -> None:
    """Price a book of European options and exotics.

    With -o, work is saved as it goes: if the run is stopped, the same command carries on.

    Exits with 0 if every row is ok or has expired, 1 if some are not, and 2 on bad input.
    """
    defaults, output, plot = parameters(given), given["output"], given["plot"]
    outputs.check({"prices": output, "picture": plot}, [book, given["model"], given["market"]])
    rows = read_book(book, defaults, **taken_by(open_book, given))
    table = rows.table
    output_format(output or outputs.STDOUT, len(table))
    with ExitStack() as stack:
        executor = stack.enter_context(dask_client(given["scheduler"]))
        job, saved = open_job(executor=executor, **taken_by(open_job, given)), None
        if output and output != outputs.STDOUT and not is_stream(output):
            saved = stack.enter_context(saved_work(output, _note, [SavedWorkFormat1()]))
        display.say_how_it_was_read(rows.remarks, list_faults(table, rows.faults))
        if_stopped = "The same command will carry on." if saved else "Nothing was written."
        with display.progress_bar("Pricing", if_stopped) as progress:
            job.engine.progress, job.engine.saved = progress, saved
            priced = price_rows(rows, job, given["greeks"], given["delta_convention"])
        if saved and saved.others():
            _note(
                f"{saved.root} holds work for another book or other settings, or in a later "
                "release's format. It was not used, and can be deleted."
            )
        found = priced.columns()
        if output or not sys.stdout.isatty():
            outputs.write_table(output or outputs.STDOUT, found, table, given["verbatim"])
        else:
            price_table.show_book(priced, found)
    if plot:
        outputs.write_picture(plot, plots.plot_smiles(priced.result, models=rows.row_model))
    for old, new in zip(table.header, kept_header(table.header, found), strict=True):
        if old != new:
            _note(f"The book's own {old} column is kept as {new}.")
    price_table.summarise(priced)
    is_good = np.isin(priced.of("status"), [Status.OK.value, Status.EXPIRED.value])
    raise typer.Exit(0 if is_good.all() else 1)


def _note(line: str) -> None:
    display.note(f"note: {line}")
