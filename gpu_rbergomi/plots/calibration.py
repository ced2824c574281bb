"""A fit beside its quotes, and the parameters of many days' fits."""

import math
from typing import TYPE_CHECKING

import numpy as np

from gpu_rbergomi.calibration.history import CalibrationHistory
from gpu_rbergomi.calibration.report import Calibration
from gpu_rbergomi.calibration.vix import VixFit
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.plots.figures import maturity_label, new_figure, symbol

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SMILES, _MOST_NAMED, _MOST_LEVERAGES = 48, 4, 5
_PANELS = {
    "month_vol": ("1M variance\nswap, %", 100),
    "rmse": ("RMSE,\nvol points", 100),
}


def plot_calibration(result: Calibration) -> "Figure":
    """Bid, ask and model smiles by expiry, above the forward variance curve. A joint fit has the
    VIX's smiles and futures too. One with a leverage has that, and the smiles before it."""
    markets = [("implied vol, %", result.quotes, result.repriced.implied_vol)]
    if vix := result.vix:
        markets.append(("VIX implied vol, %", vix.quotes, vix.model_vols))
    shown = [_some_expiries(quotes) for _, quotes, _ in markets]
    across = math.ceil(math.sqrt(max(map(len, shown))))
    downs = [math.ceil(len(smiles) / across) for smiles in shown]
    heights = [*(1.9 * down + 0.6 for down in downs), 2.6]
    figure = new_figure(max(2.4 * across, 7.5), sum(heights))
    rows = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    for row, ((label, quotes, vols), smiles) in enumerate(zip(markets, shown, strict=True)):
        part = figure.add_subfigure(rows[row])
        grid = part.subplots(downs[row], across, squeeze=False).ravel()
        for axes, (maturity, where) in zip(grid, smiles, strict=False):
            _draw_smile(axes, quotes, vols, maturity, where)
            if result.before is not None:
                before = quotes.log_strike[where], 100 * result.before[where]
                axes.plot(*before, "--", color="tab:gray", linewidth=0.8, label="no leverage")
        for axes in grid[len(smiles) :]:
            axes.remove()
        grid[0].legend(fontsize=7, frameon=False)
        part.supxlabel("log-strike", fontsize=9)
        part.supylabel(label, fontsize=9)
    bottom = figure.add_subfigure(rows[-1]).subplots(
        1, (len(markets) if result.before is None else len(markets) + 1), squeeze=False
    )[0]
    _draw_curve(bottom[0], result)
    if vix:
        _draw_futures(bottom[1], vix)
    elif result.before is not None:
        _draw_leverage(bottom[1], result)
    figure.suptitle(_title(result))
    return figure


def _some_expiries(quotes: Quotes) -> list[tuple[float, slice]]:
    smiles = list(quotes.expiries())
    return smiles[:: math.ceil(len(smiles) / _MOST_SMILES)]


def _title(result: Calibration) -> str:
    parameters = result.model.parameters()
    values = (
        f"{symbol(n)} = {v:.{3 if n in ('hurst', 'shift') else 2}f}" for n, v in parameters.items()
    )
    title = ", ".join(values) if len(parameters) <= _MOST_NAMED else f"The {result.family} family"
    title += f": RMSE {100 * result.rmse:.2f} vol points on {len(result.quotes):,} quotes"
    if result.before is not None:
        title += f"\nWith no leverage it is {100 * result.rmse_before:.2f}"
    if result.vix:
        title += f"\nVIX: RMSE {100 * result.vix_rmse:.1f} vol points"
        title += f", and {100 * result.future_rmse:.2f} on the futures"
    return title


def _draw_smile(axes: "Axes", quotes: Quotes, vols: Floats, maturity: float, where: slice) -> None:
    k = quotes.log_strike[where]
    sides = {"ask": (quotes.ask, "tab:blue"), "bid": (quotes.bid, "tab:orange")}
    if np.isnan(quotes.bid).all():
        sides = {"market": (quotes.mid, "tab:blue")}
    for label, (market, colour) in sides.items():
        axes.plot(k, 100 * market[where], ".", color=colour, markersize=3, label=label)
    axes.plot(k, 100 * vols[where], "k", linewidth=0.9, label="model")
    axes.set_title(maturity_label(maturity), fontsize=8, pad=2)
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize=7)


def _draw_futures(axes: "Axes", vix: VixFit) -> None:
    axes.plot(vix.maturity, 100 * vix.model_futures, "k", label="model")
    axes.plot(vix.maturity, 100 * vix.futures, ".", color="tab:red", label="market")
    axes.set(xlabel="years", ylabel="VIX future", xlim=(0, None))
    axes.legend(fontsize=8, frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))


def _draw_leverage(axes: "Axes", result: Calibration) -> None:
    """At a few expiries, over their quotes."""
    quotes = result.quotes
    values = result.columns()["leverage"]
    smiles = list(quotes.expiries())
    for maturity, where in smiles[:: -math.ceil(len(smiles) / _MOST_LEVERAGES)][::-1]:
        deviation = np.interp(0, quotes.log_strike[where], quotes.mid[where]) * maturity**0.5
        axes.plot(
            quotes.log_strike[where] / deviation, values[where], label=maturity_label(maturity)
        )
    axes.set(xlabel="log-moneyness, in deviations", ylabel="leverage")
    axes.legend(fontsize=8, frameon=False, ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1))


def _draw_curve(axes: "Axes", result: Calibration) -> None:
    swaps, curve = result.variance_swaps, result.model.curve
    shown = swaps.maturity <= result.quotes.maturity.max()
    times = swaps.maturity[shown]
    axes.stairs(
        100 * np.sqrt(curve(times)), np.append(0, times), baseline=None, label="model, forward"
    )
    axes.plot(times, 100 * np.sqrt(curve.variance_swap(times)), "k", label="model, variance swap")
    axes.plot(
        times, 100 * np.sqrt(swaps.rate[shown]), ".", color="tab:red", label="market, variance swap"
    )
    axes.set(xlabel="years", ylabel="√variance, %", xlim=(0, None))
    axes.legend(fontsize=8, frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))


def plot_history(history: CalibrationHistory) -> "Figure":
    """Each parameter by day, in a band of one standard error from the quotes."""
    shown = {name: (symbol(name), 1) for name in history.parameters} | _PANELS
    figure = new_figure(8, 1.6 * len(shown))
    columns = history.columns()
    days = columns["date"].astype("datetime64[D]")
    panels = figure.subplots(len(shown), sharex=True)
    for axes, (name, (label, scale)) in zip(panels, shown.items(), strict=True):
        values = scale * columns[name]
        axes.plot(days, values, marker=".")
        error = np.nan_to_num(columns.get(f"{name}_quote_stderr", 0), posinf=0)
        axes.fill_between(days, values - error, values + error, alpha=0.2, linewidth=0)
        axes.set_ylabel(label)
    ticks = days[:: -(-len(days) // 6)]
    panels[-1].set_xticks(ticks, ticks.astype(str))
    return figure
