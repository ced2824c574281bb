"""Simulated paths."""

from typing import TYPE_CHECKING

import numpy as np

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.plots.figures import new_figure
from gpu_rbergomi.pricing.paths import Paths

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_paths(paths: Paths, count: int = 3) -> "Figure":
    """The first `count` paths of the Volterra process, the vol and the price."""
    time, volterra, variance, price = paths.on_host(count)
    vol = None if variance is None else 100 * np.sqrt(variance)
    named = {"Volterra process": volterra, "vol, %": vol, "price": price}
    if not (panels := {name: values for name, values in named.items() if values is not None}):
        raise InputError("These paths have only increments, so there is nothing to draw.")
    figure = new_figure(8, 1 + 2 * len(panels))
    grid = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (name, values) in zip(grid, panels.items(), strict=True):
        axes.plot(time, values.T, linewidth=0.8)
        axes.set(ylabel=name, xlim=(0, time[-1]))
    figure.supxlabel("years", fontsize="medium")
    return figure
