"""`rbergomi calibrate`."""

import datetime
import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from gpu_rbergomi import plots
from gpu_rbergomi.calibration import calibrate as calibration
from gpu_rbergomi.calibration.history import CalibrationHistory, days_of, fit_each_day
from gpu_rbergomi.calibration.report import Calibration, report_file
from gpu_rbergomi.cli import display, outputs
from gpu_rbergomi.cli.display import Column, or_dash, show
from gpu_rbergomi.cli.options import Typed, with_flags
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import taken_by
from gpu_rbergomi.common.wording import counted
from gpu_rbergomi.files.chains.reader import open_chain, quotes_of, read_quotes
from gpu_rbergomi.files.chains.times import quoted_on
from gpu_rbergomi.files.provenance import Provenance, provenance, provenance_file
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.models.files import model_file
from gpu_rbergomi.models.rough_bergomi import PARAMETERS
from gpu_rbergomi.models.volterra import load_model
from gpu_rbergomi.products.market import Market, market_file


@with_flags(
    "output report save_market plot provenance",
    calibration.calibrate,
    read_quotes,
    output={"help": "Save the fitted model as JSON. For many days, save a table of their fits."},
    paths={"help": "The paths for the fit's last steps and for its report."},
    kind={"help": "What the prices are for, if the file does not say: call, put or otm."},
    **{name: {"help": "Hold this parameter at this value."} for name in PARAMETERS},  # type: ignore[arg-type]
)
def command(
    given: Typed,
    quotes: Annotated[
        Path, typer.Argument(metavar="QUOTES", help="An option chain, or a grid of implied vols.")
    ],
) -> None:
    """Fit a model to an option chain, and with --vix to the VIX's too.

    A file of many days is fitted day by day into one table, unless --date chooses one. With -o,
    each day is saved as it goes: if the run is stopped, the same command carries on.

    Exits with 0 if every fit has converged, 1 if one has not, and 2 on bad input.
    """
    output, report, save_market, plot, vix = (
        given[n] for n in ("output", "report", "save_market", "plot", "vix")
    )
    fitting = taken_by(calibration.calibrate, given)
    fitting["initial"] = given["initial"] and load_model(given["initial"])
    arguments = {"quotes": quotes, **given}
    chain = open_chain(quotes, **taken_by(read_quotes, given))
    if given["date"] is None and len(days := quoted_on(chain)[1]) > 1:
        if report or save_market or (output and output.suffix.lower() == ".json"):
            raise InputError(
                f"{quotes} has quotes from {len(days)} days, but a model, a market or a report is "
                "one day's. Choose it with --date, or fit every day with -o TABLE.csv."
            )
        outputs.check(
            {"fits": output, "picture": plot, "provenance": given["provenance"]}, inputs=[quotes]
        )
        raise typer.Exit(0 if _fit_each_day(chain, fitting, arguments) else 1)
    files = {"model": output, "report": report, "market": save_market, "picture": plot}
    files["provenance"] = given["provenance"]
    outputs.check(files, inputs=[quotes, vix])
    if vix:
        shared = taken_by(calibration.SHARED_READING, given)
        fitting["vix"] = quotes_of(open_chain(vix, on_vix=True, **shared))
    raise typer.Exit(0 if _fit_one_day(chain, fitting, files, arguments) else 1)


def _made_by(arguments: Typed, fit: Calibration, date: datetime.date | None) -> Provenance:
    return provenance(
        "rbergomi calibrate", arguments, fit.repriced.backend, arguments["seed"], date
    )


