"""`rbergomi vix`."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from numpy.typing import NDArray

from gpu_rbergomi.cli import display, options, outputs
from gpu_rbergomi.cli.display import Column
from gpu_rbergomi.cli.options import option
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.books.reader import read_book
from gpu_rbergomi.files.books.vix import READING, read_vix_book
from gpu_rbergomi.files.tables.columns import list_faults
from gpu_rbergomi.files.tables.table import Table
from gpu_rbergomi.files.tables.writing import NO_TABLE
from gpu_rbergomi.pricing.settings import DEFAULT_SEED
from gpu_rbergomi.pricing.vix.price import DEFAULT_PATHS, DEFAULT_WINDOW, price_vix
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.wording import counted


def command(
    context: typer.Context,
    book: Annotated[
        Path | None,
        typer.Argument(metavar="BOOK", help="A book of VIX options, instead of --maturity."),
    ] = None,
    maturity: Annotated[
        list[float] | None,
        option("Contracts", "T", "The time to expiry, in years. It may be repeated."),
    ] = None,
    strike: Annotated[
        list[float] | None,
        option(
            "Contracts",
            "K",
            "A strike as a decimal: 0.2 for a VIX of 20. It may be repeated. Default: at "
            "the money.",
        ),
    ] = None,
    kind: Annotated[
        str,
        option(
            "Contracts",
            "SIDE",
            "call, put, or otm (the default) for whichever is out of the money.",
        ),
    ] = "otm",
    window: Annotated[
        float,
        option("Contracts", "YEARS", "How far the VIX looks ahead, in years. Default: 30 days."),
    ] = DEFAULT_WINDOW,
    model: options.Model = None,
    hurst: options.Hurst = None,
    eta: options.Eta = None,
    rho: options.Rho = None,
    xi: options.Xi = None,
    paths: Annotated[
        float,
        option(
            "Accuracy", "N", "How many paths to simulate, unless --tol is given.", show_default=True
        ),
    ] = DEFAULT_PATHS,
    tol: Annotated[
        float | None,
        option(
            "Accuracy",
            "T",
            "Keep each implied vol within this of the model's, with 95% confidence.",
        ),
    ] = None,
    max_paths: options.MaxPaths = None,
    backend: options.Backend = "auto",
    seed: options.Seed = DEFAULT_SEED,
    threads: options.Threads = None,
    devices: options.Devices = None,
    scheduler: options.Scheduler = None,
    rate: options.Rate = None,
    date: options.Date = None,
    time_unit: options.TimeUnit = None,
    column: options.Column = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    output: options.TableOutput = None,
) -> None:
    """Price VIX futures and options: those of a book, or every strike for every maturity."""
    given = locals()
    if (book is None) == (maturity is None) or (book and (strike or kind != "otm")):
        raise InputError("Give either a BOOK, or --maturity with any --strike and --kind.")
    chosen = options.whole_model(model, hurst, eta, 0.0 if rho is None and not model else rho, xi)
    outputs.check({"prices": output}, inputs=[book, model])
    how = {
        n: v for n, v in options.passed_to(price_vix, given).items() if n not in ("strike", "kind")
    }
    if (source := context.get_parameter_source("paths")) and source.name == "DEFAULT":
        how["paths"] = DEFAULT_PATHS
    rows = None
    if book:
        reading = options.passed_to(read_book, given)
        rows = read_vix_book(book, **{name: reading[name] for name in READING})
        remarks, columns = rows.inputs.remarks, rows.inputs.columns
        display.say_how_it_was_read(remarks.notes, remarks.doubts)
        remarks.warn()
        if columns.faults:
            display.note(list_faults(columns.table, columns.faults))
    with options.dask_client(scheduler) as executor, display.progress_bar("Pricing") as progress:
        how |= {"executor": executor, "progress": progress}
        if rows:
            found = rows.price(chosen, **how)
            summary = f"Priced {counted(rows.is_good.sum(), 'row')}."
        else:
            times = np.array(maturity)[:, None]
            discount = Market(1, rate or 0).discount(times)
            result = price_vix(
                chosen, times, strike=strike or None, kind=kind, discount=discount, **how
            )
            found = result.columns()
            summary = f"{result.paths:,} paths in {result.seconds:.2f} s"
            summary += f" on the {result.backend} back end."
    table = rows.inputs.columns.table if rows else NO_TABLE
    if output or not sys.stdout.isatty():
        outputs.write_table(output or outputs.STDOUT, found, table)
    else:
        _show(found, table)
    display.note(summary)
    raise typer.Exit(0 if (found["status"] == Status.OK.value).all() else 1)


def _show(found: Mapping[str, NDArray[Any]], table: Table) -> None:
    own = [Column(table.heading(i), table.cells(i)) for i in range(len(table.header))]
    results = [
        Column("stderr" if "stderr" in name else name, list(map(_cell, values)))
        for name, values in found.items()
    ]
    label, *others = own or results
    display.show(label, [others, results] if own else [others])


def _cell(value: float | str) -> str:
    return value.partition(":")[0] if isinstance(value, str) else display.or_dash(value, ".4g")
