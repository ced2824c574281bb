"""`rbergomi price`."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from gpu_rbergomi import plots
from gpu_rbergomi.atomic import is_stream, replacing
from gpu_rbergomi.cli import display, options
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.engine.saved_work import SavedWork, saved_work
from gpu_rbergomi.files.books.pricing import PricedBook, price_rows
from gpu_rbergomi.files.books.reader import HEADERS, Book, read_book
from gpu_rbergomi.files.tables.columns import Conventions, list_faults
from gpu_rbergomi.files.tables.dates import valuation_date
from gpu_rbergomi.files.tables.formats import kept_header, output_format, read_table, write_results
from gpu_rbergomi.files.tables.table import Table
from gpu_rbergomi.legacy import SavedWorkFormat1
from gpu_rbergomi.pricing.settings import DEFAULT_SEED, Settings, checked_settings
from gpu_rbergomi.products.status import Status


def command(
    book: Annotated[Path, typer.Argument(metavar="BOOK", help="CSV, TSV, Parquet or xlsx.")],
    model: options.Model = None,
    hurst: options.Hurst = None,
    eta: options.Eta = None,
    rho: options.Rho = None,
    xi: options.Xi = None,
    greeks: Annotated[
        bool, typer.Option("--greeks", help="Add Greeks, with their errors.")
    ] = False,
    delta_convention: Annotated[
        str, options.option("Files", "D", "d_plus or d_minus, for strike_delta.")
    ] = "d_plus",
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
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", metavar="OUT", help="A .csv, .tsv, .parquet, .xlsx or .jsonl."
        ),
    ] = None,
) -> None:
    """Price a book of European options.

    With -o, work is saved as it goes, and after a kill the same command carries on.
    Exits with 0 if every row is ok, 1 if some are not, and 2 on bad input.
    """
    defaults = options.parameters(model, hurst, eta, rho, xi)
    conventions, today = Conventions.build(decimal, date_order), valuation_date(date, date_order)
    table = read_table(book, HEADERS, encoding)
    rows = read_book(table, defaults, today, conventions)
    format_ = output_format(output, len(table)) if output else "csv"
    options.check_outputs(output, plot, inputs=[book, model])

    with ExitStack() as stack:
        settings = checked_settings(
            paths=paths,
            tol=tol,
            price_tol=price_tol,
            max_paths=max_paths,
            steps=steps,
            max_steps=max_steps,
            estimator=estimator,
            backend=backend,
            convolution=convolution,
            dtype=dtype,
            seed=seed,
            threads=threads,
            devices=options.devices(devices),
            executor=stack.enter_context(options.dask_client(scheduler)),
        )
        saved = None
        if output and not is_stream(output):
            saved = stack.enter_context(saved_work(output, _note, [SavedWorkFormat1()]))
        priced = _price(table, rows, settings, saved, greeks, delta_convention)
        found = priced.columns()
        if output:
            with replacing(output) as file:
                write_results(file, format_, table, found)
        elif sys.stdout.isatty():
            display.show_table(table, priced)
        else:
            write_results(sys.stdout.buffer, format_, table, found)
            sys.stdout.buffer.flush()

    if plot:
        plots.save(plots.plot_smiles(priced.result, models=rows.row_model), plot)
    for old, new in zip(table.header, kept_header(table.header, found), strict=True):
        if old != new:
            _note(f"The book's own {old} column is kept as {new}.")
    display.summarise(table, priced)
    raise typer.Exit(0 if (found["status"] == Status.OK.value).all() else 1)


def _price(
    table: Table,
    rows: Book,
    settings: Settings,
    saved: SavedWork | None,
    greeks: bool,
    convention: str,
) -> PricedBook:
    for line in *rows.doubts, *rows.notes:
        _note(line)
    if rows.faults:
        display.note(list_faults(table, rows.faults))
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
