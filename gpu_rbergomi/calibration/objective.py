"""What a fit makes small: the misfit of SPX's vols, and of any VIX vols and futures.

    SPX's RMSE² + (vix_weight · the VIX vols' RMSE)² + (future_weight · the futures' RMSE)²

The curve needs no simulation, as it only stretches each smile and scales each future. Alone, each
smile is stretched to match the market at the money. With the VIX, whose futures pull on the curve
too, a factor on each segment of it is one more unknown.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.calibration.families import Range, wrong_way
from gpu_rbergomi.calibration.surface import Smiles, Surface, rescaled
from gpu_rbergomi.calibration.vix import VixSurface
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.models.volterra import Model, with_parts
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.products.vix import DEFAULT_WINDOW
from gpu_rbergomi.schemes.vix import FEWEST_NODES

_BUMP, _LOG_STEP, _NUDGE = 0.01, 0.5, 1e-3  # the first is a share of a parameter's step
_LINEAR = 0.2  # of a step: how far the prices are taken to be linear in a parameter
# In the logarithm of the factor on a segment of the curve: its bound, and a step that matters.
_MOST_LOG_FACTOR, _LOG_FACTOR_STEP = 1.5, 0.2
_SMOOTHING = 3e-4  # in vol, for a factor of e between neighbouring segments
_UNFITTED = 0.25  # what a gap in the level counts for, at an expiry whose smile is not fitted
_MOST_WRONG_WAY, _PENALTY = 3.0, 1e-3  # the second is in vol, for each 1 beyond the first
_CHEAP_SHARES = 2  # times the search's paths, for the expiries that do not get them all
_ROUGH_VIX = 2**8, 8  # paths and nodes


class Target(NamedTuple):
    """What is fitted, and how."""

    surface: Surface
    vix: VixSurface | None
    weights: tuple[float, float]
    """Of the VIX's vols, and of its futures."""
    fit_curve: bool
    rough: Job
    """For the search: few paths, on a coarse grid."""
    tick: Callable[[], None]
    """Called after each pricing."""


