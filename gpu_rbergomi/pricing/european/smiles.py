"""From a plan to its prices: at nodes where strikes are many, with a second run for far wings."""

from dataclasses import replace

import numpy as np

from gpu_rbergomi.engine.accuracy import Accuracy
from gpu_rbergomi.engine.plan import Plan
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.pricing.european.nodes import place_nodes, read_off
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.european.wings import Pricing, price_with_wings

_NODES_SHARE = 0.9  # of `tol`. The rest is left for the gap.
_FINENESS = 1, 64  # of each try. The second has the nodes twice as close.


def price_plan(plan: Plan, accuracy: Accuracy, pricer: EuropeanPricer, engine: Engine) -> Pricing:
    """Strikes that their nodes do not give well enough get closer nodes, or else are priced alone.

    Only the default estimator in continuous time takes nodes, as the hybrid scheme has no bias to
    put the gap in. Nor does a run that was saved strike by strike.
    """
    tol = accuracy.tol or accuracy.gap_tol or 0
    count, whole = len(plan.term), None
    is_left, untried = np.ones(count, bool), np.arange(count)
    for fineness in _FINENESS if tol and pricer.is_smooth else ():
        nodes = place_nodes(plan, untried, tol / fineness)
        if not nodes or engine.has_begun(pricer, plan, accuracy):
            break
        share = accuracy.tol and _NODES_SHARE * accuracy.tol
        tighter = replace(accuracy, tol=share, purpose="the nodes of smiles")
        at_nodes = price_with_wings(nodes.plan, tighter, pricer, engine)
        between, gap, is_sound = read_off(plan, nodes, at_nodes)
        error = Z_95 * between.found.vol_stderr + between.found.vol_bias if accuracy.tol else gap
        is_kept = is_sound & (error <= tol)
        if np.count_nonzero(is_kept) == count:
            return between
        whole = whole or Pricing.blank(pricer, count)
        whole.put(nodes.options, between)
        is_left[nodes.options[is_kept]], untried = False, nodes.options[is_sound & ~is_kept]
    if not whole:
        return price_with_wings(plan, accuracy, pricer, engine)
    (left,) = is_left.nonzero()
    whole.put(left, price_with_wings(plan.only(left), accuracy, pricer, engine))
    return whole
