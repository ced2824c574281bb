"""The variance that is expected after each date of a path, given the normals so far.

The kernel is a sum of exponentials, so a few factors carry the past and give the forecast of X at
any lag. They are the path's *state*. E[g²] given that is smooth in the logarithm of the lag. It is
worked out at a few lags, whose weights take in the curve and all its jumps.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import exprel

from gpu_rbergomi.backends.dated import DatedSimulation
from gpu_rbergomi.backends.forecasts import LAGS, Forecasts, Outlook
from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.common.rules import RULES, SAME_DATE
from gpu_rbergomi.models.forward_variance import Curves, ForwardVariance, with_values
from gpu_rbergomi.models.volatilities import Exponential, Polynomial, Volatility
from gpu_rbergomi.models.volterra import Model, with_parts
from gpu_rbergomi.schemes.memory import cell_mixture

_NODES, _ = legendre.leggauss(LAGS)
_FROM_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, LAGS - 1))
_SHARES = np.linspace(0, 1, 193)  # of the range of the lags, over each of which ξ is integrated
_MERGED = 6  # of those shares in one, for the skew, which need not be exact


class States:
    """The factors of paths with so many equal cells up to each date. A *column* is a place in
    `time`, which starts at 0. The forecasts hold up to the horizon."""

    def __init__(self, model: Model, time: Floats, counts: Integers, horizon: float) -> None:
        self.model, self.time, self._counts = model, time, counts
        steps = np.diff(time) / counts
        self.steps = np.append(steps[0], steps)
        """The length of the last cell before each column."""
        self.rates, self.masses = cell_mixture(model.kernel, float(steps.min()), horizon)
        over_a_cell = np.outer(steps, self.rates)
        self._decays = np.exp(-over_a_cell)
        self._gains = exprel(-over_a_cell) * np.sqrt(steps)[:, None]

        # What the cells between two dates add to the factors' covariance is a geometric series.
        of_pairs = over_a_cell[:, None] + over_a_cell[..., None]
        cells = counts[:, None, None]
        series = cells * exprel(-cells * of_pairs) / exprel(-of_pairs)
        added = self._gains[:, None] * self._gains[..., None] * series
        self.covariances = np.concatenate([np.zeros_like(added[:1]), added])
        """Of the factors, at each column."""
        for column, retained in enumerate(np.exp(-cells * of_pairs)):
            self.covariances[column + 1] += retained * self.covariances[column]

    def forecasts(self, simulation: DatedSimulation, outlook: Outlook | None = None) -> Forecasts:
        """Along the simulation's paths, from column 1 on, for as many as the outlook has."""
        dates = slice(len(outlook.weights) if outlook else None)
        counts = self._counts[dates]
        noise = simulation.noise._replace(steps=(int(counts.sum()),))
        return Forecasts(
            simulation.dtype, noise, counts, self._decays[dates], self._gains[dates], outlook
        )

    def forecast_loadings(self, columns: Integers, lags: Floats) -> tuple[Floats, Floats, Floats]:
        """For each column and each of its row of lags: the loadings of X's forecast on the factors,
        and the variances of that forecast and of X."""
        loadings = self.masses * np.exp(-lags[..., None] * self.rates)
        known = (loadings @ self.covariances[columns] * loadings).sum(axis=-1)
        times = self.time[columns, None] + lags
        total = self.model.kernel.variance(times.ravel()).reshape(times.shape)
        return loadings, known, np.maximum(total, known)

    def models(self, column: int, factors: Floats, edges: Floats) -> list[Model]:
        """As it is seen from each state. Its curve has segments that end at these lags, and at the
        jumps of today's."""
        now = self.time[column]
        curve = self.model.curve
        jumps = curve.times[:-1] - now
        ends = np.union1d(edges, jumps[jumps < edges.max()])
        ends = ends[ends > SAME_DATE]
        ends = ends[np.diff(ends, prepend=0) > SAME_DATE]
        middles = ends - np.diff(ends, prepend=0) / 2
        loadings, known, total = self.forecast_loadings(np.array([column]), middles[None])
        squares = self.model.volatility.expected_square(loadings[0] @ factors, known.T, total.T)
        rows = (squares.T * curve(now + middles)).clip(RULES["xi"].low, RULES["xi"].high)
        segments = ForwardVariance(ends, np.ones(len(ends)))
        return [with_parts(self.model, xi=with_values(segments, row)) for row in rows]

    def lags(self, column: int, last: float, spacing: float) -> Floats:
        """From 0 to the last, about this far apart in their logarithm."""
        offset = self.steps[column] / 4
        count = int(np.log1p(last / offset) / spacing) + 2
        return np.asarray(np.geomspace(offset, last + offset, count) - offset)


