"""A `Leverage` as a table for each cell, in which a path finds its factor without a search."""

from functools import lru_cache

import numpy as np

from gpu_rbergomi.backends.dated import LEVERAGE_NODES
from gpu_rbergomi.common.arrays import Floats, Precision
from gpu_rbergomi.models.leverage import Leverage

# Times √t, this is the x within which half the nodes lie: two deviations at a vol of 20%.
_SCALE = 0.4


@lru_cache(maxsize=32)  # for a model's bumped versions, which share it
def leverage_table(leverage: Leverage, edges: tuple[float, ...], dtype: Precision) -> Floats:
    """`DatedGrid.leverage`, for the cells between these times."""
    times, own = np.array(edges), leverage.log_moneyness
    table = np.empty((len(times) - 1, 1 + LEVERAGE_NODES), dtype)
    table[:, 0] = _SCALE * np.sqrt((times[1:] + times[:-1]) / 2)
    shares = np.linspace(-1, 1, LEVERAGE_NODES) * (1 - 1e-9)
    nodes = shares / (1 - np.abs(shares))
    for row, means in zip(table, leverage.averages(times), strict=True):
        row[1:] = np.interp(float(row[0]) * nodes, own, means)
    return table
