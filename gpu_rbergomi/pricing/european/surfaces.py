"""Surfaces, whose maturities are read off the smiles of a few.

With w = ∫ξ and s the `first_order_skew`, y = ln(vol / √(w/T)) / s changes slowly with the maturity
at a fixed k / √w. So a few maturities are simulated at the same x, y is interpolated to the others,
and each strike is then read off its own smile.

The curve is known at every maturity, and the nodes are not. So where they fail to give back ln s,
the curve has an event that they do not see. That counts in the gap, and chooses further nodes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers, changes, grouped
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.models.skew import first_order_skew
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.pricing.european.interpolation import InMaturity, Places, Stencil, time_axis
from gpu_rbergomi.pricing.european.nodes import Layout, NodeVols, Reading
from gpu_rbergomi.pricing.european.smiles import node_count, read_smiles

_FIRST_NODES = {4e-3: 4, 2e-3: 5, 1e-3: 6, 0: 8}
"""In maturity, for each `tol` and above."""
_REACH = -4.0, 2.0  # in k / √w. A maturity with a strike beyond is left out.
_WIDER = 2  # on the gap in strike, as the nodes of a surface leave more of `tol` than a smile's do
_LEAST_WIDTH = 0.3  # in x
_LARGEST_EXPONENT = 50  # keeps the arithmetic finite, however wild the nodes
_MOST_MATURITIES = 4096  # which bounds the tables of the skew
_SCENARIO_COST = 10  # as a number of strikes
_LEAST_GAIN = 2.0  # in that cost, below which the maturities are simulated one by one
_EVENTS_SHARE = 0.2  # of `tol`: nodes are added until the events' gap is below it

# The gap, as a share of the vol, has three parts: the trend's last term; s² times what the nodes
# miss of ln s; and the cube of the change in s y from node to node, as a steep call wing can turn
# unseen. With these factors it covers nearly every true gap until the variance of ln V nears 10.
_CAUTION, _EVENTS, _STEEPNESS = 2.0, 0.8, 6.0
# The gap misses errors beyond this s, and beyond this ratio of the largest s to the least, by which
# a node's noise can grow on its way to another maturity.
_MOST_SKEW, _MOST_SKEW_RATIO = 3.0, 150.0
_ROOM = 1.5  # nodes are placed only for a model so far within both, as a plan will meet others


class _Tables(NamedTuple):
    """What no model changes. Most have a row for each maturity."""

    smooth: Floats
    last_term: Floats
    straight: Floats
    """These three are those of `InMaturity`."""
    bumps: Floats
    """A column for each span between two nodes, which is 0 at both and 1 in the middle."""
    spans: Floats
    """A column for each too, which is 1 within it."""
    span_means: Floats
    """From a value at each maturity to its mean within each span."""
    strikes: Floats
    """sinh x."""
    first_nodes: Integers
    counts: Integers
    """These two are those of `Places`, for one model."""


@dataclass(frozen=True, eq=False)
class SurfaceNodes:
    """Implements `Nodes`. They follow the shape of a model's curve, and not its level."""

    maturities: Floats
    """All that the options have, in order."""
    deviation: Floats
    """The √w that each had when the nodes were placed."""
    simulated: Integers
    """The places of those that are nodes."""
    x: Floats
    smile: Integers
    log_strike: Floats
    """For each option: the place of its maturity, and its own k."""

    @cached_property
    def tables(self) -> "_Tables":
        weights = InMaturity.of(self.maturities, self.simulated)
        bumps = 4 * weights.straight[:, :-1] * weights.straight[:, 1:]
        spans = (bumps > 1e-9).astype(float)
        return _Tables(
            *weights,
            bumps=bumps,
            spans=spans,
            span_means=(spans / np.maximum(spans.sum(axis=0), 1)).T,
            strikes=np.sinh(self.x),
            first_nodes=len(self.x) * self.smile,
            counts=np.full(len(self.smile), len(self.x)),
        )

    def events(self, skew: Floats) -> Floats:
        """That part of the gap, in the shape of the skew: (models, maturities, 1). A miss may be
        small by chance, so it is at least that of its neighbours."""
        tables = self.tables
        log_skew = np.log(skew)
        squares = np.square(tables.smooth @ log_skew.take(self.simulated, axis=1) - log_skew)
        miss = np.sqrt(np.maximum(squares, tables.spans @ (tables.span_means @ squares)))
        return np.asarray(miss * skew * skew * _EVENTS)

    def under(self, models: ModelTable) -> "Surfaces":
        return Surfaces(self, models)


