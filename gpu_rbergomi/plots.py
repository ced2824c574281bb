"""Pictures. They need Matplotlib, from the extra `plot`."""

import math
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from gpu_rbergomi.calibration.report import Calibration
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.atomic import replacing
from gpu_rbergomi.paths import Paths
from gpu_rbergomi.result import PriceResult
from gpu_rbergomi.rules import checked_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SMILES, _MOST_LINES = 48, 12


def check_plottable(path: Path | None = None) -> None:
    """Raise now what drawing and saving would raise after a long run."""
    if find_spec("matplotlib") is None:
        raise InputError('Plots need Matplotlib: pip install ".[plot]".')
    if path:
        checked_choice("The picture's extension", path.suffix.lower(), [".png", ".svg", ".pdf"])


def save(figure: "Figure", path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def plot_smiles(
    result: PriceResult, against: str = "log_strike", models: ArrayLike = 0
) -> "Figure":
    """A smile for each maturity, with a band for its error. Points that are not `ok` are crosses.

    `against` is "log_strike" or "delta", which is N(−d₊). `models` tells apart the smiles of a
    book that has several at one maturity.
    """
    check_plottable()
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    maturity, vol = result.maturity.ravel(), result.implied_vol.ravel()
    x, deviation = result.log_strike.ravel(), vol * np.sqrt(maturity)
    if checked_choice("against", against, ["log_strike", "delta"]) == "delta":
        x = ndtr(x / deviation - deviation / 2)
    error = (1.96 * result.implied_vol_stderr + np.nan_to_num(result.implied_vol_bias)).ravel()
    keys = np.column_stack([maturity, np.broadcast_to(np.ravel(models), maturity.shape)])
    smiles, smile_of = np.unique(keys, axis=0, return_inverse=True)
    shown = range(0, len(smiles), max(math.ceil(len(smiles) / _MOST_LINES), 1))
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    for smile, shade in zip(shown, np.linspace(0, 0.9, len(shown)), strict=True):
        rows, colour = np.flatnonzero(smile_of.ravel() == smile), colormaps["viridis"](shade)
        rows = rows[np.argsort(x[rows])]
        good, bad = (rows[(result.status.ravel()[rows] == "ok") == ok] for ok in (True, False))
        axes.plot(x[good], 100 * vol[good], ".-", color=colour, label=_term(smiles[smile, 0]))
        band = 100 * (vol - error)[good], 100 * (vol + error)[good]
        axes.fill_between(x[good], *band, color=colour, alpha=0.25, linewidth=0)
        axes.plot(x[bad], 100 * vol[bad], "x", color=colour)
    some = f" ({len(shown)} of {len(smiles):,} smiles)" * (len(shown) < len(smiles))
    axes.set(title=f"Implied vols with 95% bands{some}", ylabel="implied vol, %")
    axes.set_xlabel("log-strike" if against == "log_strike" else "put delta, N(−d₊)")
    axes.legend(frameon=False, fontsize=8)
    return figure


def plot_paths(paths: Paths, count: int = 3) -> "Figure":
    """The first `count` paths of the Volterra process, the vol and the price."""
    check_plottable()
    from matplotlib.figure import Figure

    time, volterra, variance, price = paths.on_host(count)
    figure = Figure(figsize=(8, 7), layout="constrained")
    panels = {"Volterra process": volterra, "vol, %": 100 * np.sqrt(variance), "price": price}
    for axes, (name, values) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
        axes.plot(time, values.T, linewidth=0.8)
        axes.set(ylabel=name, xlim=(0, time[-1]))
    figure.supxlabel("years", fontsize="medium")
    return figure


def _term(maturity: float) -> str:
    days = round(365 * maturity, int(maturity < 0.01))
    return f"{days:g} day{'s' * int(days != 1)}" if maturity < 1 else f"{maturity:.2f} years"


def plot_calibration(result: Calibration) -> "Figure":
    """Bid, ask and model smiles by expiry, above the forward variance curve."""
    check_plottable()
    from matplotlib.figure import Figure

    smiles = list(result.quotes.expiries())
    smiles = smiles[:: math.ceil(len(smiles) / _MOST_SMILES)]
    across = math.ceil(math.sqrt(len(smiles)))
    down = math.ceil(len(smiles) / across)
    figure = Figure(figsize=(max(2.4 * across, 7.5), 1.9 * down + 3.2), layout="constrained")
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
    axes.set_title(_term(maturity), fontsize=8, pad=2)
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
