"""From a worklist to its prices: far wings get a second run, and long smiles are read off nodes.

The implied variance is smooth in x = asinh(2k / √(ξT)), and so is its noise, as the strikes share
their paths. The nodes are even in x. Each strike takes the polynomial through the nearest six, and
its *gap* is judged from the term that a seventh would add, and from how steep the smile is there.
"""

from dataclasses import replace
from math import comb, factorial
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats, Integers, changes, spans, take
from gpu_rbergomi.engine.pricer import Accuracy, Effort, Purpose
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.estimators.european import EuropeanEstimates
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.products.black import ROUGHLY, unit_price, unit_vega
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.schemes.extrapolation import FEWEST_STEPS

# Strikes about one deviation apart share a drift. Beyond this many, the gaps grow in proportion.
_EVEN_DEVIATIONS = 6.0
_ROUGH = 0.04  # of its price: with a larger error, a far option's error bar is often too small

# One path with a large likelihood ratio can make most of an aimed run's error. That part falls as
# 1 / paths, and not as its root, so the paths that the error seems to ask for are far too many.
_MOST_GROWTH = 3
_FIRST_PATHS = 2**12  # whatever the tolerance, as fewer would not show that one path
POINTS = 6
_SPACING = 0.36  # in x, for a `tol` of 1e-3. The gap goes as its sixth power.
_LEAST_GAIN = 1.75  # strikes for each node, below which a smile is priced strike by strike
_CAUTION = 2.0  # the factor on the term that is left out

# Where the vol falls fast, as for calls near ρ = −1, it can turn between nodes unseen. This much
# of √ξ, times the cube of the change in ln vol from node to node, covered that on random models.
_STEEPNESS = 0.15

_PLACES = np.arange(POINTS)
_LAGRANGE = np.array([(-1) ** (POINTS - 1 - j) * comb(POINTS - 1, j) for j in _PLACES])
_DIFFERENCE = np.array([(-1) ** j * comb(POINTS, j) for j in range(POINTS + 1)])
_NODES_SHARE = 0.9  # of `tol`. The rest is left for the gap.
_FINENESS = 1, 64  # of each try. The second has the nodes twice as close.


class Pricing(NamedTuple):
    """Of each option of a worklist."""

    found: EuropeanEstimates
    spent: Effort
    drift_to: Floats
    """0 where the first run stands."""

    @classmethod
    def blank(cls, pricer: EuropeanPricer, options: int) -> "Pricing":
        return cls(pricer.blank(options), Effort(*np.zeros((2, options), int)), np.zeros(options))

    def only(self, options: Integers) -> "Pricing":
        return Pricing(take(self.found, options), take(self.spent, options), self.drift_to[options])

    def put(self, options: Integers, other: "Pricing") -> None:
        ours, theirs = ((*each.found, *each.spent, each.drift_to) for each in (self, other))
        for column, values in zip(ours, theirs, strict=True):
            column[options] = values


def price_with_wings(
    worklist: Worklist, accuracy: Accuracy, pricer: EuropeanPricer, engine: Engine
) -> Pricing:
    """The second run takes the place of the first, unless it is in more doubt."""
    found, spent = engine.run(pricer, worklist, accuracy)
    first = Pricing(found, spent, np.zeros(len(worklist.term)))
    if found.wants_drift.any() and len(options := _in_doubt(found, accuracy)):
        scenarios = worklist.scenarios.only(worklist.option_scenario[options])
        drift_to = drift_targets(worklist, options)
        aimed = Worklist.build(
            scenarios.models, scenarios.model, scenarios.maturity, worklist.term[options], drift_to
        )
        again, effort = engine.run(replace(pricer, has_drift=True), aimed, _for_wings(accuracy))
        again, effort = take(again, aimed.row_option), take(effort, aimed.row_option)
        taken = _trust(again) >= _trust(take(found, options))
        first.put(options[taken], Pricing(again, effort, drift_to).only(taken.nonzero()[0]))
    return first


def _in_doubt(found: EuropeanEstimates, accuracy: Accuracy) -> Integers:
    # `tol` has dealt with the bias. Without it, the second run's finer grid does.
    error = Z_95 * found.price_stderr + np.abs(found.price_bias) * (accuracy.tol is None)
    is_sharp = error < np.maximum(_ROUGH * found.price, accuracy.price_tol or 0)
    return np.flatnonzero(found.wants_drift & ~(is_sharp & (found.status == Status.OK.value)))