class Surfaces:
    """Implements `Placed`. Its arrays have the axes (models, maturities, x)."""

    def __init__(self, nodes: SurfaceNodes, models: ModelTable) -> None:
        self._nodes, self._tables, simulated = nodes, nodes.tables, nodes.simulated
        variance, skew = first_order_skew(models, nodes.maturities)
        deviation = np.sqrt(variance)
        self._is_wild = _wildness(skew) > 1
        self._level, self._skew = np.sqrt(variance / nodes.maturities)[..., None], skew[..., None]
        self._at_nodes = self._level.take(simulated, axis=1), self._skew.take(simulated, axis=1)
        scale = np.add.reduce(nodes.deviation / deviation, axis=1, keepdims=True)
        unit = deviation * (scale * (0.5 / len(nodes.maturities)))
        self.log_strike = (unit.take(simulated, axis=1)[..., None] * self._tables.strikes).ravel()

        x = np.arcsinh(nodes.log_strike / unit.take(nodes.smile, axis=1)).ravel()
        first, counts = self._tables.first_nodes, self._tables.counts
        if len(models) != 1:
            first = (first + len(nodes.x) * len(nodes.maturities) * np.c_[: len(models)]).ravel()
            counts = np.full(len(x), len(nodes.x))
        self.places = Places((x - nodes.x[0]) * (1 / (nodes.x[1] - nodes.x[0])), first, counts)

    def smiles(self, vol: Floats) -> Floats:
        """The vols at every maturity's x, from those of the nodes."""
        return self._vols(self._normalised(vol))

    def read(self, known: NodeVols) -> Reading:
        nodes, tables, skew = self._nodes, self._tables, self._skew
        y = self._normalised(known.vol)
        vol = self._vols(y)
        steps = np.abs(y[:, 1:] - y[:, :-1])
        shares = np.abs(tables.last_term @ y) * _CAUTION
        shares += tables.bumps @ (steps * steps * steps) * (_STEEPNESS * skew * skew)
        # Where a smile turns, the turn moves from one x to the next, and may show at either.
        shares[..., 1:] = np.maximum(shares[..., 1:], shares[..., :-1])
        shares[..., :-1] = np.maximum(shares[..., :-1], shares[..., 1:])
        gap = (shares * skew + nodes.events(skew)) * vol

        is_doubted = None
        if known.is_doubted is not None:  # at any maturity, as the trend takes them all
            by_x = known.is_doubted.reshape(y.shape).any(axis=1, keepdims=True)
            is_doubted = np.broadcast_to(by_x, vol.shape).ravel()
        errors = np.concatenate([self._between(known.errors), gap.reshape(1, -1)])
        level = self._level.take(nodes.smile, axis=1).ravel()
        reading = read_smiles(self.places, NodeVols(vol.ravel(), errors, is_doubted), level)
        gap = reading.gap + reading.errors[2]
        gap.reshape(len(skew), -1)[self._is_wild] = np.inf
        return Reading(reading.vol, reading.errors[:2], gap)

    def straight(self, values: Floats) -> Floats:
        return Stencil(*self.places).straight(self._between(values))

    def nearest(self) -> Integers:
        nodes = self._nodes
        smile, x = np.divmod(Stencil(*self.places).nearest, len(nodes.x))
        model, maturity = np.divmod(smile, len(nodes.maturities))
        node = model * len(nodes.simulated) + self._tables.straight.argmax(axis=1)[maturity]
        return np.asarray(node * len(nodes.x) + x)

    def _normalised(self, vol: Floats) -> Floats:
        level, skew = self._at_nodes
        return np.asarray(np.log(vol.reshape(*level.shape[:2], -1) / level) / skew)

    def _vols(self, y: Floats) -> Floats:
        exponent = np.minimum(self._tables.smooth @ y * self._skew, _LARGEST_EXPONENT)
        return np.asarray(np.exp(exponent) * self._level)

    def _between(self, values: Floats) -> Floats:
        """From the nodes, in a last axis, to every maturity's x."""
        shape = *values.shape[:-1], *self._at_nodes[0].shape[:2], len(self._nodes.x)
        by_maturity = self._tables.straight @ values.reshape(shape)
        return np.asarray(by_maturity.reshape(*shape[:-3], self._level.size * shape[-1]))


