"""Fits a leverage straight to the quotes, with no Dupire surface and no conditional expectation.

Each vol is the plain model's, which is priced once, with the change that the leverage makes. Most
rounds take those changes on few paths, and add what more paths showed at an earlier point.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.calibration.leverage_shape import LeverageShape
from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.common.wording import counted
from gpu_rbergomi.engine.pricer import Purpose
from gpu_rbergomi.estimators.black import vols_of
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Leveraged, PlainModel
from gpu_rbergomi.pricing.european.changes import Changes, Options
from gpu_rbergomi.pricing.european.leveraged import price_rows
from gpu_rbergomi.pricing.exotic.groups import PATH_UNIT
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.pricing.moves import FEWEST_PATHS
from gpu_rbergomi.products.black import unit_vega

_NODES = 13  # at most, at which an expiry's changes are simulated
_ROUNDS = 4, 3  # on few paths, before and after all the paths have been taken
_FIT = Purpose("leverage/fit", "a leverage's fit")
# For the plain prices; for most rounds; and for the round that corrects those, and the report. Each
# is a multiple of the fit's paths, and the steps to each maturity.
_PLAIN, _ROUGH, FINE = (1, 128), (0.25, 64), (4, 128)
# The weight of the leverage's bends, and how many times as much they count in a step. Then the
# share of each step that is taken, and how many past steps are mixed into the next.
_SMOOTHING, _DAMPING, _STEP_SHARE, _MEMORY = 1e-2, 2, 0.8, 6
# In vol: half the spread of a quote that has none, and the least that any is taken to have.
_USUAL_HALF, _LEAST_HALF = 1e-3, 3e-4
# A quote is at odds with its neighbours if a smooth fit misses it by all of these: a multiple
# of its half spread, a multiple of the usual miss in those units, and so much in vol.
_ODD_HALVES, _ODD_USUAL, _ODD_VOL = 4, 10, 0.003
_USUAL_RANGE = 1 / 3, 3  # of L, where there are quotes


class LeverageFit(NamedTuple):
    model: Leveraged
    warnings: list[str]


class _Nodes(NamedTuple):
    """A few strikes at each expiry. A change in vol is smooth, so it is read off those."""

    maturity: Floats
    log_strike: Floats
    vol: Floats
    to_quotes: Floats
    """With a row for each quote."""

    @classmethod
    def of(cls, quotes: Quotes, vols: Floats) -> "_Nodes":
        from scipy.interpolate import CubicSpline
        from scipy.linalg import block_diag

        rows, blocks = [], []
        for maturity, where in quotes.expiries():
            k = quotes.log_strike[where]
            scale = vols[where].min() * np.sqrt(maturity)
            x = np.arcsinh(k / scale)
            nodes = np.unique(x)
            nodes = np.linspace(x[0], x[-1], _NODES) if len(nodes) > _NODES else nodes
            units = np.eye(len(nodes))
            log_strikes = scale * np.sinh(nodes)
            blocks.append(CubicSpline(nodes, units)(x) if len(nodes) > 1 else np.ones((len(k), 1)))
            rows.append(
                [0 * log_strikes + maturity, log_strikes, np.interp(log_strikes, k, vols[where])]
            )
        return cls(*np.concatenate(rows, axis=1), block_diag(*blocks))  # type: ignore[call-arg]


class _Misses:
    """The quotes less the model's vols, as a function of a point."""

    def __init__(
        self, model: PlainModel, quotes: Quotes, job: Job, tick: Callable[[], None]
    ) -> None:
        self._quotes, self._job, self._tick = quotes, job, tick
        terms = np.zeros(len(quotes), np.int64), quotes.maturity, quotes.log_strike
        priced = price_rows(
            ModelTable.of([model]), *terms, with_steps_and_paths(job, *_PLAIN)
        ).pricing.estimates
        vols = np.where(priced.vol > 0, priced.vol, quotes.mid)
        self._plain = priced.price
        self._vega = unit_vega(vols, *terms[1:])
        self.nodes = nodes = _Nodes.of(quotes, vols)
        at_money = [np.interp(0, quotes.log_strike[at], vols[at]) for _, at in quotes.expiries()]
        self.shape = LeverageShape(model, np.unique(quotes.maturity), np.array(at_money))
        self._node_vega = unit_vega(nodes.vol, nodes.maturity, nodes.log_strike)
        deviation = nodes.vol * np.sqrt(nodes.maturity)
        options = Options(0 * nodes.vol.astype(int), *nodes[:2], deviation, self._node_vega)
        self._rough, self._fine = (
            Changes.on_fixed_paths(model, options, with_steps_and_paths(job, *each))
            for each in (_ROUGH, FINE)
        )
        self._offset: Floats | float = 0.0
        self._last: tuple[Floats | None, Floats] = None, self._node_vega

    def __call__(self, point: Floats) -> Floats:
        if point is not self._last[0]:
            self._last = point, self._simulated(point, self._rough)
        change = self.nodes.to_quotes @ ((self._last[1] + self._offset) / self._node_vega)
        quotes = self._quotes
        vols = vols_of(self._plain + self._vega * change, quotes.maturity, quotes.log_strike)[0]
        return np.asarray(quotes.mid - np.nan_to_num(vols))

    def correct_at(self, point: Floats) -> None:
        self(point)
        self._offset = self._simulated(point, self._fine) - self._last[1]

    def _simulated(self, point: Floats, changes: Changes) -> Floats:
        self._tick()
        if not point.any():
            return np.zeros(len(self._node_vega))
        models = ModelTable.of([self.shape.on_the_plain_curve(point)])
        maturity, k = self.nodes.maturity[None], self.nodes.log_strike[None]
        return changes.price(models, np.zeros(k.shape, np.int64), maturity, k, self._job)[0].value


