"""Which products share their paths, the grids that meet their dates, and a model's paths there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.dated import TOTALS, DatedPaths
from gpu_rbergomi.backends.types import SCRAMBLES, Poll
from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision, ranges
from gpu_rbergomi.common.rules import MOST_DATES, SAME_DATE
from gpu_rbergomi.estimators.exotic import LEGS
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.products.exotics import Bermudan
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Exotic, ObservedPaths
from gpu_rbergomi.schemes import cuts, dated, extrapolation
from gpu_rbergomi.schemes.dated import cell_counts
from gpu_rbergomi.schemes.extrapolation import FEWEST_STEPS, GRIDS, RATIO

_COARSEST_CELLS = FEWEST_STEPS // RATIO ** (GRIDS - 1)
_MANY_DATES = 32  # beyond which two grids are tried first, as they are fine enough for most payoffs

# Products share paths as long as their dates together are this few, or hardly more than the most
# that one of them has.
_FEW_DATES, _MOST_GROWTH = 64, 1.25


@dataclass(frozen=True)
class Schedule:
    dates: tuple[float, ...]
    cells: tuple[int, ...]
    """Up to each date, on the coarsest of the first grids."""
    cuts: tuple[float, ...] = field(default=(), repr=False)
    cut_cells: tuple[int, ...] = field(default=(), repr=False)
    """Where the grids must follow the curve: the other times that they meet, and in the place of
    `cells` those up to each of the `ends`. Saved work is filed without these."""

    @classmethod
    def of(cls, dates: Floats) -> Self:
        return cls(tuple(dates.tolist()), tuple(cell_counts(dates, _COARSEST_CELLS).tolist()))

    def following(self, xi: float | ForwardVariance, tol: float) -> Self:
        dates, cells = np.array(self.dates), np.array(self.cells)
        if isinstance(xi, float) or not len(times := cuts.between(xi, dates, cells, tol)):
            return self
        cells = cell_counts(np.union1d(dates, times), _COARSEST_CELLS)
        return replace(self, cuts=tuple(times.tolist()), cut_cells=tuple(cells.tolist()))

    @property
    def ends(self) -> Floats:
        """The dates and the cuts, in order."""
        return np.sort([*self.dates, *self.cuts])

    @property
    def fewest_steps(self) -> int:
        """Of the finest grid. It may have this many times any power of two."""
        grids = 2 if len(self.dates) > _MANY_DATES else GRIDS
        return int(sum(self.cut_cells or self.cells) * RATIO ** (grids - 1))

    def counts(self, steps: int) -> list[Integers]:
        """For each grid that there is room for, the cells up to each of the `ends`."""
        cells = np.array(self.cut_cells or self.cells)
        parts = (steps // int(cells.sum()) // RATIO**grid for grid in range(GRIDS))
        return [cells * each for each in parts if each]

    def places(self, dates: Sequence[float]) -> Integers:
        """Of the nearest of its own dates."""
        own = np.array(self.dates)
        return np.asarray(np.searchsorted((own[1:] + own[:-1]) / 2, dates))

    def moved(self, years: float) -> Self:
        """With the same cells, and so the same random numbers. The cuts stay with the curve, but
        come before the last date and fall on none."""
        dates, times = tuple(date + years for date in self.dates), np.array(self.cuts)
        if years and self.cuts:
            times *= (1 - 1e-7) * min(dates[-1] / times[-1], 1)
        return replace(self, dates=dates, cuts=tuple(times.tolist()))


def share_paths(products: Sequence[Exotic]) -> list[tuple[Schedule, list[int]]]:
    """Schedules, each with the places of the products that it serves.

    A Bermudan's state looks ahead to its own dates, so its schedule can have no others.
    """
    groups: list[tuple[Floats, int, list[int]]] = []
    rank = [(isinstance(each, Bermudan), len(each.dates)) for each in products]
    for place in sorted(range(len(products)), key=rank.__getitem__, reverse=True):
        own, is_bermudan = np.array(products[place].dates), rank[place][0]
        for number, (dates, most, members) in enumerate(groups):
            both = _union(dates, own)
            if len(both) <= most and not (is_bermudan and len(both) > len(own)):
                groups[number] = both, most, [*members, place]
                break
        else:
            most = min(max(_FEW_DATES, int(_MOST_GROWTH * len(own))), MOST_DATES)
            groups.append((own, len(own) if is_bermudan else most, [place]))
    return [(Schedule.of(dates), sorted(members)) for dates, _, members in groups]


def _union(dates: Floats, others: Floats) -> Floats:
    after = dates.searchsorted(others - SAME_DATE / 2).clip(max=len(dates) - 1)
    return np.union1d(dates, others[np.abs(dates[after] - others) > SAME_DATE / 2])


class PathInputs(NamedTuple):
    """All that decides the paths, but for the model and the fineness of the grids."""

    schedule: Schedule
    market: Market
    seed: int
    dtype: Precision
    extras: tuple[str, ...] = ()
    """The arrays of `DatedPaths` that are needed beside the price and the totals."""

    def after(self, years: float) -> "PathInputs":
        """With every date that much nearer, and with the zero rates that it had."""
        schedule, market = self.schedule.moved(-years), self.market
        if years and market.maturities:
            market = Market(market.spot, *market.rates(self.schedule.dates), None, schedule.dates)
        return self._replace(schedule=schedule, market=market)


class PathSimulator:
    """`grids` is the most to take, from the finest on."""

    def __init__(
        self, model: Model, inputs: PathInputs, steps: int, grids: int = extrapolation.GRIDS
    ) -> None:
        schedule, market, seed, dtype, _ = self._inputs = inputs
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
    def extrapolants(self) -> Array:
        """Of shape (extrapolants, grids)."""
        return dated.extrapolants(self.cells)

    def tiles(self, backend: Backend, samples: range) -> Iterator[range]:
        """A power of two each, whose arrays suit the back end."""
        most = backend.tile_size // (len(self.cells) * LEGS * self._simulation.dates)
        return ranges(samples.start, samples.stop, max(1 << most.bit_length() >> 1, 2 * SCRAMBLES))

    def paths(self, backend: Backend, samples: range, poll: Poll) -> DatedPaths:
        """In memory the dates come first, so that a date's spots lie together. Any cuts are among
        them."""
        rows = dict.fromkeys(("price", *self._inputs.extras), self._simulation.dates)
        shape, dtype = (len(self.cells), LEGS, len(samples)), self._inputs.dtype
        out = DatedPaths(
            **{
                name: backend.xp.empty((count, *shape), dtype).transpose(1, 2, 0, 3)
                for name, count in (rows | {"totals": TOTALS}).items()
            }
        )
        backend.dated_paths(self._simulation, samples, out, poll)
        return out

    def observed(self, paths: DatedPaths, backend: Backend) -> ObservedPaths:
        """With a row for each grid, leg and sample."""
        spots, near, far, first = (
            self._by_path(each, backend)
            for each in (paths.price, paths.near, paths.far, paths.first)
        )
        spot, xp = self._inputs.market.spot, backend.xp
        if near is not None:
            near, far = (
                xp.sqrt(self.model.volatility.expected_square(forecast, known, total, xp))
                * xp.asarray(level.astype(spots.dtype))
                for forecast, level, known, total in zip((near, far), *self._outlook, strict=True)
            )
        return ObservedPaths(spots, spot, self._forwards, self._discounts, xp, near, far, first)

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


def on_dates(observed: ObservedPaths, places: Integers, move: float) -> ObservedPaths:
    """On some of the dates, with the spot moved by this factor. Only a product that has all the
    dates can use the state."""
    if len(places) < len(observed.forwards):
        spots = observed.spots.T[observed.xp.asarray(places)].T
        observed = ObservedPaths(
            spots,
            observed.start,
            observed.forwards[places],
            observed.discounts[places],
            observed.xp,
        )
    return observed if move == 1 else observed.moved(move)