def _fit_one_day(
    chain: Reading, fitting: dict[str, Any], files: dict[str, Path | None], arguments: Typed
) -> bool:
    quotes = quotes_of(chain)
    for whose, chain_quotes in ("", quotes), ("VIX: ", fitting["vix"]):
        for line in chain_quotes.notes if chain_quotes else ():
            display.note(f"{'warning' if line in chain_quotes.warnings else 'note'}: {whose}{line}")
    market = Market.from_quotes(quotes) if files["market"] else None
    with display.progress_bar("Calibrating") as progress:
        result = calibration.calibrate(quotes, progress=progress, **fitting)
    made_by = _made_by(arguments, result, quotes.date)
    result = replace(result, provenance=made_by)
    contents = {
        "provenance": provenance_file(made_by),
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
    print(_summary(result), file=stream, flush=True)
    for line in result.warnings:
        display.note(f"warning: {line}")
    if not files["model"]:
        display.note("note: The model was not saved. Add -o MODEL.json.")
    return result.converged


def _fit_each_day(chain: Reading, fitting: dict[str, Any], arguments: Typed) -> bool:
    output, plot = arguments["output"], arguments["plot"]
    with outputs.resumable(output) as saved:
        with display.progress_bar("Calibrating", bool(saved)) as progress:
            history = fit_each_day(
                days_of(chain), bool(chain.given.spot), progress, saved, **fitting
            )
        first_day, first = next(iter(history.fits.items()))
        display.note(f"note: Each day is fitted, from the one before. On {first_day}:")
        for line in (line for line in first.quotes.notes if line not in first.quotes.warnings):
            display.note(f"note: {line}")
        if output or not sys.stdout.isatty():
            outputs.write_table(output or outputs.STDOUT, history.columns())
        else:
            show_history(history)
    if path := arguments["provenance"]:
        outputs.write_provenance(path, _made_by(arguments, first, None))
    if plot:
        outputs.write_picture(plot, plots.plot_history(history))
    for day, why in history.failures.items():
        display.note(f"warning: {day} has no fit. {why}")
    warned = defaultdict(list)
    for day, fit in history.fits.items():
        for line in fit.warnings:
            warned[line].append(day)
    for line, (day, *others) in warned.items():
        more = f" and {counted(len(others), 'later day')}" if others else ""
        display.note(f"warning: {day}{more}: {line}")
    return not history.failures and all(fit.converged for fit in history.fits.values())


def _summary(result: Calibration) -> str:
    lines = ["", f"{'years':>8} {'forward':>10} {'quotes':>7} {'RMSE':>6} {'in spread':>10}"]
    lines[1] += f" {'RMSE before':>12} {'in spread':>10}" if result.before is not None else ""
    for years, forward, count, rmse, inside, *before, is_fitted in zip(
        *result.by_expiry(every=True).values(), strict=True
    ):
        cells = or_dash(forward, ".6g"), or_dash(inside, ".0%")
        lines.append(f"{years:8.4f} {cells[0]:>10} {count:7,} {100 * rmse:6.2f} {cells[1]:>10}")
        if not is_fitted:
            lines[-1] += "  not fitted"
        elif before:
            lines[-1] += f" {100 * before[0]:12.2f} {or_dash(before[1], '.0%'):>10}"
    if vix := result.vix:
        lines += ["", f"{'years':>8} {'VIX future':>10} {'model':>7} {'quotes':>7} {'RMSE':>6}"]
        for years, future, fitted_future, count, rmse in zip(
            *vix.by_expiry().values(), strict=True
        ):
            market = or_dash(100 * future, ".2f")
            lines.append(
                f"{years:8.4f} {market:>10} {100 * fitted_future:7.2f} {count:7,} {100 * rmse:6.2f}"
            )
    lines.append("")
    parameters = result.model.parameters()
    for name, value in parameters.items():
        error = "fixed"
        if result.quote_stderr and name in result.stderr:
            from_quotes = or_dash(result.quote_stderr[name], ".4f")
            error = f"± {result.stderr[name]:.4f} from the noise, ± {from_quotes} from the quotes"
        lines.append(f"{name:<{max(map(len, parameters))}} {value:7.4f} {error}")
    inside = f", {result.inside_spread:.0%} inside the spread" if result.inside_spread >= 0 else ""
    lines.append(
        f"\nRMSE {100 * result.rmse:.3f} vol points on {len(result.quotes):,} quotes{inside}."
    )
    if result.before is not None:
        values = result.columns()["leverage"]
        share = result.inside_spread_before
        inside = f", {share:.0%} inside the spread" if share >= 0 else ""
        lines += [
            f"Before the leverage: RMSE {100 * result.rmse_before:.3f}{inside}.",
            f"Among the quotes the leverage runs from {values.min():.2f} to {values.max():.2f}.",
        ]
    if vix:
        lines += [
            f"VIX vols: RMSE {100 * vix.rmse:.2f} vol points on {len(vix.quotes):,} quotes, "
            f"with the weight {vix.vix_weight:g}.",
            f"VIX futures: RMSE {or_dash(100 * vix.future_rmse, '.3f')} points, "
            f"with the weight {vix.future_weight:g}.",
        ]
    lines += [
        "The RMSE is from a fresh seed, and each ± is one standard error.",
        f"Took {result.seconds:.1f} s on the {result.repriced.backend} back end.",
    ]
    return "\n".join(lines)


def show_history(history: CalibrationHistory) -> None:
    by_name = history.columns()

    def column(name: str, title: str, style: str, scale: float = 1) -> Column:
        return Column(title, [or_dash(scale * value, style) for value in by_name[name]])

    statuses = [status.partition(":")[0] for status in by_name["status"]]
    columns = [
        *(column(name, name, ".4f") for name in history.parameters),
        column("month_vol", "1M vol %", ".2f", 100),
        column("rmse", "RMSE", ".3f", 100),
        column("quotes", "quotes", ","),
        Column("status", statuses, is_text=True),
    ]
    show(Column("date", by_name["date"].tolist(), True), [columns], [s != "ok" for s in statuses])
