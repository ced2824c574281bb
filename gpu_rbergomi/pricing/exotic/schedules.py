"""Which products share their paths, and the grids that meet their dates."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.common.rules import MOST_DATES, SAME_DATE
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.products.exotics import Bermudan
from gpu_rbergomi.products.paths import Exotic
from gpu_rbergomi.schemes import cuts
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