class _LeastSquares:
    """With the rough slopes. Each quote counts by its spread."""

    def __init__(self, misses: _Misses, weights: Floats) -> None:
        from scipy.sparse import csr_array

        self._slopes = misses.shape.slopes(*misses.nodes[:3])
        self._weights = weights
        self._to_quotes = csr_array(misses.nodes.to_quotes)
        self._penalty = _SMOOTHING * len(weights) * misses.shape.penalty()
        self.reweigh(weights)

    def reweigh(self, weights: Floats) -> None:
        from scipy.linalg import cho_factor

        weighted = self._to_quotes * weights[:, None]
        self._weights = weights
        self._normal = self._slopes.T @ np.asarray((weighted.T @ weighted) @ self._slopes)
        self._factor = cho_factor(self._normal + _DAMPING * self._penalty)

    def size(self, point: Floats, misses: Floats) -> float:
        return float(np.sum((self._weights * misses) ** 2) + point @ self._penalty @ point)

    def step(self, point: Floats, misses: Floats) -> Floats:
        from scipy.linalg import cho_solve

        pull = self._slopes.T @ (self._to_quotes.T @ (self._weights**2 * misses))
        return np.asarray(cho_solve(self._factor, pull - self._penalty @ point))

    def gains(self, step: Floats) -> Floats:
        """Of each quote's vol."""
        return np.asarray(self._to_quotes @ (self._slopes @ step))

    def mixed(self, steps: Floats, ends: Floats) -> Floats:
        """Anderson's mix of where some steps ended, which makes up for the slopes' errors."""
        changes = np.diff(steps, axis=0) @ self._normal
        mix = np.linalg.lstsq(changes @ np.diff(steps, axis=0).T, changes @ steps[-1], 1e-8)[0]
        return np.asarray(ends[-1] - mix @ np.diff(ends, axis=0))


def with_steps_and_paths(job: Job, times: float, steps: int) -> Job:
    """With this multiple of its paths."""
    paths = max(int(times * (job.accuracy.paths or 0)) // PATH_UNIT * PATH_UNIT, FEWEST_PATHS)
    accuracy = job.accuracy.fixed(_FIT, paths=paths, steps=steps).filed_as_fixed()
    return job._replace(accuracy=accuracy)


def fit_leverage(
    model: PlainModel, quotes: Quotes, job: Job, fit_curve: bool, tick: Callable[[], None]
) -> LeverageFit:
    """It begins at a leverage of 1, and gives the best point that it has priced. With `fit_curve`
    the curve takes each expiry's level, and the leverage is smooth in time."""
    misses = _Misses(model, quotes, job, tick)
    spread = quotes.ask - quotes.bid
    halves = np.maximum(np.nan_to_num(spread / 2, nan=_USUAL_HALF), _LEAST_HALF)
    squares = _LeastSquares(misses, 1 / halves)
    point = np.zeros(misses.shape.size)
    is_odd = _at_odds(squares, point, misses(point), halves) | (spread < 0)
    squares.reweigh(~is_odd / halves)

    steps: list[Floats] = []
    ends: list[Floats] = []
    best = start = squares.size(point, misses(point)), point
    for stage, rounds in enumerate(_ROUNDS):
        if stage:
            before = misses(best[1])
            point = best[1]
            misses.correct_at(point)
            shift = _STEP_SHARE * squares.step(0 * point, misses(point) - before)
            steps, ends = [each + shift for each in steps], [end + shift for end in ends]
            best = min(start, (squares.size(point, misses(point)), point), key=lambda each: each[0])
        for _ in range(rounds):
            steps.append(_STEP_SHARE * squares.step(point, misses(point)))
            ends.append(point + steps[-1])
            point = squares.mixed(np.array(steps[-_MEMORY:]), np.array(ends[-_MEMORY:]))
            best = min(best, (squares.size(point, misses(point)), point), key=lambda each: each[0])
    fitted = (misses.shape.model if fit_curve else misses.shape.on_the_plain_curve)(best[1])
    return LeverageFit(fitted, list(_warnings(fitted, quotes, is_odd)))


def _at_odds(squares: _LeastSquares, point: Floats, misses: Floats, halves: Floats) -> Flags:
    """The quotes that no smooth leverage would give back beside the others. They are found before
    any is simulated, by least squares that heed a quote less the further out it is."""
    for _ in range(4):
        left = np.abs(misses - squares.gains(squares.step(point, misses)))
        usual = np.median(left / halves)
        limits = np.maximum(max(_ODD_HALVES, _ODD_USUAL * usual) * halves, _ODD_VOL)
        if (left < limits / 2).all():
            break
        squares.reweigh(1 / halves / np.hypot(1, (2 * left / limits) ** 2))
    return np.asarray(left > limits)


def _warnings(model: Leveraged, quotes: Quotes, is_odd: Flags) -> Iterator[str]:
    if is_odd.any():
        first = is_odd.argmax()
        yield (
            f"The leverage passes over {counted(int(is_odd.sum()), 'quote')} that may be crossed "
            "or stale, as no smooth surface has them beside the others. The first is at "
            f"{quotes.maturity[first]:.3g} years and a log-strike of "
            f"{quotes.log_strike[first]:.3g}."
        )
    values = model.leverage(quotes.maturity, quotes.log_strike)
    is_far = (values < _USUAL_RANGE[0]) | (values > _USUAL_RANGE[1])
    if is_far.any():
        yield (
            f"The leverage runs from {values.min():.2g} to {values.max():.2g} among the quotes, "
            f"and is first far from 1 at {quotes.maturity[is_far.argmax()]:.3g} years. Either the "
            "family does not suit them there, or they hold an arbitrage."
        )
