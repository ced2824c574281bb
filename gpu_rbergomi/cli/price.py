"""`rbergomi price`."""

import sys
from contextlib import ExitStack
from typing import Annotated

import numpy as np
import typer

from gpu_rbergomi import plots
from gpu_rbergomi.atomic import is_stream
from gpu_rbergomi.cli import display, options, outputs, price_table
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.engine.saved_work import SavedWork, saved_work
from gpu_rbergomi.files.books.pricing import PricedBook, price_rows
from gpu_rbergomi.files.books.reader import Book, read_book
from gpu_rbergomi.files.tables.columns import list_faults
from gpu_rbergomi.files.tables.writing import kept_header, output_format
from gpu_rbergomi.legacy import SavedWorkFormat1
from gpu_rbergomi.pricing.settings import DEFAULT_SEED, Settings, checked_settings
from gpu_rbergomi.products.status import Status


def command(
    book: options.Book,
    model: options.Model = None,
    hurst: options.Hurst = None,
    eta: options.Eta = None,
    rho: options.Rho = None,
    xi: options.Xi = None,
    market: options.Market = None,
    spot: options.Spot = None,
    rate: options.Rate = None,
    dividend: options.Dividend = None,
    greeks: Annotated[
        bool, typer.Option("--greeks", help="Add each option's Greeks, with their errors.")
    ] = False,
    delta_convention: options.DeltaConvention = "d_plus",
    plot: options.Plot = None,
    tol: options.Tol = None,
    price_tol: options.PriceTol = None,
    paths: options.Paths = None,
    max_paths: options.MaxPaths = None,
    steps: options.Steps = None,
    max_steps: options.MaxSteps = None,
    estimator: options.Estimator = "auto",
    backend: options.Backend = "auto",
    convolution: options.Convolution = "auto",
    dtype: options.Dtype = None,
    seed: options.Seed = DEFAULT_SEED,
    threads: options.Threads = None,
    devices: options.Devices = None,
    scheduler: options.Scheduler = None,
    date: options.Date = None,
    time_unit: options.TimeUnit = None,
    column: options.Column = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    output: options.TableOutput = None,
    verbatim: Annotated[
        bool,
        typer.Option(
            "--verbatim",
            help="In CSV output, put no apostrophe before text that a spreadsheet would run as "
            "a formula.",
        ),
    ] = False,
) -> None:
    """Price a book of European options and exotics.

    With -o, work is saved as it goes: if the run is stopped, the same command carries on.
    Exits with 0 if every row is ok or has expired, 1 if some are not, and 2 on bad input.
    """
    given = locals()
    defaults = options.parameters(model, hurst, eta, rho, xi)
    outputs.check({"prices": output, "picture": plot}, inputs=[book, model, market])
    rows = read_book(book, defaults, **options.passed_to(read_book, given))
    table = rows.table
    output_format(output or outputs.STDOUT, len(table))

    with ExitStack() as stack:
        executor = stack.enter_context(options.dask_client(scheduler))
        settings = checked_settings(executor=executor, **options.passed_to(checked_settings, given))
        saved = None
        if output and output != outputs.STDOUT and not is_stream(output):
            saved = stack.enter_context(saved_work(output, _note, [SavedWorkFormat1()]))
        priced = _price(rows, settings, saved, greeks, delta_convention)
        found = priced.columns()
        if output or not sys.stdout.isatty():
            outputs.write_table(output or outputs.STDOUT, found, table, verbatim)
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


def _price(
    rows: Book, settings: Settings, saved: SavedWork | None, greeks: bool, convention: str
) -> PricedBook:
    display.say_how_it_was_read(rows.remarks.notes, rows.remarks.doubts)
    rows.remarks.warn()
    if rows.faults:
        display.note(list_faults(rows.table, rows.faults))
    accuracy, method, hardware = settings
    if_stopped = "The same command will carry on." if saved else "Nothing was written."
    with display.progress_bar("Pricing", if_stopped) as progress:
        engine = Engine(hardware, progress, saved)
        priced = price_rows(
            rows, accuracy, method, engine, greeks=greeks, delta_convention=convention
        )
    if saved and saved.others():
        _note(
            f"{saved.root} holds work for another book or other settings, or in a later release's "
            "format. It was not used, and can be deleted."
        )
    return priced


def _note(line: str) -> None:
    display.note(f"note: {line}")