class Windows:
    """From the first to the last lag after each of some columns. The hybrid scheme holds V over
    each step. Every array has a row for each column."""

    def __init__(
        self,
        states: States,
        columns: Integers,
        first: Floats,
        last: Floats,
        is_hybrid: bool = False,
    ) -> None:
        self._states, self._columns = states, columns
        self._now, step = states.time[columns, None], states.steps[columns, None]
        self._offset = step / 4
        self._held = step if is_hybrid else 0.0
        self._low = np.log(first[:, None] + self._offset)
        self._width = np.maximum(np.log(last[:, None] + self._offset) - self._low, 1e-9)
        edges = self._lags(_SHARES)
        self._edges = np.round(edges / step) * step if is_hybrid else edges

    def outlook(self, with_skew: bool = False) -> Outlook:
        """The variance is ∫ ξ over the window, on each state's own curve. The skew is
        ∫∫ √ξ(t) ξ(u) K(u − t) over t < u, divided by the variance to the power 3/2."""
        states, volatility = self._states, self._states.model.volatility
        loadings, known, total = states.forecast_loadings(
            self._columns, self._lags((_NODES + 1) / 2)
        )
        masses = np.diff(Curves([states.model.curve]).integrals(0, self._now + self._edges))
        return Outlook(
            isinstance(volatility, Polynomial),
            loadings,
            _constants(volatility, known, total),
            (masses[:, None] @ self._legendre(self._edges))[:, 0] @ _FROM_LEGENDRE,
            self._skew_weights() if with_skew else None,
        )

    def _skew_weights(self) -> Floats:
        states = self._states
        edges = self._edges[:, ::_MERGED]
        widths = np.diff(edges)
        from_nodes = self._legendre(edges) @ _FROM_LEGENDRE
        middles = edges[:, 1:] - widths / 2
        count = widths.shape[1]
        earlier, later = np.triu_indices(count)
        is_same = earlier == later
        gaps = np.where(is_same, widths[:, later] / 4, middles[:, later] - middles[:, earlier])
        kernel = np.zeros((len(edges), count, count))
        kernel[:, earlier, later] = np.exp(-gaps[..., None] * states.rates) @ states.masses
        kernel[:, np.arange(count), np.arange(count)] /= 2
        vols, variances = (
            (states.model.curve.averages(self._now + edges, of_root) * widths)[..., None]
            * from_nodes
            for of_root in (True, False)
        )
        return np.asarray(vols.swapaxes(1, 2) @ kernel @ variances)

    def _lags(self, shares: Floats) -> Floats:
        return np.asarray(np.exp(self._low + self._width * shares) - self._offset)

    def _legendre(self, edges: Floats) -> Floats:
        """The polynomials between each two edges, in a last axis."""
        logs = np.log((edges[:, 1:] + edges[:, :-1] - self._held) / 2 + self._offset)
        return np.asarray(legendre.legvander(2 * (logs - self._low) / self._width - 1, LAGS - 1))


def _constants(volatility: Volatility, known: Floats, total: Floats) -> Floats:
    if isinstance(volatility, Polynomial):
        return volatility.square_coefficients(known, total)
    assert isinstance(volatility, Exponential)
    etas, weights = volatility.terms()
    etas, weights = etas[weights > 0], weights[weights > 0]
    offsets = np.log(weights) - etas * etas / 2 * known[..., None]
    pairs = np.stack(np.broadcast_arrays(etas, offsets), axis=-1) / np.log(2)
    return np.asarray(pairs.reshape(*known.shape, -1))


def remaining_variance(model: Model, time: Floats, simulation: DatedSimulation) -> Forecasts:
    """E[∫ V du] up to the last date, from each date before it. For the hybrid scheme it is of the
    steps after the one that has just begun."""
    is_hybrid = not simulation.by_cells
    states = States(model, time, simulation.grids[0].counts, float(time[-1]))
    columns = np.arange(1, len(time) - 1)
    first = states.steps[columns] if is_hybrid else np.zeros(len(columns))
    windows = Windows(states, columns, first, time[-1] - time[columns], is_hybrid)
    return states.forecasts(simulation, windows.outlook())
