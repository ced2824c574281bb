"""`rbergomi risk`."""

import sys
from typing import Annotated

import typer

from gpu_rbergomi import plots
from gpu_rbergomi.cli import display, options, outputs
from gpu_rbergomi.cli.display import Column, to_its_error
from gpu_rbergomi.cli.options import option
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.files.books.reader import read_book
from gpu_rbergomi.files.books.risk import risk_of, spots_for_totals
from gpu_rbergomi.pricing.risk.result import Risk
from gpu_rbergomi.pricing.risk.totals import BUCKETS, SPOT_SHOCKS, VOL_SHOCKS, Grid
from gpu_rbergomi.pricing.settings import DEFAULT_SEED, checked_settings
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.wording import counted

# Each total, in the unit in which a desk reads it.
_UNITS = {
    "value": ("", 1),
    "delta": ("for 1 of spot", 1),
    "gamma": ("for 1 of spot", 1),
    "theta": ("for a day", 1 / 365),
    "vega": ("for a vol point", 0.01),
}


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
    spot_shocks: Annotated[
        str | None,
        option(
            "Risk",
            "LIST",
            "The moves of the spot to try, such as -0.1,0,0.1 for 10% each way. Default: "
            "5%, 10% and 20% each way.",
        ),
    ] = None,
    vol_shocks: Annotated[
        str | None,
        option(
            "Risk",
            "LIST",
            "The parallel moves of the vol to try. Default: -0.05,0,0.05, which is five "
            "vol points each way.",
        ),
    ] = None,
    buckets: Annotated[
        str | None,
        option(
            "Risk",
            "LIST",
            "Split vega at these maturities, in years. Default: 1, 3, 6, 12 and 24 months.",
        ),
    ] = None,
    tol: options.Tol = None,
    price_tol: options.PriceTol = None,
    paths: options.Paths = None,
    max_paths: options.MaxPaths = None,
    steps: options.Steps = None,
    max_steps: options.MaxSteps = None,
    backend: options.Backend = "auto",
    convolution: options.Convolution = "auto",
    dtype: options.Dtype = None,
    seed: options.Seed = DEFAULT_SEED,
    threads: options.Threads = None,
    devices: options.Devices = None,
    scheduler: options.Scheduler = None,
    date: options.Date = None,
    delta_convention: options.DeltaConvention = "d_plus",
    time_unit: options.TimeUnit = None,
    column: options.Column = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    output: options.TableOutput = None,
    plot: options.Plot = None,
) -> None:
    """Add up a book: its value, Greeks, vega by maturity, and gains under shocks.

    Exits with 0 if every row's price is ok, 1 if some are not, and 2 on bad input or a bad row.
    """
    given = locals()
    grid = Grid.build(
        options.numbers("--spot-shocks", spot_shocks) or SPOT_SHOCKS,
        options.numbers("--vol-shocks", vol_shocks) or VOL_SHOCKS,
        options.numbers("--buckets", buckets) or BUCKETS,
    )
    outputs.check({"risk": output, "picture": plot}, inputs=[book, model, market])
    defaults = options.parameters(model, hurst, eta, rho, xi)
    rows = read_book(book, defaults, positions=True, **options.passed_to(read_book, given))
    spots = spots_for_totals(rows)
    display.say_how_it_was_read(rows.remarks.notes, rows.remarks.doubts)
    rows.remarks.warn()
    with options.dask_client(scheduler) as executor:
        keywords = options.passed_to(checked_settings, given)
        accuracy, method, hardware = checked_settings(executor=executor, **keywords)
        with display.progress_bar("Pricing") as progress:
            engine = Engine(hardware, progress)
            found = risk_of(rows, spots, grid, accuracy, method, engine, delta_convention)
    if output or not sys.stdout.isatty():
        outputs.write_table(output or outputs.STDOUT, found.columns())
    else:
        _show(found)
    if plot:
        outputs.write_picture(plot, plots.plot_risk(found))
    display.note(
        f"Added up {counted(len(rows.table), 'row')} in {found.seconds:.2f} s on the "
        f"{found.backend} back end."
    )
    for status, count in found.statuses.items():
        if status != Status.OK:
            display.note(f"{status} in {counted(count, 'row')}: {Status(status).advice}.")
    raise typer.Exit(0 if found.statuses.keys() <= {Status.OK, Status.EXPIRED} else 1)


def _show(risk: Risk) -> None:
    found = risk.columns()
    totals = found["measure"] != "shock"
    measures, buckets = found["measure"][totals], found["bucket"][totals]
    units, scales = zip(*(_UNITS[measure] for measure in measures), strict=True)
    value, error, bias = (found[name][totals] * scales for name in ("value", "stderr", "bias"))
    parts = {"": value, "±95%": Z_95 * error, "bias": bias}
    names = [
        f"  {bucket}" if bucket else name for name, bucket in zip(measures, buckets, strict=True)
    ]
    columns = [Column(t, list(map(to_its_error, each, Z_95 * error))) for t, each in parts.items()]
    display.show(Column("", names, True), [[*columns, Column("", units, True)]])

    print("\nThe change in value, ± its 95% error:")
    by_vol = zip(risk.vol_shocks, risk.shocks.T, Z_95 * risk.shocks_stderr.T, strict=True)
    columns = [
        Column(f"vol {100 * move:+g}", list(map(_with_error, gains, errors)))
        for move, gains, errors in by_vol
    ]
    display.show(Column("spot", [f"{100 * m:+g}%" for m in risk.spot_shocks]), [columns])


def _with_error(value: float, error: float) -> str:
    return f"{to_its_error(value, error)} ± {to_its_error(error, error)}"
