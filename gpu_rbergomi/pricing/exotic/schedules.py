"""Which products share their paths, and the grids that meet their dates."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.common.rules import MOST_DATES, SAME_DATE
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.products.exotics import Bermudan
from gpu_rbergomi.products.paths import Exotic
from gpu_rbergomi.schemes import breakpoints
from gpu_rbergomi.schemes.dated import cell_counts
from gpu_rbergomi.schemes.extrapolation import FEWEST_STEPS, GRIDS, RATIO

_COARSEST_CELLS = FEWEST_STEPS // RATIO ** (GRIDS - 1)
_MANY_DATES = 32  # beyond which two grids are tried first, as they are fine enough for most payoffs

# Products share paths as long as their dates together are this few, or hardly more than the most
# that one of them has.
_FEW_DATES, _MOST_GROWTH = 64, 1.25
_LEAST_ROOM = 2**-10  # the share of its distance from a date that a moved breakpoint keeps
_OPEN_SCHEDULES = 128  # the latest, which alone are tried, so that a large book is sorted soon


@dataclass(frozen=True)
class Schedule:
    dates: tuple[float, ...]
    cells: tuple[int, ...]
    """Up to each date, on the coarsest of the first grids."""
    breakpoints: tuple[float, ...] = field(default=(), repr=False)
    cut_cells: tuple[int, ...] = field(default=(), repr=False)
    """Where the grids must follow the curve: the other times that they meet, and in the place of
    `cells` those up to each of the `ends`. Saved work is filed without these."""

    @classmethod
    def of(cls, dates: Floats) -> Self:
        return cls(tuple(dates.tolist()), tuple(cell_counts(dates, _COARSEST_CELLS).tolist()))

    def following(self, models: Sequence[Model], tol: float) -> Self:
        """With the breakpoints that any of their curves needs."""
        dates = np.array(self.dates)
        cells = np.array(self.cells)
        times = np.empty(0)
        for curve in _curves(models):
            wanted = breakpoints.between(curve, dates, cells, tol)
            is_new = np.abs(np.subtract.outer(wanted, times)).min(axis=1, initial=1) > SAME_DATE
            times = np.union1d(times, wanted[is_new])
        if not len(times):
            return self
        cells = cell_counts(np.union1d(dates, times), _COARSEST_CELLS)
        return replace(self, breakpoints=tuple(times.tolist()), cut_cells=tuple(cells.tolist()))

    def unseen_error(self, models: Sequence[Model]) -> float:
        """What its grids may miss of their curves, which no estimate of the bias would show."""
        edges = breakpoints.edges_on_dates(self.ends, np.array(self.cut_cells or self.cells))
        errors = (
            breakpoints.unseen_on_dates(c, edges, np.array(self.dates)) for c in _curves(models)
        )
        return max(errors, default=0.0)

    @property
    def ends(self) -> Floats:
        """The dates and the breakpoints, in order."""
        return np.sort([*self.dates, *self.breakpoints])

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
        as_array = np.array(self.dates)
        return np.asarray(np.searchsorted((as_array[1:] + as_array[:-1]) / 2, dates))

    def scaled(self, ratio: float) -> Self:
        """With the same cells, and every time multiplied by this."""
        dates, breakpoints = (
            tuple(ratio * time for time in each) for each in (self.dates, self.breakpoints)
        )
        return replace(self, dates=dates, breakpoints=breakpoints)

    def moved(self, years: float, with_curve: bool) -> Self:
        """With the same cells, and so the same random numbers. The breakpoints stay with the curve,
        but each keeps its place between two dates."""
        if not years:
            return self
        edges = np.append(0, self.dates)
        times = np.array(self.breakpoints)
        moved = np.append(0, edges[1:] + years)
        after = edges.searchsorted(times)
        earliest = moved[after - 1] + (times - edges[after - 1]) * _LEAST_ROOM
        latest = moved[after] - (edges[after] - times) * _LEAST_ROOM
        times = np.clip(times + (years if with_curve else 0), earliest, latest)
        return replace(self, dates=tuple(moved[1:].tolist()), breakpoints=tuple(times.tolist()))


def _curves(models: Sequence[Model]) -> list[ForwardVariance]:
    return list(dict.fromkeys(m.xi for m in models if isinstance(m.xi, ForwardVariance)))


def share_paths(products: Sequence[Exotic]) -> list[tuple[Schedule, list[int]]]:
    """Schedules, each with the places of the products that it serves.

    A Bermudan's state looks ahead to its own dates, so its schedule can have no others.
    """
    futures = [product.future_dates for product in products]
    every = np.unique([date for future in futures for date in future])
    numbers = np.cumsum(np.diff(every, prepend=0) > SAME_DATE / 2)
    number_of = dict(zip(every.tolist(), numbers.tolist(), strict=True))
    groups: list[tuple[dict[int, float], int, list[int]]] = []
    placed: dict[tuple[object, ...], list[int]] = {}
    rank = [
        (isinstance(p, Bermudan), len(future)) for p, future in zip(products, futures, strict=True)
    ]
    for place in sorted(range(len(products)), key=rank.__getitem__, reverse=True):
        numbered = {number_of[date]: date for date in futures[place]}
        is_bermudan = rank[place][0]
        key = (is_bermudan, *numbered)
        if key not in placed:
            for dates, most, members in groups[-_OPEN_SCHEDULES:]:
                both = len(dates) + len(numbered.keys() - dates.keys())
                if both <= most and not (is_bermudan and both > len(numbered)):
                    dates.update(numbered | dates)
                    placed[key] = members
                    break
            else:
                most = min(max(_FEW_DATES, int(_MOST_GROWTH * len(numbered))), MOST_DATES)
                groups.append(
                    (numbered, len(numbered) if is_bermudan else most, placed.setdefault(key, []))
                )
        placed[key].append(place)
    return [
        (Schedule.of(np.sort([*dates.values()])), sorted(members)) for dates, _, members in groups
    ]
