"""Simulated paths."""

from typing import TYPE_CHECKING

import numpy as np

from gpu_rbergomi.plots.figures import new_figure
from gpu_rbergomi.pricing.paths import Paths

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_paths(paths: Paths, count: int = 3) -> "Figure":
    """The first `count` paths of the Volterra process, the vol and the price."""
    time, volterra, variance, price = paths.on_host(count)
    figure = new_figure(8, 7)
    panels = {"Volterra process": volterra, "vol, %": 100 * np.sqrt(variance), "price": price}
    for axes, (name, values) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
        axes.plot(time, values.T, linewidth=0.8)
        axes.set(ylabel=name, xlim=(0, time[-1]))
    figure.supxlabel("years", fontsize="medium")
    return figure
