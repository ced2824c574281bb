"""Smiles, simulated paths, and a book's risk."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from gpu_rbergomi.books.risk import Risk
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked_choice
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.plots.figures import maturity_label, new_figure
from gpu_rbergomi.pricing.european.price import PriceResult
from gpu_rbergomi.pricing.paths import Paths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 12


def plot_smiles(
    result: PriceResult, against: str = "log_strike", models: ArrayLike = 0
) -> "Figure":
    """A smile for each maturity, with a band for its error. Points that are not `ok` are crosses.

    `against` is "log_strike" or "delta", which is N(−d₊). `models` tells apart the smiles of a
    book that has several at one maturity.
    """
    from matplotlib import colormaps

    maturity, vol = result.maturity.ravel(), result.implied_vol.ravel()
    x = result.log_strike.ravel()
    deviation = vol * np.sqrt(maturity)
    if checked_choice("against", against, ["log_strike", "delta"]) == "delta":
        x = ndtr(x / deviation - deviation / 2)
    error = (Z_95 * result.implied_vol_stderr + np.nan_to_num(result.implied_vol_bias)).ravel()
    labels = np.ravel(models), np.ravel(0 if result.model_index is None else result.model_index)
    keys = np.column_stack(np.broadcast_arrays(maturity, *labels))
    smiles, smile_of = np.unique(keys, axis=0, return_inverse=True)
    shown = range(0, len(smiles), max(math.ceil(len(smiles) / _MOST_LINES), 1))
    figure = new_figure(8, 5)
    axes = figure.subplots()
    for smile, shade in zip(shown, np.linspace(0, 0.9, len(shown)), strict=True):
        rows = np.flatnonzero(smile_of.ravel() == smile)
        colour = colormaps["viridis"](shade)
        rows = rows[np.argsort(x[rows])]
        good, bad = (rows[(result.status.ravel()[rows] == "ok") == ok] for ok in (True, False))
        axes.plot(
            x[good], 100 * vol[good], ".-", color=colour, label=maturity_label(smiles[smile, 0])
        )
        band = 100 * (vol - error)[good], 100 * (vol + error)[good]
        axes.fill_between(x[good], *band, color=colour, alpha=0.25, linewidth=0)
        axes.plot(x[bad], 100 * vol[bad], "x", color=colour)
    some = f" ({len(shown)} of {len(smiles):,} smiles)" if len(shown) < len(smiles) else ""
    axes.set(title=f"Implied vols with 95% bands{some}", ylabel="implied vol, %")
    axes.set_xlabel("log-strike" if against == "log_strike" else "put delta, N(−d₊)")
    axes.legend(frameon=False, fontsize=8)
    return figure


def plot_paths(paths: Paths, count: int = 3) -> "Figure":
    """The first `count` paths of the Volterra process, the vol and the price."""
    time, volterra, variance, price = paths.on_host(count)
    vol = None if variance is None else 100 * np.sqrt(variance)
    named = {"Volterra process": volterra, "vol, %": vol, "price": price}
    panels = {name: values for name, values in named.items() if values is not None}
    if not panels:
        raise InputError(
            "These paths have no volterra, variance or price, so there is nothing to draw."
        )
    figure = new_figure(8, 1 + 2 * len(panels))
    grid = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (name, values) in zip(grid, panels.items(), strict=True):
        axes.plot(time, values.T, linewidth=0.8)
        axes.set(ylabel=name, xlim=(0, time[-1]))
    figure.supxlabel("years", fontsize="medium")
    return figure


def plot_risk(risk: Risk) -> "Figure":
    """The change in value against the spot, for each move of the vol; and the vega by maturity.
    Bars are 95% intervals."""
    figure = new_figure(10, 4)
    shocks, vega = figure.subplots(1, 2, width_ratios=[3, 2])
    for move, gain, error in zip(risk.vol_shocks, risk.shocks.T, risk.shocks_stderr.T, strict=True):
        label = f"{100 * move:+g} vol points" if move else "same vol"
        shocks.errorbar(100 * risk.spot_shocks, gain, Z_95 * error, marker=".", label=label)
    shocks.axhline(0, color="grey", linewidth=0.5)
    shocks.set(xlabel="move of the spot, %", ylabel="change in value")
    shocks.legend(frameon=False)
    vega.barh(risk.buckets, risk.vega_by_bucket / 100, xerr=Z_95 * risk.vega_by_bucket_stderr / 100)
    vega.axvline(0, color="grey", linewidth=0.5)
    vega.invert_yaxis()
    vega.set(xlabel="vega, for one vol point")
    vega.locator_params(axis="x", nbins=4)
    for axis in shocks.yaxis, vega.xaxis:
        axis.set_major_formatter(lambda value, _: f"{value:,.12g}".replace("-", "−"))
    error = float(f"{Z_95 * risk.value_stderr + np.nan_to_num(risk.value_bias):.2g}")
    figure.suptitle(f"Value {float(f'{risk.value:.5g}'):,.12g} ± {error:,.12g}")
    return figure
