"""Finds how to price a worklist to its tolerance, and so prices it.

It tries the cheapest way first: surfaces, then smiles, then smiles on closer nodes. Each *stage*
keeps the options that its nodes give well enough, and the last simulates whatever is left.
`price` takes the stages' answers, and `prepare` keeps their nodes and their steps and paths.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats, Integers, take
from gpu_rbergomi.engine.pricer import Accuracy, Purpose
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.estimators.black import prices_of
from gpu_rbergomi.estimators.european import EuropeanEstimates
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.pricing.european.nodes import Layout, NodeVols, Placed, Reading
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.european.smiles import place_smiles
from gpu_rbergomi.pricing.european.surfaces import place_surfaces
from gpu_rbergomi.pricing.european.wings import Pricing, drift_targets, price_with_wings
from gpu_rbergomi.products.black import unit_vega
from gpu_rbergomi.products.status import are_ok

_SURFACES = Purpose("surfaces", "the nodes of surfaces")
_SMILES = Purpose("nodes", "the nodes of smiles")
_SHARES = {_SURFACES: 0.7, _SMILES: 0.9}
"""Of `tol`, for the nodes. The rest is left for the gap."""
_TOL_FOR_A_GAP = 6  # nodes that are placed for a `tol` leave a gap this many times smaller
_CLOSER = 64  # on the gap, which has the nodes twice as close


class Stage(NamedTuple):
    """With variants, the arrays of the nodes and of the reading have them end to end."""

    layout: Layout
    at_nodes: Pricing
    placed: Placed | None
    reading: Reading | None
    is_kept: Flags
    """For each of the layout's options."""


def price_worklist(
    worklist: Worklist, accuracy: Accuracy, pricer: EuropeanPricer, engine: Engine
) -> Pricing:
    whole = None
    for stage in search(worklist, accuracy, pricer, engine):
        estimates = stage.at_nodes if stage.reading is None else _read_off(worklist, stage)
        if np.count_nonzero(stage.is_kept) == len(worklist.strike):
            return estimates
        whole = whole or Pricing.blank(pricer, len(worklist.strike))
        whole.put(stage.layout.options, estimates)
    assert whole
    return whole


def search(
    worklist: Worklist,
    accuracy: Accuracy,
    pricer: EuropeanPricer,
    engine: Engine,
    variants: ModelTable | None = None,
) -> Iterator[Stage]:
    """The `variants` take the place of the worklist's one model, and must all be served.

    Only the default estimator in continuous time takes nodes, as the hybrid scheme has no bias to
    put the gap in. Nor does a run that was saved without them.
    """
    tol = accuracy.tol or _TOL_FOR_A_GAP * (accuracy.gap_tol or 0)
    is_left = np.ones(len(worklist.strike), bool)
    options = np.arange(len(worklist.strike))

    def on_nodes(layouts: Sequence[Layout], purpose: Purpose) -> Iterator[Stage]:
        if layouts and not engine.has_begun(pricer, worklist, accuracy):
            for stage in _stages(layouts, _for_nodes(accuracy, purpose), pricer, engine, variants):
                is_kept = _for_all(_meets(stage.reading, accuracy), stage)
                is_left[stage.layout.options[is_kept]] = False
                yield stage._replace(is_kept=is_kept)

    if tol and pricer.is_smooth:
        if accuracy.tol and not _has_saved_smiles(worklist, accuracy, pricer, engine):
            yield from on_nodes(place_surfaces(worklist, options, tol, variants), _SURFACES)
        for stage in on_nodes(place_smiles(worklist, options[is_left], tol), _SMILES):
            yield stage
            assert stage.reading
            is_sound = _for_all(np.isfinite(stage.reading.gap), stage)
            again = stage.layout.options[is_sound & ~stage.is_kept]
            yield from on_nodes(place_smiles(worklist, again, tol / _CLOSER), _SMILES)
    left = options[is_left]
    if len(left) or not len(options):
        remaining = worklist.only(left)
        simulated = remaining.under(variants) if variants else remaining
        pricing = price_with_wings(simulated, accuracy, pricer, engine)
        yield Stage(Layout(left, None, remaining), pricing, None, None, is_left[left])


def node_vols(estimates: EuropeanEstimates) -> NodeVols:
    """A node whose grid is too coarse has an infinite bias, and is doubted too."""
    errors = np.array([estimates.vol_stderr, estimates.vol_bias])
    is_sound = are_ok(estimates.status) & (estimates.vol_bias < np.inf)
    if np.count_nonzero(is_sound) == len(is_sound):
        return NodeVols(estimates.vol, errors, None)
    return NodeVols(estimates.vol, np.where(errors < np.inf, errors, 0), ~is_sound)


