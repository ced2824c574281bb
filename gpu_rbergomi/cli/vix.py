"""`rbergomi vix`."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from numpy.typing import NDArray

from gpu_rbergomi.books.pricing import price_book, price_vix_rows
from gpu_rbergomi.cli import display, outputs
from gpu_rbergomi.cli.display import Column
from gpu_rbergomi.cli.options import MODEL, Typed, dask_client, whole_model, with_flags
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import taken_by
from gpu_rbergomi.common.wording import counted
from gpu_rbergomi.files.books.reader import VIX_READING, read_vix_book
from gpu_rbergomi.pricing.vix import DEFAULT_PATHS, price_vix
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.tables.columns import list_faults
from gpu_rbergomi.tables.table import Table
from gpu_rbergomi.tables.writing import NO_TABLE


@with_flags(
    f"{MODEL} maturity output",
    price_vix,
    price_book,
    without="market history calendar hedge_horizon spot dividend delta_convention",
    paths={"help": "How many paths to simulate, unless --tol is given."},
    tol={"help": "Keep each implied vol within this of the model's, with 95% confidence."},
)
def command(
    given: Typed,
    context: typer.Context,
    book: Annotated[
        Path | None,
        typer.Argument(metavar="BOOK", help="A book of VIX options, instead of --maturity."),
    ] = None,
) -> None:
    """Price VIX futures and options: those of a book, or every strike for every maturity."""
    how = taken_by(price_vix, given)
    maturity = given["maturity"]
    output = given["output"]
    strike, kind = how.pop("strike"), how.pop("kind")
    if (book is None) == (maturity is None) or (book and (strike or kind != "otm")):
        raise InputError("Give either a BOOK, or --maturity with any --strike and --kind.")
    needs_rho = given["rho"] is None and not given["model"]  # which the VIX does not depend on
    chosen = whole_model({**given, "rho": 0.0} if needs_rho else given)
    outputs.check({"prices": output}, [book, given["model"]])
    source = context.get_parameter_source("paths")
    if source and source.name == "DEFAULT":
        how["paths"] = DEFAULT_PATHS
    rows = None
    if book:
        rows = read_vix_book(book, **taken_by(VIX_READING, given))
        columns = rows.reading.columns
        display.say_how_it_was_read(
            rows.reading.diagnostics, list_faults(columns.table, columns.faults)
        )
    with dask_client(given["scheduler"]) as executor, display.progress_bar("Pricing") as progress:
        how |= {"executor": executor, "progress": progress}
        if rows:
            results = price_vix_rows(rows, chosen, **how)
            summary = f"Priced {counted(rows.is_good.sum(), 'row')}."
        else:
            times = np.array(maturity)[:, None]
            discount = Market(1, given["rate"] or 0).discount(times)
            result = price_vix(
                chosen, times, strike=strike or None, kind=kind, discount=discount, **how
            )
            results = result.columns()
            summary = f"{result.paths:,} paths in {result.seconds:.2f} s"
            summary += f" on the {result.backend} back end."
    table = rows.reading.written if rows else NO_TABLE
    if output or not sys.stdout.isatty():
        outputs.write_table(output or outputs.STDOUT, results, table)
    else:
        _show(results, table)
    display.note(summary)
    raise typer.Exit(0 if (results["status"] == Status.OK.value).all() else 1)


def _show(by_name: Mapping[str, NDArray[Any]], table: Table) -> None:
    of_book = [Column(table.heading(i), table.cells(i)) for i in range(len(table.header))]
    results = [
        Column("stderr" if "stderr" in name else name, list(map(_cell, values)))
        for name, values in by_name.items()
    ]
    label, *others = of_book or results
    display.show(label, [others, results] if of_book else [others])


def _cell(value: float | str) -> str:
    return value.partition(":")[0] if isinstance(value, str) else display.or_dash(value, ".4g")