def _trust(found: EuropeanEstimates) -> Integers:
    return np.where(found.status == Status.OK.value, 2, ~np.isnan(found.vol))


def _for_wings(accuracy: Accuracy) -> Accuracy:
    """A far price has a far larger share of grid bias, which only `tol` would refine away."""
    steps = (2 if accuracy.tol else 4) * max(accuracy.first_steps, FEWEST_STEPS)
    return replace(
        accuracy,
        first_steps=min(steps, accuracy.max_steps),
        first_paths=_FIRST_PATHS,
        most_growth=_MOST_GROWTH,
        purpose=Purpose(
            f"{accuracy.purpose.key}/wings", f"the far wings of {accuracy.purpose.words}"
        ),
    )


def drift_targets(worklist: Worklist, options: Integers) -> Floats:
    """Each is a function of its own option alone, so the rest of a book cannot move it."""
    scenarios, log_strike = (
        worklist.scenarios.only(worklist.option_scenario[options]),
        worklist.term[options],
    )
    variance = scenarios.models.total_variance(scenarios.model, scenarios.maturity)
    unit = _EVEN_DEVIATIONS * np.sqrt(variance)
    steps = np.floor(_EVEN_DEVIATIONS * np.arcsinh(np.abs(log_strike) / unit)) + 0.5
    return np.where(log_strike > 0, 1, -1) * unit * np.sinh(steps / _EVEN_DEVIATIONS)


class Nodes(NamedTuple):
    worklist: Worklist
    """Its options are the nodes."""
    options: Integers
    """Those of the whole worklist that lie among them. The other arrays have an entry for each."""
    first: Integers
    size: Integers
    """The first node of its smile, and how many that has."""
    place: Floats
    """Among those, from 0 up."""
    deviation: Floats
    """√(ξT)."""


def place_nodes(worklist: Worklist, options: Integers, tol: float) -> Nodes | None:
    """For each run of these options that lies in one smile and has strikes enough, if any has."""
    if len(options) < (fewest := _LEAST_GAIN * (POINTS + 1)) or worklist.counts.max() < fewest:
        return None
    # The worklist cuts a long smile into several scenarios, so its model and maturity tell it.
    every = worklist.scenarios.only(worklist.option_scenario[options])
    is_first = changes(every.model, every.maturity, options - np.arange(len(options)))
    edges = np.append(is_first.nonzero()[0], len(options))
    smiles = every.only(is_first.nonzero()[0])
    unit = np.sqrt(smiles.models.total_variance(smiles.model, smiles.maturity)) / 2
    low, high = np.arcsinh(worklist.term[options[[edges[:-1], edges[1:] - 1]]] / unit)
    spacing = _SPACING * (tol / 1e-3) ** (1 / POINTS)
    counts = np.maximum(np.ceil((high - low) / spacing), POINTS).astype(np.int64) + 1
    strikes = np.diff(edges)
    (dense,) = ((strikes >= _LEAST_GAIN * counts) & (high - low > 1e-6)).nonzero()
    if not len(dense):
        return None
    unit, low, counts, strikes = (each[dense] for each in (unit, low, counts, strikes))
    step = (high[dense] - low) / (counts - 1)
    x = low.repeat(counts) + step.repeat(counts) * spans(0 * counts, counts)
    nodes = Worklist.of(smiles.only(dense), counts, unit.repeat(counts) * np.sinh(x))
    options, smile = options[spans(edges[dense], strikes)], np.arange(len(dense)).repeat(strikes)
    place = (np.arcsinh(worklist.term[options] / unit[smile]) - low[smile]) / step[smile]
    return Nodes(nodes, options, nodes.starts[smile], counts[smile], place, 2 * unit[smile])


