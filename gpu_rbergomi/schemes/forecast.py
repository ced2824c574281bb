"""The variance that is expected after each date of a path, given the normals so far.

The kernel is a sum of exponentials, so a few factors carry the past and give the forecast of X at
any lag. They are the path's *state*. E[g²] given that is smooth in the logarithm of the lag. It is
worked out at a few nodes, whose weights take in the curve and all its jumps.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import exprel

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.common.arrays import Array, Floats, Integers
from gpu_rbergomi.common.rules import RULES, SAME_DATE
from gpu_rbergomi.models.forward_variance import ForwardVariance, with_values
from gpu_rbergomi.models.volterra import Model, with_parts
from gpu_rbergomi.schemes.memory import cell_mixture

_NODES, _ = legendre.leggauss(12)
_FROM_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
_SHARES = np.linspace(0, 1, 193)  # of the range of the nodes, over each of which ξ is integrated
_MERGED = 6  # of those shares in one, for the skew, which need not be exact


class _Interval(NamedTuple):
    """From one date to the next."""

    cells: slice
    gains: Floats
    """Of each factor from the normal of each of those cells."""
    decays: Floats


class States:
    """The factors of paths with so many equal cells up to each date. A *column* is a place in
    `time`, which starts at 0. The forecasts hold up to the horizon."""

    def __init__(self, model: Model, time: Floats, counts: Integers, horizon: float) -> None:
        self.model, self.time, self._intervals = model, time, list[_Interval]()
        steps = np.diff(time) / counts
        self.steps = np.append(steps[0], steps)
        """The length of the last cell before each column."""
        self.rates, self.masses = cell_mixture(model.kernel, float(steps.min()), horizon)
        self.covariances = [np.zeros((len(self.rates), len(self.rates)))]
        for dt, count, stop in zip(steps, counts, counts.cumsum(), strict=True):
            ages = dt * np.arange(count)[::-1]
            newest = exprel(-self.rates * dt) * np.sqrt(dt)
            gains = np.exp(-np.outer(self.rates, ages)) * newest[:, None]
            decays = np.exp(-self.rates * dt * count)[:, None]
            self.covariances.append(self.covariances[-1] * decays * decays.T + gains @ gains.T)
            self._intervals.append(_Interval(slice(stop - count, stop), gains, decays))

    def by_date(self, normals: Array, backend: Backend) -> Iterator[Array]:
        """Of shape (factors, paths), from column 1 on. The normals have a row for each cell."""
        factors = 0.0
        for cells, gains, decays in self._intervals:
            factors = factors * backend.xp.asarray(decays.astype(normals.dtype))
            factors = factors + product(gains, normals[cells], backend)
            yield factors

    def forecast_terms(self, column: int, lags: Floats) -> tuple[Floats, Floats, Floats]:
        """With a row for each lag: the loadings of X's forecast on the factors, and the variances
        of that forecast and of X."""
        loadings = self.masses * np.exp(-np.outer(lags, self.rates))
        known = (loadings @ self.covariances[column] * loadings).sum(axis=1)
        total = np.maximum(self.model.kernel.variance(self.time[column] + lags), known)
        return loadings, known[:, None], total[:, None]

    def models(self, column: int, factors: Floats, edges: Floats) -> list[Model]:
        """As it is seen from each state. Its curve has pieces that end at these lags, and at the
        jumps of today's."""
        now, curve = self.time[column], self.model.curve
        jumps = curve.times[:-1] - now
        ends = np.union1d(edges, jumps[jumps < edges.max()])
        ends = ends[ends > SAME_DATE]
        ends = ends[np.diff(ends, prepend=0) > SAME_DATE]
        middles = ends - np.diff(ends, prepend=0) / 2
        loadings, known, total = self.forecast_terms(column, middles)
        squares = self.model.volatility.expected_square(loadings @ factors, known, total)
        rows = (squares.T * curve(now + middles)).clip(RULES["xi"].low, RULES["xi"].high)
        pieces = ForwardVariance(ends, np.ones(len(ends)))
        return [with_parts(self.model, xi=with_values(pieces, row)) for row in rows]

    def lags(self, column: int, last: float, spacing: float) -> Floats:
        """From 0 to the last, about this far apart in their logarithm."""
        offset = self.steps[column] / 4
        count = int(np.log1p(last / offset) / spacing) + 2
        return np.asarray(np.geomspace(offset, last + offset, count) - offset)


