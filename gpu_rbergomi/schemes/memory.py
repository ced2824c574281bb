"""A kernel as a few exponentials in real time, which carry the past over cells of any lengths."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from gpu_rbergomi.backends import dated
from gpu_rbergomi.common.arrays import Floats, Integers, Precision
from gpu_rbergomi.models.kernels import Kernel, Mixture

_SPACING = 0.9  # between the logarithms of the rates that stand for a kernel
_SLOWEST, _FASTEST = 0.1, 12.0  # over the horizon, and over the shortest step


def cell_mixture(kernel: Kernel, shortest_step: float, horizon: float) -> Mixture:
    """Good to about 1e-4 in the weight of one cell on another, with errors of either sign.

    The fastest terms reach no further than from a cell to the next, with a weight of mass / rate²
    times what all share. So one term stands for them all.
    """
    fastest = _FASTEST / shortest_step
    rates, masses = kernel.mixture(_SLOWEST / horizon, 1e4 * fastest, _SPACING)
    is_fast = rates > fastest
    if not is_fast.any():
        return Mixture(rates, masses)
    rate = rates[is_fast].min()
    mass = masses[is_fast] @ (rate / rates[is_fast]) ** 2
    return Mixture(np.append(rates[~is_fast], rate), np.append(masses[~is_fast], mass))


class Memory(NamedTuple):
    """What depends on the kernel and the cells alone, as `DatedGrid` and `DateCoefficients` have
    it."""

    factors: Floats
    variances: Floats
    """Of each cell's Y."""
    own_weights: Floats
    last_weights: Floats
    residual_weights: Floats


@lru_cache(maxsize=64)  # for the next round, and for a model's bumped versions
def memory(
    kernel: Kernel, times: tuple[float, ...], cell_counts: tuple[int, ...], dtype: Precision
) -> Memory:
    """With x a rate, a factor is ∫ exp(−x (t − s)) dW¹(s) as the grid's normals show it, over what
    one of the present cells adds for each unit of its z."""
    dates, counts = np.array(times), np.array(cell_counts)
    spans = np.diff(dates, prepend=0)
    dt = (spans / counts)[:, None]
    rates, masses = cell_mixture(kernel, float(dt.min()), times[-1])
    gains = exprel(-rates * dt) * np.sqrt(dt)
    on_date = masses * gains
    rows = np.array(
        [
            np.vstack([gains[:1], gains[:-1]]) / gains,
            np.exp(-rates * dt),
            on_date * exprel(-rates * dt),
            on_date,
            on_date * exprel(-rates * np.append(spans[1:], spans[-1])[:, None]),
            on_date * exprel(-rates * np.append(dates[-1] - dates[:-1], spans[-1])[:, None]),
        ]
    )
    # The variances are of the process as it is rounded, so that E[V] = ξ in float32 too.
    factors = rows.astype(dtype).astype(np.float64).swapaxes(0, 1)
    own_weights, at_end = kernel.own_weights(dt[:, 0])
    last_weights = at_end - factors[:, dated.ON_VOLTERRA].sum(axis=1)
    by_cell, seen = _variances(factors, counts, last_weights)
    by_cell += (own_weights * own_weights).repeat(counts)
    residuals = np.sqrt((kernel.variance(dates) - seen).clip(0))
    return Memory(factors, by_cell, own_weights, last_weights, residuals)


def _variances(factors: Floats, counts: Integers, last_weights: Floats) -> tuple[Floats, Floats]:
    """Of what earlier cells add to each cell's Y, and of what the grid shows of Y on each date."""
    by_cell = []
    seen = np.empty(len(counts))
    covariance = np.zeros((factors.shape[-1],) * 2)
    for date, (rescales, decays, loadings, on_date, *_) in enumerate(factors):
        covariance *= np.outer(rescales, rescales)
        powers = decays ** np.arange(counts[date] + 1)[:, None]
        reach = powers[:-1] * loadings
        since = reach.sum(axis=1) ** 2
        by_cell.append((reach @ covariance * reach).sum(axis=1) + since.cumsum() - since)
        covariance = covariance * np.outer(powers[-1], powers[-1]) + powers[:-1].T @ powers[:-1]
        last = last_weights[date]
        seen[date] = on_date @ covariance @ on_date + last * (last + 2 * on_date.sum())
    return np.concatenate(by_cell), seen
