"""The models that follow a move of the quoted vols in one bucket of expiries.

A leverage takes the move, as it would in a new fit. For so small a move that fit is linear: one run
finds how some shapes of leverage move the vols at a few options, and least squares mix those.
"""

from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats, Integers
from gpu_rbergomi.common.rules import SAME_DATE
from gpu_rbergomi.engine.pricer import Purpose
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.models.leverage import ONE, Leverage
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Model, leverage_of, with_leverage
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.european.changes import Changes, Options
from gpu_rbergomi.pricing.european.leveraged import price_rows
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.products.black import unit_vega

_PURPOSE = Purpose("quote_moves", "the moves of the quotes")
_PATHS, _STEPS = 2**13, 64
_STRIKES = np.array([-1.9, -1.1, -0.45, 0, 0.45, 0.85])  # in deviations: about 5 to 90 delta
# The shapes are so many powers of a function of the spot that levels off at so many deviations.
_SHAPES, _REACH = 4, 2.5
_COLUMNS = np.sinh(np.linspace(-5.5, 5, 85)) / 50
# A bucket's move is undone by this multiple of its last expiry, if the next is sooner. To undo it
# in a day the vol would have to move so far that only a tiny move could be made, which is noisy.
_SOONEST_END = 1.2
_LONGEST = 2.5  # the most that the end of a stretch may be over its start
_TRIAL, _LARGEST, _RIDGE = 0.02, 0.4, 1e-3  # the first two are changes in ln L
_STEP = 1e-6  # as a share of its time: how soon one stretch gives way to the next


class QuoteMove(NamedTuple):
    bucket: int
    is_skew: bool
    """If so, each vol moves by its log-strike, and else by 1."""
    size: float
    down: Model
    up: Model
    """After that much of the move, each way."""
    error: float
    """How far their vols may be from those, as a share of the move."""


def bucket_of(edges: Floats, maturity: Floats) -> Integers:
    return np.asarray(np.searchsorted(edges, maturity - SAME_DATE))


def in_buckets(edges: Floats, maturity: Floats) -> Flags:
    """With a row for each bucket, and a column for each maturity."""
    return np.asarray(bucket_of(edges, maturity) == np.c_[: len(edges) + 1])


def quoted_expiries(model: Model, edges: Floats) -> Floats:
    """Those of the chain that it was fitted to. With none, every bucket is taken to be quoted."""
    if misfit := model.curve.misfit:
        return np.array(misfit.maturities)
    ends = np.append(edges, 100 * edges.max(initial=1))
    return np.union1d(ends, edges + 2 * SAME_DATE)


def bucket_weights(expiries: Floats, edges: Floats, maturity: Floats) -> Floats:
    """How a vol at each maturity follows each bucket's quotes, in a row for each bucket. Between
    two expiries the total variance is a straight line."""
    within = np.clip(maturity, expiries[0], expiries[-1])
    is_in = in_buckets(edges, expiries)
    return np.array([np.interp(within, expiries, expiries * row) / within for row in is_in])


