"""`rbergomi calibrate`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from gpu_rbergomi import plots
from gpu_rbergomi.calibration import calibrate as calibration
from gpu_rbergomi.calibration.history import fit_each_day
from gpu_rbergomi.calibration.report import report_file
from gpu_rbergomi.cli import display, fit_tables, options, outputs
from gpu_rbergomi.cli.options import option
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.chains.chain import Chain
from gpu_rbergomi.files.chains.days import quoted_on
from gpu_rbergomi.files.chains.reader import open_chain, quotes_of, read_quotes
from gpu_rbergomi.models.files import encoded as model_file
from gpu_rbergomi.models.volterra import load_model
from gpu_rbergomi.pricing.settings import DEFAULT_SEED
from gpu_rbergomi.products.market import Market, market_file

Fixed = Annotated[float | None, option("Fit", "X", "Hold this parameter at X, and fit the others.")]


def command(
    quotes: Annotated[
        Path,
        typer.Argument(
            metavar="QUOTES",
            help="An option chain as it was downloaded, or a grid of implied vols.",
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--output",
            metavar="OUT",
            help="Save the fitted model as JSON. For many days, save a table of their fits.",
        ),
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save the errors and the fit at each quote, as JSON."),
    ] = None,
    save_market: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Save the chain's date, forwards and discounts, for use as --market.",
        ),
    ] = None,
    plot: options.Plot = None,
    family: Annotated[
        str | None,
        option(
            "Fit",
            "NAME",
            "The model to fit: rough_bergomi (the default), shifted, two_factor, mixed or quintic.",
        ),
    ] = None,
    vix: Annotated[
        Path | None, option("Fit", "FILE", "Fit this chain of the same day's VIX options too.")
    ] = None,
    vix_weight: Annotated[
        float,
        option(
            "Fit",
            "X",
            "How much a misfit in the VIX's vols counts, against one in the index's.",
            show_default=True,
        ),
    ] = calibration.VIX_WEIGHT,
    future_weight: Annotated[
        float,
        option(
            "Fit",
            "X",
            "How much a misfit in the VIX's futures counts, likewise.",
            show_default=True,
        ),
    ] = calibration.FUTURE_WEIGHT,
    hurst: Fixed = None,
    eta: Fixed = None,
    rho: Fixed = None,
    xi: Fixed = None,
    initial: Annotated[
        Path | None, option("Fit", "FILE", "A saved model to start from, such as yesterday's.")
    ] = None,
    fit_curve: Annotated[
        bool,
        typer.Option(
            help="Adjust the forward variance curve to match the vols at the money. If not, it "
            "stays that of the chain's variance swaps.",
            rich_help_panel="Fit",
        ),
    ] = True,
    min_delta: Annotated[
        float,
        option("Fit", "X", "Fit only quotes between this delta and 1 minus it.", show_default=True),
    ] = calibration.MIN_DELTA,
    min_maturity: Annotated[
        float, option("Fit", "T", "The shortest maturity to fit, in years.", show_default=True)
    ] = calibration.MIN_MATURITY,
    max_maturity: Annotated[
        float, option("Fit", "T", "The longest maturity to fit, in years.", show_default=True)
    ] = calibration.MAX_MATURITY,
    paths: Annotated[
        float,
        option(
            "Accuracy",
            "N",
            "The paths for the fit's last steps and for its report.",
            show_default=True,
        ),
    ] = calibration.DEFAULT_PATHS,
    steps: options.Steps = None,
    estimator: options.Estimator = "auto",
    backend: options.Backend = "auto",
    seed: options.Seed = DEFAULT_SEED,
    threads: options.Threads = None,
    devices: options.Devices = None,
    date: options.Date = None,
    spot: options.Spot = None,
    rate: options.Rate = None,
    dividend: options.Dividend = None,
    expiry: Annotated[
        str | None,
        option(
            "Files", "D", "The expiry date, for a file that has one expiry and does not name it."
        ),
    ] = None,
    kind: Annotated[
        str | None,
        option(
            "Files",
            "SIDE",
            "What the prices are for, if the file does not say: call, put, or otm for "
            "whichever is out of the money.",
        ),
    ] = None,
    quoted: Annotated[
        str | None,
        option(
            "Files",
            "UNIT",
            "What the quotes are, if that is unclear: price, vol (0.2) or percent (20).",
        ),
    ] = None,
    time_unit: options.TimeUnit = None,
    strike_scale: Annotated[
        float | None,
        option("Files", "X", "Divide the strikes by this. Some vendors store them times 1000."),
    ] = None,
    american: Annotated[
        bool,
        typer.Option(
            "--american",
            help="The options are American: take the premium for early exercise off each price.",
            rich_help_panel="Files",
        ),
    ] = False,
    european: Annotated[
        bool,
        typer.Option(
            "--european",
            help="The options are European, even if they look American.",
            rich_help_panel="Files",
        ),
    ] = False,
    column: options.Column = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
) -> None:
    """Fit a model to an option chain, and with --vix to the VIX's too.

    A file of many days is fitted day by day into one table, unless --date chooses one.
    Exits with 0 if every fit has converged, 1 if one has not, and 2 on bad input.
    """
    given = locals()
    fitting = options.passed_to(calibration.calibrate, given)
    fitting["initial"] = load_model(initial) if initial else None
    chain = open_chain(quotes, **options.passed_to(read_quotes, given))
    if date is None and len(days := quoted_on(chain)[1]) > 1:
        if report or save_market or (output and output.suffix.lower() == ".json"):
            raise InputError(
                f"{quotes} has quotes from {len(days)} days, but a model, a market or a report is "
                "one day's. Choose it with --date, or fit every day with -o TABLE.csv."
            )
        outputs.check({"fits": output, "picture": plot}, inputs=[quotes])
        raise typer.Exit(0 if _fit_each_day(chain, fitting, output, plot) else 1)
    files = {"model": output, "report": report, "market": save_market, "picture": plot}
    outputs.check(files, inputs=[quotes, vix])
    if vix:
        shared = {name: given[name] for name in calibration.SHARED_READING}
        fitting["vix"] = quotes_of(open_chain(vix, on_vix=True, **shared))
    raise typer.Exit(0 if _fit_one_day(chain, fitting, files) else 1)


def _fit_one_day(chain: Chain, fitting: dict[str, Any], files: dict[str, Path | None]) -> bool:
    quotes = quotes_of(chain)
    for whose, each in ("", quotes), ("VIX: ", fitting["vix"]):
        for line in each.notes if each else ():
            display.note(f"{'warning' if line in each.warnings else 'note'}: {whose}{line}")
    market = Market.from_quotes(quotes) if files["market"] else None
    with display.progress_bar("Calibrating") as progress:
        result = calibration.calibrate(quotes, progress=progress, **fitting)
    contents = {
        "model": model_file(result.model),
        "report": report_file(result) if files["report"] else b"",
        "market": market_file(market) if market else b"",
    }
    for kind, content in contents.items():
        if path := files[kind]:
            with outputs.writing(path, f"the {kind}") as file:
                file.write(content)
    if plot := files["picture"]:
        outputs.write_picture(plot, plots.plot_calibration(result))
    for reason, count in result.quotes.dropped.items():
        display.note(f"dropped: {count:,} {reason}")
    stream = sys.stderr if outputs.STDOUT in files.values() else sys.stdout
    print(fit_tables.report(result), file=stream, flush=True)
    for line in result.warnings:
        display.note(f"warning: {line}")
    if not files["model"]:
        display.note("note: The model was not saved. Add -o MODEL.json.")
    return result.converged


def _fit_each_day(
    chain: Chain, fitting: dict[str, Any], output: Path | None, plot: Path | None
) -> bool:
    with display.progress_bar("Calibrating") as progress:
        history = fit_each_day(chain, progress, **fitting)
    first_day, first = next(iter(history.fits.items()))
    display.note(f"note: Each day is fitted, from the one before. On {first_day}:")
    display.say_how_it_was_read(first.quotes.notes, first.quotes.warnings)
    if output or not sys.stdout.isatty():
        outputs.write_table(output or outputs.STDOUT, history.columns())
    else:
        fit_tables.show_history(history)
    if plot:
        outputs.write_picture(plot, plots.plot_history(history))
    for day, why in history.failures.items():
        display.note(f"warning: {day} has no fit. {why}")
    for day, fit in history.fits.items():
        for line in fit.warnings:
            display.note(f"warning: {day}: {line}")
    return not history.failures and all(fit.converged for fit in history.fits.values())