def lagrange(place: Floats, count: Integers) -> tuple[Integers, Floats, Floats]:
    """For places among so many even nodes: the first of the nearest six; their weights, in a first
    axis; and the factor on the sixth difference in what they leave out."""
    start = (place.astype(np.int64) - POINTS // 2 + 1).clip(0, count - POINTS)
    distances = np.where((gaps := place - start - _PLACES[:, None]) == 0, 1e-100, gaps)
    product = distances.prod(axis=0) / factorial(POINTS)
    return start, POINTS * product / distances * _LAGRANGE[:, None], product


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def read_off(worklist: Worklist, nodes: Nodes, at_nodes: Pricing) -> tuple[Pricing, Floats, Flags]:
    """For the options among the nodes: what is found, with the gap in its bias; that gap; and
    whether all the nodes that it took are `ok`."""
    _, options, first, count, place, deviation = nodes
    known, below = at_nodes.found, np.minimum(place.astype(np.int64), count - 2)
    start, weights, product = lagrange(place, count)
    six, seven = first + start + _PLACES[:, None], first + np.minimum(start, count - POINTS - 1)

    variance, is_ok = known.vol * known.vol, known.status == Status.OK.value
    vol = np.sqrt((weights * variance[six]).sum(axis=0))
    windows = np.arange(len(variance) - POINTS) + np.arange(POINTS + 1)[:, None]
    differences = (_DIFFERENCE[:, None] * variance[windows]).sum(axis=0)
    gap = _CAUTION * np.abs(product * differences[seven]) / (2 * vol)
    maturity, k, share = worklist.maturity[options], worklist.term[options], place - below
    steps, last = np.abs(np.diff(np.log(known.vol))), first + count - 2
    steepest = steps[(first + below + [[-1], [0], [1]]).clip(first, last)].max(axis=0)
    gap += _STEEPNESS * deviation / np.sqrt(maturity) * steepest**3 * 4 * share * (1 - share)

    def straight(values: Floats) -> Floats:
        """Errors need no more than a line between two nodes."""
        left, right = values[first + below].T, values[first + below + 1].T
        return np.asarray(left + share * (right - left)).T

    node_vega = unit_vega(known.vol, nodes.worklist.maturity, nodes.worklist.term)
    price, vega = unit_price(vol, maturity, k, ROUGHLY), unit_vega(vol, maturity, k)
    stderr, bias = straight(known.vol_stderr), straight(known.price_bias / node_vega)
    bias += np.copysign(gap, bias)
    moves = straight((known.replicates - known.price[:, None]) / node_vega[:, None])
    nearest = first + place.round().astype(np.int64)
    found = EuropeanEstimates(
        price=price,
        price_stderr=stderr * vega,
        vol=vol,
        vol_stderr=stderr,
        vol_bias=straight(known.vol_bias) + gap,
        vol_bias_stderr=straight(known.vol_bias_stderr),
        status=known.status[nearest],
        replicates=price[:, None] + moves * vega[:, None],
        price_bias=bias * vega,
        wants_drift=known.wants_drift[nearest],
    )
    drift_to = at_nodes.drift_to[nearest]
    if len(aimed := drift_to.nonzero()[0]):
        drift_to[aimed] = drift_targets(worklist, options[aimed])
    spent: Effort = take(at_nodes.spent, nearest)
    return Pricing(found, spent, drift_to), gap, is_ok[windows].all(axis=0)[seven] & (price > 0)


def price_plan(
    worklist: Worklist, accuracy: Accuracy, pricer: EuropeanPricer, engine: Engine
) -> Pricing:
    """Strikes that their nodes do not give well enough get closer nodes, or else are priced alone.

    Only the default estimator in continuous time takes nodes, as the hybrid scheme has no bias to
    put the gap in. Nor does a run that was saved strike by strike.
    """
    tol = accuracy.tol or accuracy.gap_tol or 0
    count, whole = len(worklist.term), None
    is_left, untried = np.ones(count, bool), np.arange(count)
    for fineness in _FINENESS if tol and pricer.is_smooth else ():
        nodes = place_nodes(worklist, untried, tol / fineness)
        if not nodes or engine.has_begun(pricer, worklist, accuracy):
            break
        share = accuracy.tol and _NODES_SHARE * accuracy.tol
        tighter = replace(accuracy, tol=share, purpose=Purpose("nodes", "the nodes of smiles"))
        at_nodes = price_with_wings(nodes.worklist, tighter, pricer, engine)
        between, gap, is_sound = read_off(worklist, nodes, at_nodes)
        error = Z_95 * between.found.vol_stderr + between.found.vol_bias if accuracy.tol else gap
        is_kept = is_sound & (error <= tol)
        if np.count_nonzero(is_kept) == count:
            return between
        whole = whole or Pricing.blank(pricer, count)
        whole.put(nodes.options, between)
        is_left[nodes.options[is_kept]], untried = False, nodes.options[is_sound & ~is_kept]
    if not whole:
        return price_with_wings(worklist, accuracy, pricer, engine)
    (left,) = is_left.nonzero()
    whole.put(left, price_with_wings(worklist.only(left), accuracy, pricer, engine))
    return whole
