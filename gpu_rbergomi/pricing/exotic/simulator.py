"""Which products share their paths, the grids that meet their dates, and a model's paths there."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.dated import TOTALS, DatedPaths
from gpu_rbergomi.backends.types import Poll
from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision
from gpu_rbergomi.common.rules import MOST_DATES, SAME_DATE
from gpu_rbergomi.estimators.exotic import LEGS
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.products.exotics import Bermudan
from gpu_rbergomi.products.market import Market, later
from gpu_rbergomi.products.paths import Exotic, ObservedPaths
from gpu_rbergomi.schemes import cuts, dated
from gpu_rbergomi.schemes.dated import cell_counts
from gpu_rbergomi.schemes.extrapolation import FEWEST_STEPS, GRIDS, RATIO

_COARSEST_CELLS = FEWEST_STEPS // RATIO ** (GRIDS - 1)
_MANY_DATES = 32  # beyond which two grids are tried first, as they are fine enough for most payoffs

# Products share paths as long as their dates together are this few, or hardly more than the most
# that one of them has.
_FEW_DATES, _MOST_GROWTH = 64, 1.25
_OPEN_SCHEDULES = 128  # the latest, which alone are tried, so that a large book is sorted soon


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

    def moved(self, years: float, with_curve: bool) -> Self:
        """With the same cells, and so the same random numbers. The cuts stay with the curve, but
        come after today and before the last date, and fall on none."""
        dates, times = tuple(date + years for date in self.dates), np.array(self.cuts)
        if years and self.cuts:
            times = np.maximum(times + years * with_curve, times / 2**10)
            times *= (1 - 1e-7) * min(dates[-1] / times[-1], 1)
        return replace(self, dates=dates, cuts=tuple(times.tolist()))


def share_paths(products: Sequence[Exotic]) -> list[tuple[Schedule, list[int]]]:
    """Schedules, each with the places of the products that it serves.

    A Bermudan's state looks ahead to its own dates, so its schedule can have no others.
    """
    futures = [each.future_dates for each in products]
    every = np.unique([date for each in futures for date in each])
    numbers = np.cumsum(np.diff(every, prepend=0) > SAME_DATE / 2)
    number_of = dict(zip(every.tolist(), numbers.tolist(), strict=True))
    groups: list[tuple[dict[int, float], int, list[int]]] = []
    placed: dict[tuple[object, ...], list[int]] = {}
    rank = [(isinstance(p, Bermudan), len(own)) for p, own in zip(products, futures, strict=True)]
    for place in sorted(range(len(products)), key=rank.__getitem__, reverse=True):
        own, is_bermudan = {number_of[date]: date for date in futures[place]}, rank[place][0]
        if (key := (is_bermudan, *own)) not in placed:
            for dates, most, members in groups[-_OPEN_SCHEDULES:]:
                both = len(dates) + len(own.keys() - dates.keys())
                if both <= most and not (is_bermudan and both > len(own)):
                    dates.update(own | dates)
                    placed[key] = members
                    break
            else:
                most = min(max(_FEW_DATES, int(_MOST_GROWTH * len(own))), MOST_DATES)
                groups.append((own, len(own) if is_bermudan else most, placed.setdefault(key, [])))
        placed[key].append(place)
    return [(Schedule.of(np.sort([*dates.values()])), sorted(own)) for dates, _, own in groups]


class PathInputs(NamedTuple):
    """All that decides the paths, but for the model and the fineness of the grids."""

    schedule: Schedule
    market: Market
    seed: int
    dtype: Precision
    extras: tuple[str, ...] = ()
    """The arrays of `DatedPaths` that are needed beside the price and the totals."""

    def after(self, years: float, rolls: bool) -> "PathInputs":
        """With every date that much nearer."""
        market = later(self.market, np.array(self.schedule.dates), years)
        return self._replace(schedule=self.schedule.moved(-years, rolls), market=market)


class PathSimulator:
    """`grids` is the most to take, from the finest on. The models may differ only in ρ and ξ.
    The vols that are expected are those of `state_model`, or of the first, for all the models.

    Its arrays have the axes (dates, models, grids, legs, samples), so that a date's spots lie
    together, and a payoff takes all the models at once. Any cuts are among the dates.
    """

    def __init__(
        self,
        models: Sequence[Model],
        inputs: PathInputs,
        steps: int,
        grids: int = GRIDS,
        state_model: Model | None = None,
    ) -> None:
        schedule, market, seed, dtype, _ = self.inputs = inputs
        self._state_model = state_model or models[0]
        self._dates, ends = np.array(schedule.dates), schedule.ends
        self._empty = ObservedPaths.of(None, market, self._dates)
        self._rows = ends.searchsorted(self._dates) if schedule.cuts else None
        forwards = market.forward(ends) if schedule.cuts else self._empty.forwards
        self.cells = dated.cells(models, ends, schedule.counts(steps)[:grids], dtype, forwards)
        self._simulations = [
            dated.by_cells([each.grid for each in own], seed, dtype, quasi_random=True)
            for own in self.cells
        ]
        self.sample_size = len(self.cells[0]) * LEGS * len(ends)
        """How many numbers a sample of one model has in an array."""

    def paths(
        self, backend: Backend, places: Sequence[int], samples: range, poll: Poll
    ) -> DatedPaths:
        rows = dict.fromkeys(("price", *self.inputs.extras), self._simulations[0].dates)
        shape, dtype = (len(places), len(self.cells[0]), LEGS, len(samples)), self.inputs.dtype
        arrays = {
            n: backend.xp.empty((r, *shape), dtype) for n, r in (rows | {"totals": TOTALS}).items()
        }
        for row, place in enumerate(places):
            out = DatedPaths(**{n: a[:, row].transpose(1, 2, 0, 3) for n, a in arrays.items()})
            backend.dated_paths(self._simulations[place], samples, out, poll)
        return DatedPaths(**arrays)

    def observed(self, paths: DatedPaths, xp: ModuleType) -> ObservedPaths:
        """With a row for each model, grid, leg and sample."""
        spots, near, far, first = (
            None if a is None else a if self._rows is None else a[xp.asarray(self._rows)]
            for a in (paths.price, paths.near, paths.far, paths.first)
        )
        if near is not None:
            levels, *variances = self._outlook
            square = self._state_model.volatility.expected_square
            levels = xp.asarray(levels.astype(near.dtype))[..., None, None, None]
            near, far = (
                xp.sqrt(square(forecast, known, total, xp)) * level
                for forecast, level, known, total in zip(
                    (near, far), levels, *variances, strict=True
                )
            )
        spots, near, far, first = (
            a if a is None else a.reshape(len(a), -1).T for a in (spots, near, far, first)
        )
        state: dict[str, Array] = {"near_vols": near, "far_vols": far, "increments": first}
        return replace(self._empty, spots=spots, xp=xp, **state)

    @cached_property
    def _outlook(self) -> tuple[Floats, Floats, Floats]:
        """From each date to the next, and to the last: the root of the mean of ξ; and at
        the middle, the variance of the forecast of X, and that of X."""
        kernel, starts = self._state_model.kernel, self._dates
        nexts = np.append(starts[1:], starts[-1] * 1.01)  # the last date's are never used
        ends = np.array([nexts, np.maximum(nexts, starts[-1])])
        edges = np.stack(np.broadcast_arrays(starts, ends), axis=-1)
        levels = self._state_model.curve.averages(edges)
        total, unknown = (
            kernel.variance(t / 2)[..., None, None, None, None]
            for t in (ends + starts, ends - starts)
        )
        return np.sqrt(levels), total - unknown, total
