"""Long smiles, which are read off a few nodes.

The implied variance is smooth in x = asinh(2k / √(ξT)), and so is its noise, as the strikes share
their paths. The nodes are even in x. A strike's *gap* is what reading it off may add to its error.
It is judged from the term that one more node would add, and from how steep the smile is there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_rbergomi.backends.selection import compiled_finish
from gpu_rbergomi.common.arrays import Floats, Integers, changes, spans
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.pricing.european.interpolation import POINTS, Places, Stencil, differences
from gpu_rbergomi.pricing.european.nodes import Layout, NodeVols, Reading

_SPACING = 0.36  # in x, for a `tol` of 1e-3. The gap goes as its sixth power.
_LEAST_GAIN = 1.75  # strikes for each node, below which a smile is priced strike by strike
_CAUTION = 2.0  # the factor on the term that is left out

# Where the vol falls fast, as for calls near ρ = −1, it can turn between nodes unseen. This much
# of √ξ, times the cube of the change in ln vol from node to node, covered that on random models.
_STEEPNESS = 0.15
_LEAST_VOL = 1e-3  # a fit needs a vol above 0 at every strike


@dataclass(frozen=True, eq=False)
class SmileNodes:
    """Implements `Nodes`. Each smile has its own, which stay where they are."""

    counts: Integers
    level: Floats
    """For each smile: its nodes, and its √ξ."""
    smile: Integers
    place: Floats
    """For each option: its smile, and where it lies among that smile's nodes."""

    def under(self, models: ModelTable) -> "_Smiles":
        return self._for_one if len(models) == 1 else _Smiles(self, len(models))

    @cached_property
    def _for_one(self) -> "_Smiles":
        return _Smiles(self, 1)


class _Smiles:
    """Implements `Placed`."""

    log_strike = None

    def __init__(self, nodes: SmileNodes, models: int) -> None:
        counts = np.tile(nodes.counts, models)
        smile = (nodes.smile + len(nodes.counts) * np.arange(models)[:, None]).ravel()
        firsts = counts.cumsum() - counts
        self._level = np.tile(nodes.level, models)[smile]
        self._places = Places(np.tile(nodes.place, models), firsts[smile], counts[smile])

    def read(self, known: NodeVols) -> Reading:
        return read_smiles(self._places, known, self._level)

    def straight(self, values: Floats) -> Floats:
        return Stencil(*self._places).straight(values)

    def nearest(self) -> Integers:
        return Stencil(*self._places).nearest


def node_count(low: Floats, high: Floats, tol: float) -> Integers:
    """For a smile between these x."""
    spacing = _SPACING * (tol / 1e-3) ** (1 / POINTS)
    return np.asarray(np.maximum(np.ceil((high - low) / spacing), POINTS).astype(np.int64) + 1)


def place_smiles(worklist: Worklist, options: Integers, tol: float) -> list[Layout]:
    """One for all the runs of these options that lie in one smile and have strikes enough."""
    fewest = _LEAST_GAIN * (POINTS + 1)
    if len(options) < fewest or worklist.counts.max() < fewest:
        return []
    # A worklist cuts a long smile into several scenarios, so its model and maturity tell it.
    every = worklist.scenarios.only(worklist.option_scenario[options])
    is_first = changes(every.model, every.maturity, options - np.arange(len(options)))
    edges = np.append(is_first.nonzero()[0], len(options))
    smiles = every.only(is_first.nonzero()[0])
    unit = np.sqrt(smiles.models.total_variance(smiles.model, smiles.maturity)) / 2
    low, high = np.arcsinh(worklist.strike[options[[edges[:-1], edges[1:] - 1]]] / unit)
    counts = node_count(low, high, tol)
    strikes = np.diff(edges)
    (dense,) = ((strikes >= _LEAST_GAIN * counts) & (high - low > 1e-6)).nonzero()
    if not len(dense):
        return []
    unit, low, counts, strikes = (each[dense] for each in (unit, low, counts, strikes))
    step = (high[dense] - low) / (counts - 1)
    smiles = smiles.only(dense)
    x = low.repeat(counts) + step.repeat(counts) * spans(0 * counts, counts)
    options = options[spans(edges[dense], strikes)]
    smile = np.arange(len(dense)).repeat(strikes)
    place = (np.arcsinh(worklist.strike[options] / unit[smile]) - low[smile]) / step[smile]
    nodes = SmileNodes(counts, 2 * unit / np.sqrt(smiles.maturity), smile, place)
    return [Layout(options, nodes, Worklist.of(smiles, counts, unit.repeat(counts) * np.sinh(x)))]


def read_smiles(places: Places, known: NodeVols, level: Floats) -> Reading:
    """`level` is each option's √ξ. The native library has a twin of `_in_numpy`."""
    if compiled := compiled_finish():
        by_option = places.place, level, places.first, places.size
        rows = compiled.read_smiles(known[:2], by_option, _CAUTION, _STEEPNESS)
        reading = Reading(rows[0], rows[2:], rows[1])
    else:
        reading = _in_numpy(places, known, level)
    if known.is_doubted is not None:
        doubts = np.append(0, known.is_doubted.cumsum())
        seventh = Stencil(*places).seventh
        reading.gap[doubts[seventh + POINTS + 1] > doubts[seventh]] = np.inf
    return reading


def continued(vols: Floats, place: Floats, smile: Integers) -> Floats:
    """The vols alone, for a fit. The smiles are the rows of `vols`, and beyond its nodes each goes
    on along its last slope, where a polynomial would run wild."""
    count = vols.shape[1]
    flat = np.maximum(vols.ravel(), _LEAST_VOL)
    inside = np.minimum(np.maximum(place, 0), count - 1)
    places = Places(inside, count * smile, np.full(len(smile), count))
    read = read_smiles(places, NodeVols(flat, np.empty((0, len(flat))), None), inside).vol
    beyond = (place != inside).nonzero()[0]
    if len(beyond):
        left = places.first[beyond] + np.where(place[beyond] > 0, count - 2, 0)
        read[beyond] += (place[beyond] - inside[beyond]) * (flat[left + 1] - flat[left])
    return np.fmax(read, _LEAST_VOL)


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def _in_numpy(places: Places, known: NodeVols, level: Floats) -> Reading:
    stencil = Stencil(*places)
    table = differences(known.vol * known.vol)
    vol = np.sqrt(stencil.values(table))
    steps = np.abs(np.diff(np.log(known.vol)))
    around = (stencil.left + np.c_[[-1, 0, 1]]).clip(places.first, places.first + places.size - 2)
    turn = 4 * _STEEPNESS * steps[around].max(axis=0) ** 3
    between = np.abs(stencil.share * (1 - stencil.share))
    gap = _CAUTION / 2 * stencil.left_out(table) / vol + level * turn * between
    return Reading(vol, stencil.straight(known.errors), gap)