def quote_moves(model: Model, edges: Floats, horizon: float, job: Job) -> list[QuoteMove]:
    """For the buckets that can move a deal which ends by the horizon."""
    ends, buckets = _stretches(quoted_expiries(model, edges), edges, horizon)
    leverage = leverage_of(model) or ONE
    table = ModelTable.of([model])
    deviations = np.sqrt(model.curve.variance_swap(ends) * ends) * leverage(ends / 2, 0)
    shapes = _Shapes(leverage, ends, deviations)
    maturity = ends.repeat(len(_STRIKES))
    k = np.outer(deviations, _STRIKES).ravel()

    rows = np.zeros(len(k), np.int64)
    accuracy = job.accuracy.fixed(_PURPOSE, paths=_PATHS, steps=_STEPS)
    job = job._replace(accuracy=accuracy)
    vol = price_rows(table, rows, maturity, k, job).pricing.estimates.vol
    vol = np.where(vol > 0, vol, (deviations / np.sqrt(ends)).repeat(len(_STRIKES)))
    vega = unit_vega(vol, maturity, k)
    changes = Changes.on_fixed_paths(
        model, Options(rows, maturity, k, vol * maturity**0.5, vega), job
    )
    trials = np.vstack([np.zeros(shapes.count), _TRIAL * np.eye(shapes.count)])
    models = ModelTable.of([with_leverage(model, shapes.leverage(trial)) for trial in trials])
    terms = np.broadcast_arrays(np.c_[: len(models)], maturity, k)
    prices = changes.price(models, terms[0], terms[1], terms[2], job)
    slopes = (prices[1:] - prices[0]) / (_TRIAL * vega)

    moves = []
    matrix = slopes.value.T
    normal = matrix.T @ matrix
    normal += _RIDGE * np.diag(normal.diagonal()) * shapes.is_bend + 1e-12 * np.eye(len(normal))
    for bucket in np.unique(buckets).tolist():
        for is_skew in False, True:
            wanted = (buckets.repeat(len(_STRIKES)) == bucket) * (k if is_skew else 1.0)
            mix = np.linalg.solve(normal, matrix.T @ wanted)
            size = _LARGEST / shapes.largest(mix)
            down, up = (with_leverage(model, shapes.leverage(by * mix)) for by in (-size, size))
            moves.append(
                QuoteMove(bucket, is_skew, size, down, up, _error(slopes.summed(mix), wanted))
            )
    return moves


def _stretches(expiries: Floats, edges: Floats, horizon: float) -> tuple[Floats, Integers]:
    """The times at which the vols are matched, and the bucket that moves each. Among them are its
    first expiry and its last."""
    bucket_at = bucket_of(edges, expiries)
    ends = [0.0]
    buckets: list[int] = []
    for bucket in np.unique(bucket_at).tolist():
        first, last = expiries[bucket_at == bucket][[0, -1]]
        if bucket == bucket_at[-1]:
            last = max(horizon, first)
        start = max(first, _SOONEST_END * ends[-1])
        start = start if buckets else max(first, min(last, horizon) / _LONGEST)
        count = int(np.ceil(np.log(max(last / start, 1)) / np.log(_LONGEST) - 1e-9))
        times = (
            np.geomspace(start, last, count + 1)
            if start * _SOONEST_END < last
            else [max(start, last)]
        )
        for end in times:
            if ends[-1] < horizon:
                ends.append(float(end))
                buckets.append(bucket)
    return np.array(ends[1:]), np.array(buckets)


class _Shapes:
    """Each is a function of the spot on one stretch of time, which ln L gains."""

    def __init__(self, leverage: Leverage, ends: Floats, deviations: Floats) -> None:
        self.count = len(ends) * _SHAPES
        self.is_bend = np.arange(self.count) % _SHAPES > 1
        self._columns = np.union1d(_COLUMNS, leverage.log_moneyness)
        self._times = np.union1d(leverage.times, np.outer(ends, [1 - _STEP, 1 + _STEP]))
        self._stretch = ends[:-1].searchsorted(self._times)
        self._values = leverage(self._times[:, None], self._columns)
        self._shapes = _powers(self._columns / deviations[:, None])

    def leverage(self, mix: Floats) -> Leverage:
        logs = np.einsum("sxp,sp->sx", self._shapes, mix.reshape(-1, _SHAPES)).clip(-1, 1)
        values = self._values * np.exp(logs)[self._stretch]
        return Leverage(self._times, self._columns, values.clip(0.01, 100))

    def largest(self, mix: Floats) -> float:
        """Of what ln L gains, among the strikes."""
        return float(np.abs(mix.reshape(-1, _SHAPES) @ _powers(_STRIKES).T).max())


def _powers(deviations: Floats) -> Floats:
    return np.asarray(np.tanh(deviations / _REACH)[..., None] ** np.arange(_SHAPES))


def _error(moved: Estimate, wanted: Floats) -> float:
    gaps = np.abs(moved.value - wanted) + Z_95 * moved.stderr
    return float(np.sqrt(np.mean(gaps[wanted != 0] ** 2) / np.mean(wanted[wanted != 0] ** 2)))
