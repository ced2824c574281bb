"""A fit, and the fits of many days, as a terminal shows them."""

from gpu_rbergomi.calibration.history import CalibrationHistory
from gpu_rbergomi.calibration.report import Calibration
from gpu_rbergomi.cli.display import Column, or_dash, show


def report(result: Calibration) -> str:
    lines = ["", f"{'years':>8} {'forward':>10} {'quotes':>7} {'RMSE':>6} {'in spread':>10}"]
    for years, forward, count, rmse, inside in zip(*result.by_expiry().values(), strict=True):
        cells = or_dash(forward, ".6g"), or_dash(inside, ".0%")
        lines.append(f"{years:8.4f} {cells[0]:>10} {count:7,} {100 * rmse:6.2f} {cells[1]:>10}")
    lines.append("")
    for name in "hurst", "eta", "rho":
        error = "fixed"
        if result.quote_stderr and name in result.stderr:
            from_quotes = or_dash(result.quote_stderr[name], ".4f")
            error = f"± {result.stderr[name]:.4f} from the noise, ± {from_quotes} from the quotes"
        lines.append(f"{name:<5} {getattr(result.model, name):7.4f} {error}")
    inside = f", {result.inside_spread:.0%} inside the spread" * (result.inside_spread >= 0)
    lines += [
        f"\nRMSE {100 * result.rmse:.3f} vol points on {len(result.quotes):,} quotes{inside}.",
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
        *(column(name, name, ".4f") for name in ("hurst", "eta", "rho")),
        column("month_vol", "1M vol %", ".2f", 100),
        column("rmse", "RMSE", ".3f", 100),
        column("quotes", "quotes", ","),
        Column("status", statuses, is_text=True),
    ]
    show(Column("date", found["date"].tolist(), True), [columns], [s != "ok" for s in statuses])
