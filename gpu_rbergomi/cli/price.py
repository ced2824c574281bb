"""`rbergomi price`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from gpu_rbergomi.cli import display, options
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.atomic import replacing
from gpu_rbergomi.files.book import HEADERS, read_book
from gpu_rbergomi.files.columns import Conventions
from gpu_rbergomi.files.dates import valuation_date
from gpu_rbergomi.files.results import kept_header, write_csv
from gpu_rbergomi.files.table import read_table
from gpu_rbergomi.pricing import price_contracts
from gpu_rbergomi.settings import DEFAULT_SEED, Settings
from gpu_rbergomi.status import Status


def command(
    book: Annotated[Path, typer.Argument(metavar="BOOK", help="A CSV file, one option a row.")],
    model: options.Model = None,
    hurst: options.Hurst = None,
    eta: options.Eta = None,
    rho: options.Rho = None,
    xi: options.Xi = None,
    tol: options.Tol = None,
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
    date: options.Date = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="OUT", help="Save the result as CSV.")
    ] = None,
) -> None:
    """Price a book of European options.

    Exits with 0 if every row is ok, 1 if some are not, and 2 on bad input.
    """
    settings = Settings.build(
        paths=paths,
        tol=tol,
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
    )
    defaults = options.parameters(model, hurst, eta, rho, xi)
    conventions = Conventions.build(decimal, date_order)
    table = read_table(book, HEADERS)
    priced = read_book(table, defaults, valuation_date(date, date_order), conventions)
    if output:
        if output.suffix.lower() in (".xlsx", ".xls", ".parquet", ".json", ".jsonl", ".tsv"):
            raise InputError(f"-o is {output}, but results are written only as CSV.")
        options.check_output(output, book, model)
    for line in priced.notes:
        display.note(f"note: {line}")

    with display.progress_bar("Pricing") as progress:
        result = price_contracts(
            priced.models, priced.row_model, priced.contracts, settings, progress
        )

    found = result.columns()
    if output:
        with replacing(output) as file:
            write_csv(file, table, found)
    elif sys.stdout.isatty():
        display.show_table(table, result)
    else:
        write_csv(sys.stdout.buffer, table, found)
        sys.stdout.buffer.flush()
    for old, new in zip(table.header, kept_header(table.header, found), strict=True):
        if old != new:
            display.note(f"note: The book's own {old} column is kept as {new}.")
    display.summarise(table, result)
    raise typer.Exit(0 if (result.status == Status.OK.value).all() else 1)
