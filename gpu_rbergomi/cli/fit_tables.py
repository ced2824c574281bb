"""A fit, and the fits of many days, as a terminal shows them."""

from gpu_rbergomi.calibration.history import CalibrationHistory
from gpu_rbergomi.calibration.report import Calibration
from gpu_rbergomi.cli.display import Column, or_dash, show


def report(result: Calibration) -> str:
    lines = ["", f"{'years':>8} {'forward':>10} {'quotes':>7} {'RMSE':>6} {'in spread':>10}"]
    for years, forward, count, rmse, inside in zip(*result.by_expiry().values(), strict=True):
        cells = or_dash(forward, ".6g"), or_dash(inside, ".0%")
        lines.append(f"{years:8.4f} {cells[0]:>10} {count:7,} {100 * rmse:6.2f} {cells[1]:>10}")
    if vix := result.vix:
        lines += ["", f"{'years':>8} {'VIX future':>10} {'model':>7} {'quotes':>7} {'RMSE':>6}"]
        for years, future, own, count, rmse in zip(*vix.by_expiry().values(), strict=True):
            market = or_dash(100 * future, ".2f")
            lines.append(f"{years:8.4f} {market:>10} {100 * own:7.2f} {count:7,} {100 * rmse:6.2f}")
    lines.append("")
    parameters = result.model.parameters()
    for name, value in parameters.items():
        error = "fixed"
        if result.quote_stderr and name in result.stderr:
            from_quotes = or_dash(result.quote_stderr[name], ".4f")
            error = f"± {result.stderr[name]:.4f} from the noise, ± {from_quotes} from the quotes"
        lines.append(f"{name:<{max(map(len, parameters))}} {value:7.4f} {error}")
    inside = f", {result.inside_spread:.0%} inside the spread" * (result.inside_spread >= 0)
    lines.append(
        f"\nRMSE {100 * result.rmse:.3f} vol points on {len(result.quotes):,} quotes{inside}."
    )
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
    found = history.columns()

    def column(name: str, title: str, style: str, scale: float = 1) -> Column:
        return Column(title, [or_dash(scale * value, style) for value in found[name]])

    statuses = [status.partition(":")[0] for status in found["status"]]
    columns = [
        *(column(name, name, ".4f") for name in history.parameters),
        column("month_vol", "1M vol %", ".2f", 100),
        column("rmse", "RMSE", ".3f", 100),
        column("quotes", "quotes", ","),
        Column("status", statuses, is_text=True),
    ]
    show(Column("date", found["date"].tolist(), True), [columns], [s != "ok" for s in statuses])