class Outlook:
    """The variance that is expected between two lags after a column. The hybrid scheme holds V
    over each step."""

    def __init__(
        self, states: States, column: int, first: float, last: float, is_hybrid: bool = False
    ) -> None:
        self._states, self._now, dt = states, states.time[column], states.steps[column]
        self._offset, self._held = dt / 4, dt * is_hybrid
        self._low = np.log(first + self._offset)
        self._width = max(np.log(last + self._offset) - self._low, 1e-9)
        edges = self._lags(_SHARES)
        self._edges = np.unique(np.round(edges / dt)) * dt if is_hybrid else edges
        self._loadings, *self._variances = states.forecast_terms(
            column, self._lags((_NODES + 1) / 2)
        )
        masses = states.model.curve.averages(self._now + self._edges) * np.diff(self._edges)
        self._weights = masses @ self._from_nodes(self._edges)

    def variance(self, factors: Array, backend: Backend) -> Array:
        """∫ ξ, on each state's own curve."""
        return self._total(self._squares(factors, backend), backend)

    def variance_and_skew(self, factors: Array, backend: Backend) -> tuple[Array, Array]:
        """The second is ∫∫ √ξ(t) ξ(u) K(u − t) over t < u, over the first to the power 3/2."""
        xp, squares = backend.xp, self._squares(factors, backend)
        total = xp.maximum(self._total(squares, backend), 1e-20)
        double = (xp.sqrt(squares) * product(self._skew_weights, squares, backend)).sum(axis=0)
        return total, double / (total * xp.sqrt(total))

    def _squares(self, factors: Array, backend: Backend) -> Array:
        forecasts, (known, total) = product(self._loadings, factors, backend), self._variances
        return self._states.model.volatility.expected_square(forecasts, known, total, backend.xp)

    def _total(self, squares: Array, backend: Backend) -> Array:
        return backend.xp.maximum(product(self._weights[None], squares, backend)[0], 0)

    @cached_property
    def _skew_weights(self) -> Floats:
        states, edges = self._states, self._edges[::_MERGED]
        widths, from_nodes = np.diff(edges), self._from_nodes(edges)
        middles = edges[1:] - widths / 2
        gaps = np.abs(middles - middles[:, None]) + np.diag(widths / 4)
        kernel = np.triu(np.exp(-gaps[..., None] * states.rates) @ states.masses)
        np.fill_diagonal(kernel, kernel.diagonal() / 2)
        early, late = (
            (states.model.curve.averages(self._now + edges, of_root) * widths)[:, None] * from_nodes
            for of_root in (True, False)
        )
        return np.asarray(early.T @ kernel @ late)

    def _lags(self, shares: Floats) -> Floats:
        return np.asarray(np.exp(self._low + self._width * shares) - self._offset)

    def _from_nodes(self, edges: Floats) -> Floats:
        """What reads a value between each two edges off those at the nodes."""
        logs = np.log((edges[1:] + edges[:-1] - self._held) / 2 + self._offset)
        places = 2 * (logs - self._low) / self._width - 1
        return np.asarray(legendre.legvander(places, len(_NODES) - 1) @ _FROM_LEGENDRE)


class Forecaster:
    """E[∫ V du] from each date to the last. For the hybrid scheme it is of the steps after the one
    that has just begun."""

    def __init__(self, model: Model, time: Floats, counts: Integers, is_hybrid: bool) -> None:
        self._states = states = States(model, time, counts, float(time[-1]))
        self._outlooks = [
            Outlook(states, column, first, time[-1] - time[column], is_hybrid)
            for column, first in enumerate(states.steps[1:-1] * is_hybrid, start=1)
        ]

    def by_date(self, normals: Array, backend: Backend) -> Iterator[Array]:
        """For each date but the last. The normals are in float64, of shape (cells, paths)."""
        states = self._states.by_date(normals, backend)
        for outlook, factors in zip(self._outlooks, states, strict=False):
            yield outlook.variance(factors, backend)


def product(matrix: Floats, array: Array, backend: Backend) -> Array:
    """In the array's precision."""
    found = backend.matmul(matrix.astype(array.dtype)[None], array[None])[0]
    return found.astype(array.dtype, copy=False)
