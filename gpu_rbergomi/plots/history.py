"""The parameters of many days' fits."""

from typing import TYPE_CHECKING

import numpy as np

from gpu_rbergomi.calibration.history import CalibrationHistory
from gpu_rbergomi.plots.figures import new_figure, symbol

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = {
    "month_vol": ("1M variance\nswap, %", 100),
    "rmse": ("RMSE,\nvol points", 100),
}


def plot_history(history: CalibrationHistory) -> "Figure":
    """Each parameter by day, in a band of one standard error from the quotes."""
    shown = {name: (symbol(name), 1) for name in history.parameters} | _PANELS
    figure, columns = new_figure(8, 1.6 * len(shown)), history.columns()
    days = columns["date"].astype("datetime64[D]")
    panels = figure.subplots(len(shown), sharex=True)
    for axes, (name, (label, scale)) in zip(panels, shown.items(), strict=True):
        values = scale * columns[name]
        axes.plot(days, values, marker=".")
        error = np.nan_to_num(columns.get(f"{name}_quote_stderr", 0), posinf=0)
        axes.fill_between(days, values - error, values + error, alpha=0.2, linewidth=0)
        axes.set_ylabel(label)
    panels[-1].set_xticks(ticks := days[:: -(-len(days) // 6)], ticks.astype(str))
    return figure