class Objective:
    """A *point* is the free parameters, those that move by factors as logarithms, and then the
    logarithms of any factors on the curve. *Prices* are one model's `wrong_way`, smiles, VIX vols
    and futures, end to end. The misfit has a *row* for each quote, and then the penalties."""

    def __init__(self, target: Target, free: Mapping[str, Range], model: Model) -> None:
        self.target = target
        self.free = free
        self.count = len(free)
        surface, vix = target.surface, target.vix
        self._is_log = np.array([each.step is None for each in free.values()], bool)
        self._knots, self.row_level = np.empty(0), surface.expiry
        """The level that each row depends on: its expiry's, with the VIX's counted after SPX's."""
        self.markets: list[tuple[Floats, Floats, float]] = [
            (surface.quotes.mid, surface.quotes.ask - surface.quotes.bid, 1.0)
        ]
        """Each one's mids, spreads and weight."""
        if vix:
            ends = vix.maturity + DEFAULT_WINDOW
            (others,) = (~surface.is_fitted).nonzero()
            if target.fit_curve:
                self._knots = np.append(surface.maturity, ends[ends > surface.maturity[-1]])
            of_vix = (len(surface.maturity) + e for e in (vix.expiry, np.arange(len(ends))))
            self.row_level = np.concatenate([surface.expiry, *of_vix, others])
            self.markets += [
                (vix.quotes.mid, vix.quotes.ask - vix.quotes.bid, target.weights[0]),
                (vix.futures, np.nan * ends, target.weights[1]),
                (surface.anchor_vols[others], np.full(len(others), np.nan), 1.0),
            ]
        self._mids = np.concatenate([mids for mids, _, _ in self.markets])
        self.row_weight = np.concatenate(
            [np.full(len(m), w / max(len(m), 1) ** 0.5) for m, _, w in self.markets]
        )
        self.low = self._point([each.low for each in free.values()], -_MOST_LOG_FACTOR)
        self.high = self._point([each.high for each in free.values()], _MOST_LOG_FACTOR)
        steps = [each.step or _LOG_STEP for each in free.values()]
        self.steps = np.append(steps, np.full(len(self._knots), _LOG_FACTOR_STEP))
        self._bumped_near = np.full(self.count, np.inf)
        self._changes = np.empty(0)
        self.begin(model)

    def begin(self, model: Model) -> None:
        """The simulations keep this model's curve."""
        self._model = model
        self._rough = cache(lambda each: self._prices([each])[0])
        self._offset: Floats | float = 0.0
        self._models: dict[bytes, Model] = {}
        parameters = model.parameters()
        start = self._point([parameters[name] for name in self.free], 0)
        self.point = start.clip(self.low, self.high)
        if len(self._knots) and (vix := self.target.vix):
            times = self.target.surface.maturity
            starts = np.c_[np.append(0 * times, vix.maturity)]
            ends = np.c_[np.append(times, vix.maturity + DEFAULT_WINDOW)]
            edges = np.clip([1e-12, *self._knots[:-1], np.inf], starts, ends)
            segments = np.diff(edges * model.curve.variance_swap(edges))
            self._shares = segments / segments.sum(axis=1, keepdims=True)

    @property
    def model(self) -> Model:
        return self._model_at(self.point)

    def with_curve(self) -> tuple[Model, float]:
        """The model with its curve where the point has it, and how far that moves the levels."""
        model = self.model
        surface = self.target.surface
        prices = self.prices(self.point)
        if not self.target.fit_curve:
            return model, 0.0
        if len(self._knots):
            curve = rescaled(model.curve, self._knots, np.exp(self.point[self.count :]))
            levels = self.levels(prices, self.point)[: len(surface.maturity)]
        else:
            curve, levels = surface.matched(model.curve, self._smiles(prices))
        gaps = np.abs(levels - 1) * np.where(surface.is_fitted, 1, _UNFITTED)
        return with_parts(model, xi=curve), float(gaps.max())

    def move_curve(self) -> float:
        model, gap = self.with_curve()
        self.begin(model)
        return gap

    def correct(self, job: Job) -> Smiles:
        """From now on, add to the rough prices what this job changes at this point."""
        rough = self.target.rough
        paths = min(_CHEAP_SHARES * (rough.accuracy.paths or 0), job.accuracy.paths or 0)
        cheap = rough._replace(accuracy=replace(rough.accuracy, paths=paths))
        smiles = self.target.surface.price([self.model], job, cheap)
        self._correct_to(smiles.vols, job)
        return smiles

    def correct_sketch(self) -> None:
        """Likewise, what simulating every expiry changes."""
        rough = self.target.rough
        self._correct_to(self.target.surface.rough([self.model], rough), rough)

    def _correct_to(self, smiles: Floats, job: Job) -> None:
        exact = self._joined(smiles, [self.model], job.accuracy.paths or 0, FEWEST_NODES)
        self._offset = exact[0] - self._rough(self.model)

    def prices(self, point: Floats) -> Floats:
        return np.asarray(self._rough(self._model_at(point)) + self._offset)

    def levels(self, prices: Floats, point: Floats) -> Floats:
        """By what the curve multiplies each smile, and then each future."""
        surface, vix = self.target.surface, self.target.vix
        if len(self._knots):
            return np.asarray(np.sqrt(self._shares @ np.exp(point[self.count :])))
        if self.target.fit_curve:
            return surface.levels(self._smiles(prices))
        return np.ones(len(surface.maturity) + (len(vix.maturity) if vix else 0))

    def misfit(self, prices: Floats, point: Floats, nudge: float = 0.0) -> Floats:
        """Its norm is the root of the sum above. The prices may have axes before their own, and
        `nudge` raises every level by that share."""
        surface = self.target.surface
        vix = self.target.vix
        smiles = self._smiles(prices)
        levels = self.levels(prices, point) * (1 + nudge)
        fitted = [surface.vols(smiles, levels)]
        size = len(surface.maturity)
        if vix:
            vols, futures = np.split(
                prices[..., -len(vix.quotes) - len(vix.maturity) :], [len(vix.quotes)], axis=-1
            )
            at_money = surface.anchor_vols * levels[:size] / surface.at_money(smiles)
            fitted += vols, futures * levels[size:], at_money[..., ~surface.is_fitted]
        gaps = (np.concatenate(fitted, axis=-1) - self._mids) * self.row_weight
        gaps[np.isnan(gaps)] = 0
        bends = self._smoothing @ point[self.count :]
        penalty = _PENALTY * np.maximum(prices[..., :1] - _MOST_WRONG_WAY, 0)
        return np.concatenate([gaps, bends + 0 * penalty, penalty], axis=-1)

    def slopes(self, point: Floats, here: Floats) -> Floats:
        """Of the misfit, which is `here` at the point. The parameters are bumped again only once
        they have moved far."""
        prices = self.prices(point)
        count = self.count
        slopes = np.zeros((len(here), len(point)))
        bumps = np.minimum(_BUMP * self.steps, (self.high - self.low) / 2)
        bumps = np.where(point + bumps <= self.high, bumps, -bumps)[:count]
        if not self.is_near(self._bumped_near, point):
            models = [self._model_at(point[:count] + bump) for bump in np.diag(bumps)]
            changes = self._prices(models) - self._rough(self._model_at(point))
            self._bumped_near = point
            self._changes = changes / bumps[:, None]
        if count:
            moved = self.misfit(prices + self._changes * bumps[:, None], point)
            slopes[:, :count] = (moved - here).T / bumps
        if len(self._knots):
            shares = self._shares * np.exp(point[count:])
            rows = len(self.row_level)
            shares /= 2 * shares.sum(axis=1, keepdims=True)
            slopes[:rows, count:] = shares[self.row_level] * self.on_levels(point, here)[:, None]
            slopes[rows:-1, count:] = self._smoothing
        return slopes

    def on_levels(self, point: Floats, here: Floats) -> Floats:
        """The slope of each row on the logarithm of its level."""
        moved = self.misfit(self.prices(point), point, _NUDGE)
        return np.asarray((moved - here)[: len(self.row_level)] / _NUDGE)

    def is_near(self, one: Floats, other: Floats) -> bool:
        of_model = slice(self.count)
        return bool(
            (np.abs(one[of_model] - other[of_model]) <= _LINEAR * self.steps[of_model]).all()
        )

    def in_parameters(self, errors: Floats) -> dict[str, float]:
        """From the errors of the point."""
        sizes = np.where(self._is_log, np.exp(self.point[: self.count]), 1)
        return dict(zip(self.free, (errors[: self.count] * sizes).tolist(), strict=True))

    @cached_property
    def _smoothing(self) -> Floats:
        segments = len(self._knots)
        return np.asarray(
            _SMOOTHING * np.diff(np.eye(segments), axis=0) / max(segments - 1, 1) ** 0.5
        )

    def _prices(self, models: Sequence[Model]) -> Floats:
        """Rough ones, with a row for each model."""
        return self._joined(
            self.target.surface.sketch(models, self.target.rough), models, *_ROUGH_VIX
        )

    def _joined(self, smiles: Floats, models: Sequence[Model], paths: int, nodes: int) -> Floats:
        _, vix, _, _, rough, tick = self.target
        last = self.target.surface.maturity[-1]
        parts = [
            np.c_[[wrong_way(model, last) for model in models]],
            smiles.reshape(len(models), -1),
        ]
        if vix:
            parts += vix.price(models, paths, nodes, rough.method.seed)[::-1]
        tick()
        return np.hstack(parts)

    def _smiles(self, prices: Floats) -> Floats:
        shape = self.target.surface.shape
        return prices[..., 1 : 1 + shape[0] * shape[1]].reshape(*prices.shape[:-1], *shape)

    def _model_at(self, point: Floats) -> Model:
        key = point[: self.count].tobytes()
        if key not in self._models:
            self._models[key] = self._new_model_at(point)
        return self._models[key]

    def _new_model_at(self, point: Floats) -> Model:
        coordinates = point[: self.count]
        known = self._model.parameters()
        values = np.where(self._is_log, np.exp(coordinates), coordinates).tolist()
        changed = {}
        for (name, (low, high, _)), value in zip(self.free.items(), values, strict=True):
            inside = min(max(value, low), high)
            if inside != known[name]:
                changed[name] = inside
        return self._model.with_parameters(changed)

    def _point(self, values: Sequence[float], log_factor: float) -> Floats:
        point = np.array(values, float)
        point[self._is_log] = np.log(point[self._is_log])
        return np.append(point, np.full(len(self._knots), log_factor))
