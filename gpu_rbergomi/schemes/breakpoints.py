"""Where to cut a grid, so that it follows the forward variance curve.

An earnings day can hold half of an option's variance. On even grids it lies within one cell of
each, so they all miss it alike, and extrapolation cannot see the error. Such a grid is cut into
*intervals*, which each get as many equal cells, and so even the coarsest grid gives that day a
cell.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers, distinct_rows, slices
from gpu_rbergomi.models.forward_variance import Curves, ForwardVariance, scaled
from gpu_rbergomi.models.table import NONE, ModelTable
from gpu_rbergomi.schemes.scenarios import Scenarios

FEWEST_INTERVALS, MOST_INTERVALS = 4, 64

_CELLS = 16  # that an interval has on the first of the finest grids
_ROWS_AT_ONCE = 4096

# `_subgrid` is 1 at either of the first two. A day with 3% of half a year's variance gives that,
# and an even grid is then out by about the third, in vol. The error goes as the root of `_subgrid`.
_WITHIN, _BETWEEN, _ERROR = 0.008, 0.012, 2.3e-4
_LEFT = 0.3  # of `_subgrid`, once a grid is cut at all

# The most that an interval may be longer than the next, times the next one's share of the variance.
_LEAP = 12.0


def find(models: ModelTable, model: Integers, maturity: Floats, tol: float) -> Floats | None:
    """A row of rising times for each model and maturity, filled up with infinities. None if no row
    has any. They make one interval, or a power of two from `FEWEST_INTERVALS` to `MOST_INTERVALS`.

    A grid is left even if that should put its vols out by less than `tol`.
    """
    if are_mild(models, tol):
        return None
    curve = models.curve[model]
    (rows,) = (curve != NONE).nonzero()
    firsts, places = distinct_rows(np.column_stack([curve[rows], maturity[rows]]))
    curve, maturity = curve[rows[firsts]], maturity[rows[firsts]]
    if len(models.curves) == 1 and len(curve) <= _ROWS_AT_ONCE:
        subgrid = _subgrid_when_even(models.curves[0], maturity.tobytes())
    else:
        subgrid = _subgrid_on(models.all_curves, curve, np.outer(maturity, [0, 1]))
    (uneven,) = (subgrid > _allowed(tol)).nonzero()
    if not len(uneven):
        return None
    of_uneven = [_cut(models.curves[curve[row]], (float(maturity[row]),), True) for row in uneven]
    by_curve = np.full((len(firsts), max(map(len, of_uneven))), np.inf)
    for row, times in zip(uneven, of_uneven, strict=True):
        by_curve[row, : len(times)] = times
    breakpoints = np.full((len(model), by_curve.shape[1]), np.inf)
    breakpoints[rows] = by_curve[places]
    return breakpoints


def for_all(models: ModelTable, maturity: Floats, tol: float) -> Floats | None:
    """The same for each maturity, on grids that these models are to share. They follow the highest
    of the curves that need breakpoints, each as a multiple of its own mean."""
    curves = [
        curve
        for curve, model in zip(models.curves, _first_with_each_curve(models), strict=True)
        if find(models.only(model), np.zeros(len(maturity), np.int64), maturity, tol) is not None
    ]
    if len(curves) > 1:
        times = np.unique(np.concatenate([curve.times for curve in curves]))
        shapes = [curve(times) / curve.variance_swap(maturity.max()) for curve in curves]
        curves = [scaled(1.0, times, np.max(shapes, axis=0))]
    guide = replace(models.only(np.zeros(1, np.int64)), curve=np.zeros(1, np.int64), curves=curves)
    return find(guide, np.zeros(len(maturity), np.int64), maturity, tol)


def unseen(scenarios: Scenarios, tol: float) -> Floats | None:
    """For grids that were cut for other curves: by about how much each one's vols are out. It is 0
    where `find` would have let that pass, and None if it would everywhere."""
    models, intervals = scenarios.models, scenarios.intervals
    curve = models.curve[scenarios.model]
    subgrid = np.zeros(len(scenarios))
    for count in np.unique(intervals[curve != NONE]).tolist():
        (rows,) = ((intervals == count) & (curve != NONE)).nonzero()
        subgrid[rows] = _subgrid_on(
            models.all_curves, curve[rows], edges(scenarios.only(rows), count)
        )
    is_large = subgrid > _allowed(tol)
    return np.where(is_large, _ERROR * np.sqrt(np.abs(subgrid)), 0) if is_large.any() else None


def are_mild(models: ModelTable, tol: float) -> bool:
    """Whether their curves surely need no breakpoints, at any maturity."""
    return all(_is_mild(curve, tol) for curve in models.curves)


def fewest_steps(scenarios: Scenarios) -> Integers:
    """For even the coarsest grid to have all the breakpoints."""
    return _CELLS * scenarios.intervals


def between(curve: ForwardVariance, dates: Floats, counts: Integers, tol: float) -> Floats:
    """The same for paths on dates, whose coarsest grid has so many cells up to each."""
    ends = edges_on_dates(dates, counts)
    if _subgrid(_shares(Curves([curve]), ends, dates)).sum() <= _allowed(tol):
        return np.empty(0)
    return np.setdiff1d(_cut(curve, tuple(dates.tolist()), is_power_of_two=False), dates)


def unseen_on_dates(curve: ForwardVariance, ends: Floats, dates: Floats) -> float:
    """The error that may go unseen, if the coarsest grid's cells have these ends."""
    return float(_ERROR * np.sqrt(np.abs(_subgrid(_shares(Curves([curve]), ends, dates)).sum())))


