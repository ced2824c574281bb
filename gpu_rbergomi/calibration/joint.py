"""What a fit of any family makes small: SPX vols, VIX vols and VIX futures together.

    SPX's RMSE² + (vix_weight · the VIX vols' RMSE)² + (future_weight · the futures' RMSE)²

The unknowns are the family's parameters, and a factor on each piece of the curve. The factors need
no simulation: they stretch each SPX smile, and scale each future.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.calibration.families import Range
from gpu_rbergomi.calibration.surface import Priced, Surface
from gpu_rbergomi.calibration.vix import VixSurface
from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.engine.accuracy import Accuracy
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.job import Method
from gpu_rbergomi.pricing.vix.price import DEFAULT_WINDOW
from gpu_rbergomi.schemes.vix import FEWEST_NODES

_BUMP, _LOG_STEP, _NUDGE = 0.005, 0.5, 1e-3  # the first is a share of a parameter's step
_MOST_LOG_FACTOR = 1.5
_SMOOTHING = 3e-4  # in vol, for a factor of e between neighbouring pieces
_LINEAR = 0.15  # of a step: how far the prices are taken to be linear in a parameter
_ROUGH_VIX = 2**8, 8  # paths and nodes


class Target(NamedTuple):
    """What is fitted, and how."""

    free: Mapping[str, Range]
    fit_curve: bool
    vix: VixSurface | None
    weights: tuple[float, float]
    """Of the VIX's vols, and of its futures."""
    rough: Accuracy
    method: Method
    tick: Callable[[], None]


class Bumped(NamedTuple):
    """How the rough prices change as each parameter is bumped, near these parameters."""

    near: Floats
    bumps: Floats
    changes: Floats


