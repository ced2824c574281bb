"""A fit beside its quotes."""

import math
from typing import TYPE_CHECKING

import numpy as np

from gpu_rbergomi.calibration.report import Calibration
from gpu_rbergomi.plots.figures import new_figure, term_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SMILES = 48


def plot_calibration(result: Calibration) -> "Figure":
    """Bid, ask and model smiles by expiry, above the forward variance curve."""
    smiles = list(result.quotes.expiries())
    smiles = smiles[:: math.ceil(len(smiles) / _MOST_SMILES)]
    across = math.ceil(math.sqrt(len(smiles)))
    down = math.ceil(len(smiles) / across)
    figure = new_figure(max(2.4 * across, 7.5), 1.9 * down + 3.2)
    halves = figure.add_gridspec(2, 1, height_ratios=[1.9 * down + 0.6, 2.6])
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    grid = top.subplots(down, across, squeeze=False).ravel()
    for axes, (maturity, where) in zip(grid, smiles, strict=False):
        _draw_smile(axes, result, maturity, where)
    for axes in grid[len(smiles) :]:
        axes.remove()
    grid[0].legend(fontsize=7, frameon=False)
    top.supxlabel("log-strike", fontsize=9)
    top.supylabel("implied vol, %", fontsize=9)
    _draw_curve(bottom.subplots(), result)
    model = result.model
    figure.suptitle(
        f"H = {model.hurst:.3f}, η = {model.eta:.2f}, ρ = {model.rho:.2f}: "
        f"RMSE {100 * result.rmse:.2f} vol points on {len(result.quotes):,} quotes"
    )
    return figure


def _draw_smile(axes: "Axes", result: Calibration, maturity: float, where: slice) -> None:
    quotes, k = result.quotes, result.quotes.log_strike[where]
    sides = {"ask": (quotes.ask, "tab:blue"), "bid": (quotes.bid, "tab:orange")}
    if np.isnan(quotes.bid).all():
        sides = {"market": (quotes.mid, "tab:blue")}
    for label, (vols, colour) in sides.items():
        axes.plot(k, 100 * vols[where], ".", color=colour, markersize=3, label=label)
    axes.plot(k, 100 * result.repriced.implied_vol[where], "k", linewidth=0.9, label="model")
    axes.set_title(term_label(maturity), fontsize=8, pad=2)
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize=7)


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
