"""One model's paths on a schedule, as the products are to see them."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.dated import TOTALS, DatedPaths
from gpu_rbergomi.backends.types import SCRAMBLES, Poll
from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision, ranges
from gpu_rbergomi.estimators.exotic import LEGS
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.exotic.schedules import Schedule
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Seen
from gpu_rbergomi.schemes import dated, extrapolation


class Setting(NamedTuple):
    """All that decides the paths, but for the model and the fineness of the grids."""

    schedule: Schedule
    market: Market
    seed: int
    dtype: Precision
    extras: tuple[str, ...] = ()
    """The arrays of `DatedPaths` that are needed beside the price and the totals."""

    def after(self, years: float) -> "Setting":
        """With every date that much nearer, and with the zero rates that it had."""
        schedule, market = self.schedule.moved(-years), self.market
        if years and market.maturities:
            market = Market(market.spot, *market.rates(self.schedule.dates), None, schedule.dates)
        return self._replace(schedule=schedule, market=market)


class Scene:
    """`grids` is the most to take, from the finest on."""

    def __init__(
        self, model: Model, setting: Setting, steps: int, grids: int = extrapolation.GRIDS
    ) -> None:
        schedule, market, seed, dtype, _ = self._setting = setting
        self.model, self._dates = model, np.array(schedule.dates)
        self._forwards, self._discounts = market.forward(self._dates), market.discount(self._dates)
        ends = schedule.ends
        self._rows = ends.searchsorted(self._dates) if schedule.cuts else None
        cells = (dated.cells(model, ends, each, dtype) for each in schedule.counts(steps)[:grids])
        forwards = market.forward(ends) if schedule.cuts else self._forwards
        self.cells = [
            each._replace(grid=dated.with_forwards(each.grid, forwards)) for each in cells
        ]
        self._simulation = dated.by_cells([c.grid for c in self.cells], seed, dtype, True)

    @cached_property
    def log_variance(self) -> float:
        """As `VolatilityMap` has it, on the last date."""
        return float(self.cells[0].volatility.log_variance.item())

    @cached_property
    def blends(self) -> Array:
        """Of shape (blends, grids)."""
        return dated.blends(self.cells)

    def tiles(self, backend: Backend, samples: range) -> Iterator[range]:
        """A power of two each, whose arrays suit the back end."""
        most = backend.tile_size // (len(self.cells) * LEGS * self._simulation.dates)
        return ranges(samples.start, samples.stop, max(1 << most.bit_length() >> 1, 2 * SCRAMBLES))

    def paths(self, backend: Backend, samples: range, poll: Poll) -> DatedPaths:
        """In memory the dates come first, so that a date's spots lie together. Any cuts are among
        them."""
        rows = dict.fromkeys(("price", *self._setting.extras), self._simulation.dates)
        shape, dtype = (len(self.cells), LEGS, len(samples)), self._setting.dtype
        out = DatedPaths(
            **{
                name: backend.xp.empty((count, *shape), dtype).transpose(1, 2, 0, 3)
                for name, count in (rows | {"totals": TOTALS}).items()
            }
        )
        backend.dated_paths(self._simulation, samples, out, poll)
        return out

    def seen(self, paths: DatedPaths, backend: Backend) -> Seen:
        """With a row for each grid, leg and sample."""
        spots, near, far, first = (
            self._by_path(each, backend)
            for each in (paths.price, paths.near, paths.far, paths.first)
        )
        spot, xp = self._setting.market.spot, backend.xp
        if near is not None:
            near, far = (
                xp.sqrt(self.model.volatility.expected_square(forecast, known, total, xp))
                * xp.asarray(level.astype(spots.dtype))
                for forecast, level, known, total in zip((near, far), *self._outlook, strict=True)
            )
        return Seen(spots, spot, self._forwards, self._discounts, xp, near, far, first)

    def _by_path(self, array: Array, backend: Backend) -> Array:
        if array is None:
            return None
        by_date = array.transpose(2, 0, 1, 3).reshape(array.shape[2], -1)
        return (by_date if self._rows is None else by_date[backend.xp.asarray(self._rows)]).T

    @cached_property
    def _outlook(self) -> tuple[Floats, Floats, Floats]:
        """From each date to the next, and to the last: the root of the mean of ξ; and at the
        middle, the variance of the forecast of X, and that of X."""
        model, starts = self.model, self._dates
        beyond = starts[-1] * 1.01  # the last date's are never used
        nexts = np.append(starts[1:], beyond)
        ends = np.array([nexts, np.maximum(nexts, starts[-1])])
        levels = model.curve.averages(np.stack(np.broadcast_arrays(starts, ends), axis=-1))[..., 0]
        total = model.kernel.variance((ends + starts) / 2)
        return np.sqrt(levels), total - model.kernel.variance((ends - starts) / 2), total


def on_dates(seen: Seen, places: Integers, move: float) -> Seen:
    """On some of the dates, with the spot moved by this factor. Only a product that has all the
    dates can use the state."""
    if len(places) < len(seen.forwards):
        spots = seen.spots.T[seen.xp.asarray(places)].T
        seen = Seen(spots, seen.start, seen.forwards[places], seen.discounts[places], seen.xp)
    return seen if move == 1 else seen.moved(move)