class Objective:
    """Around one model, whose curve the simulations keep. A *point* is the parameters, those that
    move by factors as logarithms, and then the logarithms of the curve's factors.

    *Prices* are one model's smiles, VIX vols and futures, end to end.
    """

    def __init__(self, target: Target, surface: Surface, model: Model) -> None:
        self._target, self.surface, self._model = target, surface, model
        ranges, self._count = list(target.free.values()), len(target.free)
        self._is_log = np.array([each.step is None for each in ranges], bool)
        self._knots = self._curve_knots()
        self._of_smiles = self._shares(0 * surface.maturity, surface.maturity)
        self._of_futures = np.empty((0, len(self._knots)))
        if vix := target.vix:
            self._of_futures = self._shares(vix.maturity, vix.maturity + DEFAULT_WINDOW)
        self.start = self._point([model.parameters()[name] for name in target.free], 0)
        self.low = self._point([each.low for each in ranges], -_MOST_LOG_FACTOR)
        self.high = self._point([each.high for each in ranges], _MOST_LOG_FACTOR)
        self.steps = np.append(
            [each.step or _LOG_STEP for each in ranges], np.full(len(self._knots), 0.2)
        )
        self.offset: Floats | float = 0.0
        """What is added to the rough prices."""
        self.bumped: Bumped | None = None
        self._latest: tuple[Model, Floats] | None = None

    def model_at(self, point: Floats) -> Model:
        model = self._shape_at(point)
        if not len(self._knots):
            return model
        times = np.union1d(model.curve.times, self._knots)
        factors = np.exp(point[self._count :])[self._knots[:-1].searchsorted(times)]
        return replace(
            model, xi=ForwardVariance(times, (model.curve(times) * factors).clip(1e-6, 100))
        )

    def prices(
        self, models: Sequence[Model], accuracy: Accuracy | None = None
    ) -> tuple[Floats, Priced]:
        """A row for each model; and the smiles by themselves. With no accuracy they are rough."""
        target = self._target
        priced = self.surface.price(models, accuracy or target.rough, target.method)
        parts = [priced.smiles.reshape(len(models), -1)]
        if target.vix:
            effort = (accuracy.paths or 0, FEWEST_NODES) if accuracy else _ROUGH_VIX
            parts += target.vix.price(models, *effort, target.method.seed)[::-1]
        target.tick()
        return np.hstack(parts), priced

    def rough(self, point: Floats) -> Floats:
        """The prices on few paths, without the offset."""
        model = self._shape_at(point)
        if not self._latest or self._latest[0] != model:
            self._latest = model, self.prices([model])[0][0]
        return self._latest[1]

    def misfit(self, point: Floats) -> Floats:
        return self.misfit_of(self.rough(point) + self.offset, point)

    def misfit_of(self, prices: Floats, point: Floats, nudge: float = 0.0) -> Floats:
        """Its norm is the root of the sum above. `nudge` raises every level by that share."""
        surface, vix, logarithms = self.surface, self._target.vix, point[self._count :]
        levels = [
            self._levels(each, logarithms) * (1 + nudge)
            for each in (self._of_smiles, self._of_futures)
        ]
        size = len(prices) - (len(vix.quotes) + len(vix.maturity) if vix else 0)
        smiles = prices[:size].reshape(len(surface.maturity), -1)
        gaps = [surface.vols(smiles, levels[0]) - surface.quotes.mid]
        if vix:
            vols, futures = np.split(prices[size:], [len(vix.quotes)])
            gaps.append(self._target.weights[0] * (vols - vix.quotes.mid))
            gaps.append(self._target.weights[1] * np.nan_to_num(futures * levels[1] - vix.futures))
        gaps.append(_SMOOTHING * np.diff(logarithms))
        return np.concatenate([each / np.sqrt(max(len(each), 1)) for each in gaps])

    def slopes(self, point: Floats) -> Floats:
        """Of the misfit."""
        prices, here = self.rough(point) + self.offset, self.misfit(point)
        slopes = np.zeros((len(here), len(point)))
        if count := self._count:
            if (
                not self.bumped
                or (np.abs(point[:count] - self.bumped.near) > _LINEAR * self.steps[:count]).any()
            ):
                self.bumped = self._bumped(point)
            misfits = np.array(
                [self.misfit_of(prices + each, point) for each in self.bumped.changes]
            )
            slopes[:, :count] = (misfits - here).T / self.bumped.bumps
        if pieces := len(self._knots):
            by_level = (self.misfit_of(prices, point, _NUDGE) - here) / _NUDGE
            shares = np.vstack([self._of_smiles, self._of_futures]) * np.exp(point[count:])
            shares /= 2 * shares.sum(axis=1, keepdims=True)
            slopes[: len(self.expiries), count:] = (
                shares[self.expiries] * by_level[: len(self.expiries), None]
            )
            smoothing = _SMOOTHING * np.diff(np.eye(pieces), axis=0) / np.sqrt(max(pieces - 1, 1))
            slopes[len(self.expiries) :, count:] = smoothing
        return slopes

    @property
    def expiries(self) -> Integers:
        """That of each quote in the misfit. The VIX's are counted on from SPX's."""
        found, vix = [self.surface.expiry], self._target.vix
        if vix:
            found += (
                len(self.surface.maturity) + e for e in (vix.expiry, np.arange(len(vix.maturity)))
            )
        return np.concatenate(found)

    def in_parameters(self, point: Floats, errors: Floats) -> dict[str, float]:
        """From the errors of the point's first entries."""
        sizes = np.where(self._is_log, np.exp(point[: self._count]), 1)
        return dict(zip(self._target.free, (errors[: self._count] * sizes).tolist(), strict=True))

    def _bumped(self, point: Floats) -> Bumped:
        bumps = np.minimum(_BUMP * self.steps, (self.high - self.low) / 2)
        bumps = np.where(point + bumps <= self.high, bumps, -bumps)
        models = [self._shape_at(point + bump) for bump in np.diag(bumps)[: self._count]]
        return Bumped(
            point[: self._count], bumps[: self._count], self.prices(models)[0] - self.rough(point)
        )

    def _shape_at(self, point: Floats) -> Model:
        model, own = self._model, point[: self._count]
        values = np.where(self._is_log, np.exp(own), own).tolist()
        for (name, (low, high, _)), value in zip(self._target.free.items(), values, strict=True):
            model = model.with_parameter(name, min(max(value, low), high))
        return model

    def _point(self, values: Sequence[float], log_factor: float) -> Floats:
        own = np.array(values, float)
        own[self._is_log] = np.log(own[self._is_log])
        return np.append(own, np.full(len(self._knots), log_factor))

    def _curve_knots(self) -> Floats:
        """SPX's expiries, and beyond them the ends of the VIX's windows."""
        knots, vix = self.surface.maturity, self._target.vix
        ends = vix.maturity + DEFAULT_WINDOW if vix else knots
        return np.append(knots, ends[ends > knots[-1]]) if self._target.fit_curve else np.empty(0)

    def _shares(self, starts: Floats, ends: Floats) -> Floats:
        """Of each piece, in the variance from each start to its end."""
        if not len(self._knots):
            return np.empty((len(starts), 0))
        edges = np.clip([1e-12, *self._knots[:-1], np.inf], starts[:, None], ends[:, None])
        pieces = np.diff(edges * self._model.curve.variance_swap(edges))
        return np.asarray(pieces / pieces.sum(axis=1, keepdims=True))

    @staticmethod
    def _levels(shares: Floats, logarithms: Floats) -> Floats:
        return np.sqrt(shares @ np.exp(logarithms)) if len(logarithms) else np.ones(len(shares))
