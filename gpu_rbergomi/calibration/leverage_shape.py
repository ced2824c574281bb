"""The leverages that a fit chooses among, and roughly how each moves the implied vols.

ln L is a cubic spline in a power of the time, and in the log-spot over its deviation. Beside its
coefficients, a *point* has a factor on the vol between each two expiries, which ends up in ξ.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from gpu_rbergomi.calibration.surface import rescaled
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.models.leverage import Leverage
from gpu_rbergomi.models.volterra import Leveraged, PlainModel

_MOST_IN_TIME, _IN_SPOT = 32, 15  # splines
# The splines are even in this power of the time, and start no later than the second, in years.
_POWER, _FIRST_TIME = 0.3, 2 / 365
_LOWEST, _HIGHEST = -6, 3  # deviations, beyond which L is flat
_TIMES_A_SPLINE, _COLUMNS, _DIGITS = 2, 101, 5  # of the table that a spline becomes
_MOST_LOG = 1.5  # of L, either way
_STEP = 1e-6  # as a share of its time: how soon one factor gives way to the next
_SHARES, _NORMALS, _FINE = 24, 7, 301  # nodes, for the slopes
_ON_SIZE, _ON_FACTORS = 0.01, 0.05  # in the penalty, beside 1 on each bend


class LeverageShape:
    def __init__(self, model: PlainModel, expiries: Floats, at_money: Floats) -> None:
        """`at_money` has the market's vol at each expiry."""
        self._model, self._expiries, self._at_money = model, expiries, at_money
        self._span = min(_FIRST_TIME, expiries[0] / 3) ** _POWER, expiries[-1] ** _POWER
        self._rows = int(np.clip(2 * len(expiries) + 2, 6, _MOST_IN_TIME))
        self.size = self._rows * _IN_SPOT + len(expiries)

        self._times = np.linspace(*self._span, _TIMES_A_SPLINE * self._rows) ** (1 / _POWER)
        deviations = self._deviation(self._times)
        ends = np.arcsinh(np.array([_LOWEST, _HIGHEST]) * deviations.max() / deviations.min())
        self._columns = deviations.min() * np.sinh(np.linspace(ends[0], ends[1], _COLUMNS))
        self._by_time = self._in_time(self._times)
        self._by_spot = _in_spot(self._columns / deviations[:, None])

    def on_the_plain_curve(self, point: Floats) -> Leveraged:
        """With the factors in its leverage, so that all points have one plain model."""
        smooth = self._leverage(point)
        edges = self._expiries[:-1]
        times = np.union1d(self._times, np.outer(edges, [1 - _STEP, 1 + _STEP]))
        factors = np.exp(self._log_factors(point))[edges.searchsorted(times), None]
        values = smooth(times[:, None], self._columns) * factors
        return Leveraged(self._model, Leverage(times, self._columns, values))

    def model(self, point: Floats) -> Leveraged:
        """The same vols, with the factors in its curve."""
        ends = np.append(self._expiries[:-1], np.inf)
        factors = np.exp(2 * self._log_factors(point))
        curve = rescaled(self._model.curve, ends, factors) if point.any() else self._model.xi
        return Leveraged(replace(self._model, xi=curve), self._leverage(point))

    def slopes(self, maturity: Floats, log_strike: Floats, vol: Floats) -> Floats:
        """Of each option's vol by each entry of a point. Roughly, an implied vol is the mean of the
        local one along Brownian bridges to the strike, in the time that the variance keeps."""
        curve = self._model.curve
        edges = np.append(0, self._expiries)
        totals = np.append(0, curve.variance_swap(self._expiries) * self._expiries)
        at_maturity = np.interp(maturity, edges, totals)[:, None]
        shares = (np.arange(_SHARES) + 0.5) / _SHARES
        normals, weights = hermegauss(_NORMALS)
        times = np.interp(at_maturity * shares, totals, edges)
        spreads = (vol * np.sqrt(maturity))[:, None] * np.sqrt(shares * (1 - shares))
        fine = np.linspace(_LOWEST, _HIGHEST, _FINE)
        table = _in_spot(fine)
        across = np.zeros((*times.shape, _IN_SPOT))
        for normal, weight in zip(normals, weights / weights.sum(), strict=True):
            y = (shares * log_strike[:, None] + normal * spreads) / self._deviation(times)
            across += weight * table[fine[:-1].searchsorted(y)]
        by_spline = self._in_time(times).swapaxes(1, 2) @ across / _SHARES
        by_factor = np.diff(np.minimum(totals, at_maturity)) / at_maturity
        at_money = np.interp(maturity, self._expiries, self._at_money)
        sizes = (vol + at_money) / 2
        return np.asarray(np.hstack([by_spline.reshape(len(vol), -1), by_factor]) * sizes[:, None])

    def penalty(self) -> Floats:
        """A quadratic form: on the changes of ln L in time, its bends in the spot, and its size."""
        in_time, in_spot = np.diff(np.eye(self._rows), axis=0), np.diff(np.eye(_IN_SPOT), 2, axis=0)
        count = self._rows * _IN_SPOT
        penalty = np.eye(self.size) * _ON_FACTORS
        penalty[:count, :count] = (
            np.kron(in_time.T @ in_time, np.eye(_IN_SPOT))
            + np.kron(np.eye(self._rows), in_spot.T @ in_spot)
            + _ON_SIZE * np.eye(count)
        )
        return penalty

    def _leverage(self, point: Floats) -> Leverage:
        by_time = self._by_time @ point[: self._rows * _IN_SPOT].reshape(self._rows, _IN_SPOT)
        logs = np.einsum("txs,ts->tx", self._by_spot, by_time).clip(-_MOST_LOG, _MOST_LOG)
        return Leverage(self._times, self._columns, np.exp(logs).round(_DIGITS))

    def _log_factors(self, point: Floats) -> Floats:
        return point[self._rows * _IN_SPOT :].clip(-_MOST_LOG, _MOST_LOG)

    def _deviation(self, times: Floats) -> Floats:
        return np.asarray(np.interp(times, self._expiries, self._at_money) * np.sqrt(times))

    def _in_time(self, times: Floats) -> Floats:
        return _splines(times**_POWER, *self._span, self._rows)


def _in_spot(deviations: Floats) -> Floats:
    return _splines(np.arcsinh(deviations), np.arcsinh(_LOWEST), np.arcsinh(_HIGHEST), _IN_SPOT)


def _splines(x: Floats, low: float, high: float, count: int) -> Floats:
    """In a new last axis. They are flat beyond the ends."""
    from scipy.interpolate import BSpline

    knots = np.r_[[low] * 3, np.linspace(low, high, count - 2), [high] * 3]
    basis = BSpline.design_matrix(np.clip(x, low, high).ravel(), knots, 3).toarray()
    return np.asarray(basis.reshape(*x.shape, count))