def _stages(
    layouts: Sequence[Layout],
    accuracy: Accuracy,
    pricer: EuropeanPricer,
    engine: Engine,
    variants: ModelTable | None,
) -> Iterator[Stage]:
    """They are simulated together."""
    placed, worklists = [], []
    for _, nodes, worklist in layouts:
        assert nodes
        scenarios = worklist.scenarios
        placed.append(nodes.under(variants or scenarios.models.only(scenarios.model[:1])))
        worklists.append(worklist.under(variants, placed[-1].log_strike) if variants else worklist)
    pricing = price_with_wings(Worklist.joined(worklists), accuracy, pricer, engine)
    first = 0
    for layout, placed_nodes, worklist in zip(layouts, placed, worklists, strict=True):
        nodes_of_it = first + np.arange(len(worklist.strike))
        first += len(worklist.strike)
        at_nodes = pricing.only(nodes_of_it) if len(layouts) > 1 else pricing
        reading = placed_nodes.read(node_vols(at_nodes.estimates))
        yield Stage(layout, at_nodes, placed_nodes, reading, np.ones(len(layout.options), bool))


def _for_all(holds: Flags, stage: Stage) -> Flags:
    """For each of the stage's options, whether it holds under every variant."""
    return np.asarray(holds.reshape(-1, len(stage.layout.options)).all(axis=0))


def _for_nodes(accuracy: Accuracy, purpose: Purpose) -> Accuracy:
    return replace(accuracy, tol=accuracy.tol and _SHARES[purpose] * accuracy.tol, purpose=purpose)


def _meets(reading: Reading | None, accuracy: Accuracy) -> Flags:
    assert reading
    if accuracy.tol is None:
        return np.asarray(reading.gap <= (accuracy.gap_tol or 0))
    return np.asarray(Z_95 * reading.errors[0] + reading.errors[1] + reading.gap <= accuracy.tol)


def _has_saved_smiles(
    worklist: Worklist, accuracy: Accuracy, pricer: EuropeanPricer, engine: Engine
) -> bool:
    """Release 0.3 had no surfaces, and its work carries on as it began."""
    if not engine.saved or not accuracy.tol:
        return False
    layouts = place_smiles(worklist, np.arange(len(worklist.strike)), accuracy.tol)
    for_nodes = _for_nodes(accuracy, _SMILES)
    return any(engine.has_begun(pricer, layout.worklist, for_nodes) for layout in layouts)


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def _read_off(worklist: Worklist, stage: Stage) -> Pricing:
    """The layout's options, with the gap in their bias."""
    options, _, nodes = stage.layout
    known, spent, drift_to = stage.at_nodes
    assert stage.reading
    assert stage.placed
    vol, (stderr, bias), gap = stage.reading
    straight = stage.placed.straight
    price, vega = prices_of(vol, worklist.maturity[options], worklist.strike[options])
    node_vega = unit_vega(known.vol, nodes.maturity, nodes.strike)
    nearest = stage.placed.nearest()
    signed_bias, bias_stderr = straight(
        np.array([known.price_bias / node_vega, known.vol_bias_stderr])
    )
    moves: Floats = straight((known.replicates.T - known.price) / node_vega)
    estimates = EuropeanEstimates(
        price=price,
        price_stderr=stderr * vega,
        vol=vol,
        vol_stderr=stderr,
        vol_bias=bias + gap,
        vol_bias_stderr=bias_stderr,
        status=known.status[nearest],
        replicates=(price + moves * vega).T,
        price_bias=(signed_bias + np.copysign(gap, signed_bias)) * vega,
        wants_drift=known.wants_drift[nearest],
    )
    return Pricing(
        estimates, take(spent, nearest), drifts_like(worklist, options, drift_to[nearest])
    )


def drifts_like(worklist: Worklist, options: Integers, of_nodes: Floats) -> Floats:
    """An option whose nearest node had a drift gets its own, if its grid can take one."""
    drifted = of_nodes.nonzero()[0]
    if len(drifted):
        can_drift = worklist.scenarios.has_closed_forms[worklist.option_scenario[options[drifted]]]
        of_nodes[drifted] = np.where(can_drift, drift_targets(worklist, options[drifted]), 0)
    return of_nodes
