"""E[∫ V du] from each date of a path to its last, given the normals so far.

The kernel is a sum of exponentials, so a few factors carry the past and give the forecast of X at
any lag. E[g²] given that is smooth in the logarithm of the lag. It is worked out at a few nodes,
whose weights take in the curve and all its jumps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import exprel

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.common.arrays import Array, Floats, Integers
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.schemes.memory import cell_mixture

_NODES, _ = legendre.leggauss(12)
_FROM_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
_SHARES = np.linspace(0, 1, 193)  # of the range of the nodes, over each of which ξ is integrated


class _Date(NamedTuple):
    cells: slice
    """Since the date before."""
    gains: Floats
    """Of each factor from the normal of each of those cells."""
    decays: Floats
    loadings: Floats
    """Of each node's forecast on each factor. The others have a row for each node."""
    weights: Floats
    known: Floats
    total: Floats
    """The variances of the forecast, and of X."""


class Forecaster:
    """For paths with so many equal cells up to each date. The hybrid scheme holds V over a step, so
    for it the forecast is of the steps after the one that has just begun."""

    def __init__(self, model: Model, dates: Floats, counts: Integers, is_hybrid: bool) -> None:
        self._volatility, self._dates = model.volatility, list[_Date]()
        steps, stops = np.diff(dates, prepend=0) / counts, counts.cumsum()
        rates, masses = cell_mixture(model.kernel, float(steps.min()), float(dates[-1]))
        covariance = np.zeros((len(rates), len(rates)))
        for date, dt, count, stop in zip(dates[:-1], steps, counts, stops, strict=False):
            ages = dt * np.arange(count)[::-1]
            gains = np.exp(-np.outer(rates, ages)) * (exprel(-rates * dt) * np.sqrt(dt))[:, None]
            decays = np.exp(-rates * dt * count)[:, None]
            covariance = covariance * decays * decays.T + gains @ gains.T
            lags, weights = _quadrature(model, date, dates[-1] - date, dt, is_hybrid)
            loadings = masses * np.exp(-np.outer(lags, rates))
            known = (loadings @ covariance * loadings).sum(axis=1)
            total = np.maximum(model.kernel.variance(date + lags), known)
            own = weights[:, None], known[:, None], total[:, None]
            self._dates.append(_Date(slice(stop - count, stop), gains, decays, loadings, *own))

    def by_date(self, normals: Array, backend: Backend) -> Iterator[Array]:
        """For each date but the last. The normals are in float64, of shape (cells, paths)."""
        xp, factors = backend.xp, 0.0
        for cells, gains, decays, loadings, weights, known, total in self._dates:
            factors = factors * xp.asarray(decays) + backend.matmul(
                gains[None], normals[None, cells]
            )
            forecasts = backend.matmul(loadings[None], factors)[0]
            squares = self._volatility.expected_square(forecasts, known, total, xp)
            yield xp.maximum(backend.matmul(weights.T[None], squares[None])[0, 0], 0)


def _quadrature(
    model: Model, date: float, left: float, dt: float, is_hybrid: bool
) -> tuple[Floats, Floats]:
    """The lags of the nodes, and their weights in an integral against ξ."""
    offset, first = dt / 4, dt * is_hybrid
    low = np.log(first + offset)
    width = max(np.log(left + offset) - low, 1e-9)
    edges = np.exp(low + width * _SHARES) - offset
    edges = np.unique(np.round(edges / dt)) * dt if is_hybrid else edges
    places = 2 * (np.log((edges[1:] + edges[:-1] - first) / 2 + offset) - low) / width - 1
    masses = model.curve.averages(date + edges) * np.diff(edges)
    weights = masses @ legendre.legvander(places, len(_NODES) - 1) @ _FROM_LEGENDRE
    return np.exp(low + width * (_NODES + 1) / 2) - offset, weights
