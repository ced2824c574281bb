"""Where to cut a grid, so that it follows the forward variance curve.

An earnings day can hold half of an option's variance. On even grids it lies within one cell of
each, so they all miss it alike, and extrapolation cannot see the error. Such a grid is cut into
*pieces*, which each get as many equal cells, and so even the coarsest grid gives that day a cell.
"""

from functools import lru_cache

import numpy as np

from gpu_rbergomi.arrays import Floats, Integers, distinct_rows, slices
from gpu_rbergomi.models.forward_variance import Curves, ForwardVariance
from gpu_rbergomi.models.table import NONE, ModelTable
from gpu_rbergomi.schemes.scenarios import Scenarios

FEWEST_PIECES, MOST_PIECES = 4, 64

_CELLS = 16  # that a piece has on the first of the finest grids
_MOST_HIDDEN = 0.004  # of `_hidden`. One spike with 7% of the variance has that much.
_AIM = 0.25  # of that: what is left once a grid is cut at all
_ROWS_AT_ONCE = 4096


def find(models: ModelTable, model: Integers, maturity: Floats) -> Floats | None:
    """A row of rising times for each model and maturity, filled up with infinities. None if no row
    has any. They make one piece, or a power of two from `FEWEST_PIECES` to `MOST_PIECES`."""
    if not models.curves:
        return None
    curve = models.curve[model]
    (rows,) = (curve != NONE).nonzero()
    firsts, places = distinct_rows(np.column_stack([curve[rows], maturity[rows]]))
    curve, maturity, hidden = curve[rows[firsts]], maturity[rows[firsts]], np.empty(len(firsts))
    for some in slices(len(firsts), _ROWS_AT_ONCE):
        times = np.outer(maturity[some], np.linspace(0, 1, FEWEST_PIECES * _CELLS + 1))
        totals = models.all_curves.integrals(curve[some, None], times)
        shares = np.diff(totals) / totals[:, -1:]
        hidden[some] = _hidden(shares.reshape(len(times), FEWEST_PIECES, _CELLS)).sum(axis=1)
    (uneven,) = (hidden > _MOST_HIDDEN).nonzero()
    if not len(uneven):
        return None
    own = [_cut(models.curves[curve[row]], (float(maturity[row]),), True) for row in uneven]
    found = np.full((len(firsts), max(map(len, own))), np.inf)
    for row, times in zip(uneven, own, strict=True):
        found[row, : len(times)] = times
    cuts = np.full((len(model), found.shape[1]), np.inf)
    cuts[rows] = found[places]
    return cuts


def fewest_steps(scenarios: Scenarios) -> Integers:
    """For even the coarsest grid to have all the cuts."""
    return _CELLS * scenarios.pieces


def between(curve: ForwardVariance, dates: Floats, counts: Integers) -> Floats:
    """The same for paths on dates, whose coarsest grid has so many cells up to each."""
    starts, spans = np.append(0, dates[:-1]), np.diff(dates, prepend=0)
    within = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
    ends = np.append(starts.repeat(counts) + within * (spans / counts).repeat(counts), dates[-1])
    if _hidden(_shares(Curves([curve]), ends, dates)).sum() <= _MOST_HIDDEN:
        return np.empty(0)
    return np.setdiff1d(_cut(curve, tuple(dates.tolist()), is_power_of_two=False), dates)


def edges(scenarios: Scenarios, most_pieces: int) -> Floats:
    """From 0 to the maturity, for scenarios that have as many pieces each. A grid that is too
    coarse for them all takes only some of the cuts."""
    pieces, maturity = int(scenarios.pieces[0]), scenarios.maturity[:, None]
    found = np.zeros((len(scenarios), pieces + 1))
    found[:, -1:] = maturity
    if scenarios.cuts is not None and pieces > 1:
        cuts = scenarios.cuts[:, : pieces - 1]
        # The cuts of a nearby scenario may reach past this one's maturity.
        found[:, 1:-1] = cuts * np.minimum((1 - 1e-9) * maturity / cuts[:, -1:], 1)
    return found[:, :: max(pieces // most_pieces, 1)]


def cell_edges(edges: Floats, cells: int) -> Floats:
    """Of so many cells in all, with as many equal ones between each two of these edges."""
    each = cells // (edges.shape[-1] - 1)
    starts = edges[..., :-1, None] + np.diff(edges)[..., None] * (np.arange(each) / each)
    return np.concatenate([starts.reshape(*edges.shape[:-1], -1), edges[..., -1:]], axis=-1)


def _hidden(shares: Floats) -> Floats:
    """From the share of the variance in each cell of a piece, which is the last axis.

    What a cell gets wrong goes as the square of its share. This is the part of the sum of those
    squares that an eighth as many cells do not show. It is 0 where the curve is flat.
    """
    coarse = shares.reshape(*shares.shape[:-1], -1, 8).sum(axis=-1)
    return np.asarray((shares * shares).sum(axis=-1) - (coarse * coarse).sum(axis=-1) / 8)


def _shares(curves: Curves, ends: Floats, dates: Floats) -> Floats:
    """Of each cell of each piece, in the variance up to the first date that it comes before."""
    totals = curves.integrals(0, cell_edges(ends, (len(ends) - 1) * _CELLS))
    whole = curves.integrals(0, dates)[dates.searchsorted(ends[:-1], side="right")]
    return np.asarray(np.diff(totals).reshape(-1, _CELLS) / whole[:, None])


@lru_cache(maxsize=4096)  # for the models that share a curve, and for the next run
def _cut(curve: ForwardVariance, dates: tuple[float, ...], is_power_of_two: bool) -> Floats:
    """One cut at a time, in the piece that is worst off, until little is hidden."""
    curves, knots, ends = Curves([curve]), curve.times[:-1], np.array([0, *dates])
    while True:
        pieces, shares = len(ends) - 1, _shares(curves, ends, np.array(dates))
        hidden = _hidden(shares)
        is_whole = pieces >= FEWEST_PIECES and not (is_power_of_two and pieces & (pieces - 1))
        is_enough = is_whole and hidden.sum() <= _AIM * _MOST_HIDDEN
        if is_enough or pieces - len(dates) + 1 == MOST_PIECES:
            return ends[1:-1]
        # Every grid sees what a flat piece gets wrong, so that counts for less.
        worst = int((hidden + 0.01 * (shares * shares).sum(axis=1)).argmax())
        start, end = ends[worst : worst + 2]
        ends = np.insert(ends, worst + 1, _best_cut(curves, knots, start, end))


def _best_cut(curves: Curves, knots: Floats, start: float, end: float) -> float:
    """The knot that best tells high ξ from low, or the middle if none does much."""
    margin = 1e-7 * (end - start)
    inside = knots[slice(*knots.searchsorted([start + margin, end - margin]))]
    totals = curves.integrals(0, np.concatenate([[start], inside, [end]]))
    variance = (totals[1:-1] - totals[0]) / (totals[-1] - totals[0])
    time = (inside - start) / (end - start)
    contrast = (variance - time) ** 2 / (time * (1 - time))
    return float(inside[contrast.argmax()] if (contrast > 0.01).any() else (start + end) / 2)