def _wildness(skew: Floats) -> Floats:
    """For each model: over 1 if it is out of a surface's reach."""
    limit = np.minimum(skew.min(axis=1) * _MOST_SKEW_RATIO, _MOST_SKEW)
    return np.asarray(skew.max(axis=1) / limit)


def spread_out(maturities: Floats, count: int) -> Integers:
    """The places of at most so many, as near as may be to Chebyshev's nodes in time."""
    axis = time_axis(maturities)
    wanted = np.interp(-np.cos(np.linspace(0, np.pi, count)), [-1, 1], axis[[0, -1]])
    return np.unique(np.abs(axis - wanted[:, None]).argmin(axis=1))


def place_surfaces(
    worklist: Worklist, options: Integers, tol: float, variants: ModelTable | None
) -> list[Layout]:
    """One for each model that has maturities enough. It is to suit that model, or the variants."""
    scenarios = worklist.scenarios
    first = next(n for t, n in _FIRST_NODES.items() if tol >= t)
    fewest = _LEAST_GAIN * first
    if len(scenarios) <= fewest or np.bincount(scenarios.model).max() <= fewest:
        return []
    models, model_of = np.unique(scenarios.model[worklist.option_scenario[options]], False, True)
    layouts = []
    for model, rows in grouped(models.tolist(), model_of):
        hardest = variants or scenarios.models.only(np.array([model]))
        if len(rows) > fewest and (layout := _placed(worklist, options[rows], tol, first, hardest)):
            layouts.append(layout)
    return sorted(layouts, key=lambda layout: layout.options[0])


def _placed(
    worklist: Worklist, options: Integers, tol: float, first_nodes: int, models: ModelTable
) -> Layout | None:
    """The options are one model's, and so are in order of maturity and then of strike."""
    scenario, k = worklist.option_scenario[options], worklist.strike[options]
    (starts,) = changes(worklist.maturity[options]).nonzero()
    smiles = worklist.scenarios.only(scenario[starts])
    counts = np.diff(starts, append=len(k))
    deviation = np.sqrt(smiles.models.total_variance(smiles.model, smiles.maturity))
    low, high = k[starts] / deviation, k[starts + counts - 1] / deviation
    is_near = (low >= _REACH[0]) & (high <= _REACH[1])
    (near,) = is_near.nonzero()
    if not _LEAST_GAIN * first_nodes < len(near) <= _MOST_MATURITIES:
        return None
    low, high = np.arcsinh(2 * low[near].min()), np.arcsinh(2 * high[near].max())
    spare = max(_LEAST_WIDTH - (high - low), 0) / 2
    x = np.linspace(low - spare, high + spare, int(node_count(low, high, _WIDER * tol)))
    cost = np.minimum(counts[near], len(x)).sum() + _SCENARIO_COST * len(near)
    most = cost / (_LEAST_GAIN * (len(x) + _SCENARIO_COST))

    smiles = smiles.only(near)
    is_own = is_near.repeat(counts)
    smile = np.arange(len(near)).repeat(counts[near])
    simulated = spread_out(smiles.maturity, first_nodes)
    variance, skew = first_order_skew(models, smiles.maturity)
    if _wildness(skew).max() * _ROOM > 1:
        return None
    level = np.sqrt(variance / smiles.maturity)
    while first_nodes <= len(simulated) <= most:
        nodes = SurfaceNodes(smiles.maturity, deviation[near], simulated, x, smile, k[is_own])
        gaps = (nodes.events(skew[..., None])[..., 0] * level).max(axis=0)
        if gaps.max() <= _EVENTS_SHARE * tol:
            strikes = np.outer(deviation[near][simulated] / 2, np.sinh(x)).ravel()
            at_nodes = Worklist.of(smiles.only(simulated), np.full(len(simulated), len(x)), strikes)
            return Layout(options[is_own], nodes, at_nodes)
        simulated = _with_more(simulated, gaps, _EVENTS_SHARE * tol)
    return None


def _with_more(simulated: Integers, gaps: Floats, allowed: float) -> Integers:
    """Between each two nodes whose gap is too large, one where it is largest, or in the middle."""
    added = []
    for start, stop in zip(simulated[:-1].tolist(), simulated[1:].tolist(), strict=True):
        if stop - start > 1 and (between := gaps[start + 1 : stop]).max() > allowed:
            inner = np.arange(1, stop - start)
            added.append(start + 1 + (between * np.sqrt(inner * inner[::-1])).argmax())
    return np.union1d(simulated, added).astype(np.int64)
