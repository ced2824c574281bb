"""`rbergomi risk`."""

import sys

import numpy as np
import typer

from gpu_rbergomi import plots
from gpu_rbergomi.books.greeks import checked_greek_tol
from gpu_rbergomi.books.pricing import price_book
from gpu_rbergomi.books.risk import (
    BUCKETS,
    SPOT_SHOCKS,
    VOL_SHOCKS,
    Risk,
    RiskGrid,
    add_up,
    missed_greeks,
    risk,
    spots_for_totals,
)
from gpu_rbergomi.books.totals import IN_THE_MARKETS_TERMS
from gpu_rbergomi.cli import display, outputs
from gpu_rbergomi.cli.display import Column, to_its_error
from gpu_rbergomi.cli.options import (
    MODEL,
    BookFile,
    Typed,
    dask_client,
    inputs_of,
    parameters,
    reading,
    with_flags,
)
from gpu_rbergomi.common.options import taken_by
from gpu_rbergomi.common.wording import counted
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.files.books.reader import read_book
from gpu_rbergomi.files.provenance import provenance
from gpu_rbergomi.pricing.job import open_job
from gpu_rbergomi.products.status import Status

# Each total, in the unit in which a desk reads it.
_UNITS = {
    "value": ("", 1),
    "delta": ("for 1 of spot", 1),
    "hedge_delta": ("for 1 of spot", 1),
    "gamma": ("for 1 of spot", 1),
    "delta_by_asset": ("for 1 of spot", 1),
    "hedge_delta_by_asset": ("for 1 of spot", 1),
    "gamma_by_asset": ("for 1 of spot", 1),
    "theta": ("for a day", 1 / 365),
    "rolled_theta": ("for a day", 1 / 365),
    "vega": ("for a vol point", 0.01),
    "vega_by_segment": ("for a vol point", 0.01),
    "vega_by_asset": ("for a vol point", 0.01),
    "d_correlation": ("for a point", 0.01),
    "market_vega": ("for a vol point", 0.01),
    "market_vega_by_asset": ("for a vol point", 0.01),
    "market_skew": ("for a vol point in 10% of strike", 0.1),
    "rate_risk": ("for a basis point", 1e-4),
    "dividend_risk": ("for a basis point", 1e-4),
}


@with_flags(
    f"{MODEL} output plot provenance", risk, price_book, open_job, without="estimator greeks"
)
def command(given: Typed, book: BookFile) -> None:
    """Add up a book: its value, Greeks, vega by maturity, and gains under shocks.

    With -o, work is saved as it goes: if the run is stopped, the same command carries on.

    Exits with 0 if every row's price is ok, 1 if some are not, and 2 on bad input or a bad row.
    """
    output, plot = given["output"], given["plot"]
    shocks = given["spot_shocks"] or SPOT_SHOCKS, given["vol_shocks"] or VOL_SHOCKS
    grid = RiskGrid.build(*shocks, given["buckets"] or BUCKETS)
    outputs.check(
        {"risk": output, "picture": plot, "provenance": given["provenance"]},
        [book, *inputs_of(given)],
    )
    model = parameters(given)
    greek_tol = checked_greek_tol(given["greek_tol"])
    rows = read_book(book, model, positions=True, **reading(given, model))
    spots = spots_for_totals(rows)
    display.say_how_it_was_read(rows.diagnostics)
    with dask_client(given["scheduler"]) as executor, outputs.resumable(output) as saved:
        with display.progress_bar("Pricing", bool(saved)) as progress:
            job = open_job(progress, executor=executor, **taken_by(open_job, given))
            job.engine.saved = saved
            totals = add_up(
                rows,
                spots,
                grid,
                job,
                given["delta_convention"],
                given["hedge_horizon"],
                greek_tol,
                given["market_risk"],
            )
        if output or not sys.stdout.isatty():
            outputs.write_table(output or outputs.STDOUT, totals.columns())
        else:
            _show(totals)
    if path := given["provenance"]:
        made_by = provenance("rbergomi risk", {"book": book, **given}, *job.origin, rows.date)
        outputs.write_provenance(path, made_by)
    if plot:
        outputs.write_picture(plot, plots.plot_risk(totals))
    display.note(
        f"Added up {counted(len(rows.table), 'row')} in {totals.seconds:.2f} s on the "
        f"{totals.backend} back end."
    )
    for status, count in totals.statuses.items():
        if status != Status.OK:
            display.note(f"{status} in {counted(count, 'row')}: {Status(status).advice}.")
    if totals.greeks_missed:
        display.note(missed_greeks(totals))
    is_good = totals.statuses.keys() <= {Status.OK, Status.EXPIRED} and not totals.greeks_missed
    raise typer.Exit(0 if is_good else 1)


def _show(risk: Risk) -> None:
    by_name = risk.columns()
    is_shown = (
        ~np.isnan(by_name["value"])
        | (len(risk.assets) < 2)
        | (by_name["measure"] == "d_correlation")
    )
    totals = np.concatenate([np.flatnonzero(is_shown & (by_name["measure"] == n)) for n in _UNITS])
    measures, buckets = by_name["measure"][totals], by_name["bucket"][totals]
    units, scales = zip(*(_UNITS[measure] for measure in measures), strict=True)
    value, error, bias = (by_name[name][totals] * scales for name in ("value", "stderr", "bias"))
    parts = {"": value, "±95%": Z_95 * error, "bias": bias}
    titles = {"vega": "  expiry", "vega_by_segment": "  curve", "vega_by_asset": "  asset"}
    titles |= {f"{n}_by_asset": n.replace("_", " ") for n in ("delta", "hedge_delta", "gamma")}
    titles |= {name: name.replace("_", " ") for name in IN_THE_MARKETS_TERMS}
    titles["market_vega_by_asset"] = " "
    names = [
        f"{titles[name]} {bucket}" if bucket else name.replace("_", " ")
        for name, bucket in zip(measures, buckets, strict=True)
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
