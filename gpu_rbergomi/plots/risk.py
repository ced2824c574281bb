"""A book's gains under shocks, beside its vega."""

from typing import TYPE_CHECKING

import numpy as np

from gpu_rbergomi.books.risk import Risk
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.plots.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    error = float(f"{Z_95 * risk.value_stderr + np.nan_to_num(risk.value_bias):.2g}")
    figure.suptitle(f"Value {float(f'{risk.value:.5g}'):,.12g} ± {error:,.12g}")
    return figure
