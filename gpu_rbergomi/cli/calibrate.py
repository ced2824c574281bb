"""`rbergomi calibrate`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from gpu_rbergomi import plots
from gpu_rbergomi.calibration import calibrate as calibration
from gpu_rbergomi.calibration.report import Calibration
from gpu_rbergomi.cli import display, options
from gpu_rbergomi.cli.options import option
from gpu_rbergomi.files.chains.reader import read_quotes
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.pricing.settings import DEFAULT_SEED

Fixed = Annotated[float | None, option("Fit", "X", "Fix this parameter.")]
Range = Annotated[float, option("Fit", "X", "Of the quotes to fit.", show_default=True)]
Market = Annotated[float | None, option("Files", "X", "For forwards that the quotes do not give.")]


def command(
    quotes: Annotated[Path, typer.Argument(metavar="QUOTES", help="An option chain.")],
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="MODEL", help="Save the model as JSON.")
    ] = None,
    plot: options.Plot = None,
    hurst: Fixed = None,
    eta: Fixed = None,
    rho: Fixed = None,
    xi: Fixed = None,
    initial: Annotated[
        Path | None, option("Fit", "FILE", "A saved model to start from, such as yesterday's.")
    ] = None,
    fit_curve: Annotated[
        bool,
        typer.Option(help="Match at-the-money vols, not variance swaps.", rich_help_panel="Fit"),
    ] = True,
    min_delta: Range = calibration.MIN_DELTA,
    min_maturity: Range = calibration.MIN_MATURITY,
    max_maturity: Range = calibration.MAX_MATURITY,
    paths: Annotated[
        float, option("Method", "N", "For the fit's last steps, and its report.", show_default=True)
    ] = calibration.DEFAULT_PATHS,
    steps: options.Steps = None,
    estimator: options.Estimator = "auto",
    backend: options.Backend = "auto",
    seed: options.Seed = DEFAULT_SEED,
    threads: options.Threads = None,
    devices: options.Devices = None,
    date: options.Date = None,
    spot: Market = None,
    rate: Market = None,
    dividend: Market = None,
    kind: Annotated[str | None, option("Files", "SIDE", "call, put or otm, of all prices.")] = None,
    quoted: Annotated[str | None, option("Files", "UNIT", "price, vol or percent.")] = None,
    time_unit: Annotated[str | None, option("Files", "UNIT", "years or days.")] = None,
    strike_scale: Annotated[float | None, option("Files", "X", "Divide strikes by this.")] = None,
    american: Annotated[
        bool, typer.Option("--american", help="Ignore early exercise.", rich_help_panel="Files")
    ] = False,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
) -> None:
    """Fit the model to an option chain.

    Exits with 0 when the fit has settled, 1 if it has not, and 2 on bad input.
    """
    options.check_outputs(output, plot, inputs=[quotes])
    start = RoughBergomi.load(initial) if initial else None
    market = read_quotes(
        quotes,
        date=date,
        spot=spot,
        rate=rate,
        dividend=dividend,
        kind=kind,
        quoted=quoted,
        time_unit=time_unit,
        strike_scale=strike_scale,
        american=american,
        decimal=decimal,
        date_order=date_order,
        encoding=encoding,
    )
    for line in market.notes:
        display.note(f"note: {line}")
    with display.progress_bar("Calibrating") as progress:
        result = calibration.calibrate(
            market,
            hurst=hurst,
            eta=eta,
            rho=rho,
            xi=xi,
            initial=start,
            fit_curve=fit_curve,
            min_delta=min_delta,
            min_maturity=min_maturity,
            max_maturity=max_maturity,
            paths=paths,
            steps=steps,
            estimator=estimator,
            backend=backend,
            seed=seed,
            threads=threads,
            devices=options.devices(devices),
            progress=progress,
        )
    if output:
        result.model.save(output)
    if plot:
        plots.save(plots.plot_calibration(result), plot)
    for reason, count in result.quotes.dropped.items():
        display.note(f"dropped: {count:,} {reason}")
    _print_report(result)
    for line in result.warnings:
        display.note(f"warning: {line}")
    if not output:
        display.note("note: The model was not saved. Add -o MODEL.json.")
    raise typer.Exit(0 if result.converged else 1)


def _print_report(result: Calibration) -> None:
    print(f"\n{'years':>8} {'forward':>10} {'quotes':>7} {'RMSE':>6} {'in spread':>10}")
    for years, forward, count, rmse, inside in zip(*result.by_expiry().values(), strict=True):
        cells = _or_dash(forward, ".6g"), _or_dash(inside, ".0%")
        print(f"{years:8.4f} {cells[0]:>10} {count:7,} {100 * rmse:6.2f} {cells[1]:>10}")
    print()
    for name in "hurst", "eta", "rho":
        error = "fixed"
        if result.quote_stderr and name in result.stderr:
            from_quotes = _or_dash(result.quote_stderr[name], ".4f")
            error = f"± {result.stderr[name]:.4f} from the noise, ± {from_quotes} from the quotes"
        print(f"{name:<5} {getattr(result.model, name):7.4f} {error}")
    inside = f", {result.inside_spread:.0%} inside the spread" * (result.inside_spread >= 0)
    print(f"\nRMSE {100 * result.rmse:.3f} vol points on {len(result.quotes):,} quotes{inside}.")
    print(
        f"The RMSE is from a fresh seed, and each ± is one standard error.\n"
        f"Took {result.seconds:.1f} s on the {result.repriced.backend} back end.",
        flush=True,
    )


def _or_dash(value: float, style: str) -> str:
    return "-" if np.isnan(value) else format(value, style)