def edges(scenarios: Scenarios, most_intervals: int) -> Floats:
    """From 0 to the maturity, for scenarios that have as many intervals each. A grid that is too
    coarse for them all takes only some of the breakpoints."""
    intervals = int(scenarios.intervals[0])
    maturity = scenarios.maturity[:, None]
    ends = np.zeros((len(scenarios), intervals + 1))
    ends[:, -1:] = maturity
    if scenarios.breakpoints is not None and intervals > 1:
        breakpoints = scenarios.breakpoints[:, : intervals - 1]
        # The breakpoints of a nearby scenario may reach past this one's maturity.
        ends[:, 1:-1] = breakpoints * np.minimum((1 - 1e-9) * maturity / breakpoints[:, -1:], 1)
    return ends[:, :: max(intervals // most_intervals, 1)]


def cell_edges(edges: Floats, cells: int) -> Floats:
    """Of so many cells in all, with as many equal ones between each two of these edges."""
    per_interval = cells // (edges.shape[-1] - 1)
    starts = edges[..., :-1, None] + np.diff(edges)[..., None] * (
        np.arange(per_interval) / per_interval
    )
    return np.concatenate([starts.reshape(*edges.shape[:-1], -1), edges[..., -1:]], axis=-1)


def edges_on_dates(dates: Floats, counts: Integers) -> Floats:
    """Of so many equal cells up to each date, from 0."""
    spans = np.diff(dates, prepend=0)
    within = np.arange(counts.sum())
    within -= (counts.cumsum() - counts).repeat(counts)
    starts = (dates - spans).repeat(counts) + within * (spans / counts).repeat(counts)
    return np.append(starts, dates[-1])


def _allowed(tol: float) -> float:
    return max((tol / _ERROR) ** 2, _LEFT)


def _first_with_each_curve(models: ModelTable) -> Integers:
    """In a column."""
    curves, firsts = np.unique(models.curve, return_index=True)
    return firsts[curves != NONE, None]


def _is_mild(curve: ForwardVariance, tol: float) -> bool:
    """Whether its range is too narrow for even cells to hide much, wherever its knots are. Both
    parts of `_subgrid` are largest if ξ keeps jumping from its lowest to its highest."""
    ratio = curve.range_ratio
    cells = FEWEST_INTERVALS * _CELLS
    undriven = ((ratio**0.5 - 1) / (ratio**0.5 + 1)) ** 2
    scatter = (ratio - 1) ** 2 / (4 * ratio)
    within = (1 + scatter) * undriven * undriven / _WITHIN**2
    return bool((within + scatter / _BETWEEN) / cells <= _allowed(tol))


@lru_cache(maxsize=16)  # for the moves that follow a price, and for a sampler's next model
def _subgrid_when_even(curve: ForwardVariance, maturities: bytes) -> Floats:
    ends = np.outer(np.frombuffer(maturities), [0, 1])
    return _subgrid_on(Curves([curve]), np.zeros(len(ends), np.int64), ends)


def _subgrid_on(curves: Curves, curve: Integers, ends: Floats) -> Floats:
    """`_subgrid` in all, for each curve with its row of the ends of intervals."""
    subgrid = np.empty(len(curve))
    cells = max(ends.shape[1] - 1, FEWEST_INTERVALS) * _CELLS
    for some in slices(len(curve), _ROWS_AT_ONCE * FEWEST_INTERVALS * _CELLS // cells):
        variances = _cells(curves, curve[some, None], cell_edges(ends[some], cells))
        subgrid[some] = _subgrid(variances / variances[0].sum(axis=(1, 2), keepdims=True)).sum(
            axis=1
        )
    return subgrid


def _cells(curves: Curves, curve: Integers | int, times: Floats) -> Floats:
    """The variance of each cell between these times, and in a first axis the part of it that the
    cell's own normal can drive. The last two axes are the intervals and their cells."""
    means = [curves.averages(curve, times), curves.averages(curve, times, of_root=True) ** 2]
    return np.asarray((np.diff(times) * means).reshape(2, *times.shape[:-1], -1, _CELLS))


def _subgrid(shares: Floats) -> Floats:
    """How much each interval hides from its grids, which is 0 where the curve is flat.

    Variance that a cell's normal cannot drive does little harm if it is spread over many cells, so
    its squares count. So does the part of the squared shares that an eighth as many cells miss.
    """
    whole, driven = shares
    coarse = whole.reshape(*whole.shape[:-1], -1, 8).sum(axis=-1)
    between = (whole * whole).sum(axis=-1) - (coarse * coarse).sum(axis=-1) / 8
    within = np.square(whole - driven).sum(axis=-1)
    return np.asarray(within / _WITHIN**2 + between / _BETWEEN)


def _shares(curves: Curves, ends: Floats, dates: Floats) -> Floats:
    """`_cells`, over the variance up to the first date that they come before."""
    whole = curves.integrals(0, dates)[dates.searchsorted(ends[:-1], side="right")]
    return _cells(curves, 0, cell_edges(ends, (len(ends) - 1) * _CELLS)) / whole[:, None]


@lru_cache(maxsize=4096)  # for the models that share a curve, and for the next run
def _cut(curve: ForwardVariance, dates: tuple[float, ...], is_power_of_two: bool) -> Floats:
    """One cut at a time, in the interval that is worst off, until little is hidden."""
    curves = Curves([curve])
    knots = curve.times[:-1]
    ends = np.array([0, *dates])
    while True:
        intervals = len(ends) - 1
        shares = _shares(curves, ends, np.array(dates))
        subgrid = _subgrid(shares)
        lengths = np.diff(ends)
        share = shares[0].sum(axis=1)
        # The vol of a short interval comes mostly from just before it, which long cells do not
        # show.
        leaps = np.append(share[1:] * lengths[:-1] / lengths[1:] / _LEAP, 0)
        is_whole = intervals >= FEWEST_INTERVALS and not (
            is_power_of_two and intervals & (intervals - 1)
        )
        is_enough = is_whole and subgrid.sum() <= _LEFT and leaps.max() <= 1
        if is_enough or intervals - len(dates) + 1 == MOST_INTERVALS:
            return ends[1:-1]
        if subgrid.sum() > _LEFT:
            time = _best_cut(curves, knots, *ends[int(subgrid.argmax()) :][:2])
        elif leaps[worst := int(leaps.argmax())] > (share * share).max() / 2:
            time = ends[worst + 1] - min(
                np.sqrt(lengths[worst : worst + 2].prod()), lengths[worst] / 2
            )
        else:
            time = ends[share.argmax()] + lengths[share.argmax()] / 2
        ends = np.insert(ends, ends.searchsorted(time), time)


def _best_cut(curves: Curves, knots: Floats, start: float, end: float) -> float:
    """The knot that best tells high ξ from low, or the middle if none does much."""
    margin = 1e-7 * (end - start)
    inside = knots[slice(*knots.searchsorted([start + margin, end - margin]))]
    totals = curves.integrals(0, np.concatenate([[start], inside, [end]]))
    variance = (totals[1:-1] - totals[0]) / (totals[-1] - totals[0])
    time = (inside - start) / (end - start)
    contrast = (variance - time) ** 2 / (time * (1 - time))
    return float(inside[contrast.argmax()] if (contrast > 0.01).any() else (start + end) / 2)
