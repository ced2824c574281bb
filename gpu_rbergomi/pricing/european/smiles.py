"""From a plan to its prices: at nodes where strikes are many, with a second run for far wings."""

import numpy as np

from gpu_rbergomi.arrays import Integers, take
from gpu_rbergomi.engine.accuracy import Accuracy, Effort
from gpu_rbergomi.engine.plan import Plan
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.pricing.european.nodes import place_nodes, read_off
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.european.wings import Outcome, price_with_wings

_NODES_SHARE = 0.9  # of `tol`. The rest is left for the gap.


def price_plan(plan: Plan, accuracy: Accuracy, pricer: EuropeanPricer, engine: Engine) -> Outcome:
    """A strike whose nodes do not give it well enough is priced by itself after all.

    Only the default estimator in continuous time takes nodes, as the hybrid scheme has no bias to
    put the gap in. Nor does a run that was saved strike by strike.
    """
    tol = accuracy.tol or accuracy.gap_tol
    nodes = place_nodes(plan, tol) if tol and pricer.is_smooth else None
    if not tol or not nodes or engine.has_begun(pricer, plan, accuracy):
        return price_with_wings(plan, accuracy, pricer, engine)
    tighter = accuracy.scaled("the nodes of smiles", _NODES_SHARE)
    at_nodes = price_with_wings(nodes.plan, tighter, pricer, engine)
    between, gap, is_sound = read_off(plan, nodes, at_nodes)
    error = Z_95 * between.found.vol_stderr + between.found.vol_bias if accuracy.tol else gap
    (kept,) = (is_sound & (error <= tol)).nonzero()
    if len(kept) == (count := len(plan.term)):
        return between
    spent = Effort._make(np.zeros((2, count), np.int64))
    whole, is_left = Outcome(pricer.blank(count), spent, np.zeros(count)), np.ones(count, bool)
    is_left[nodes.options[kept]] = False
    (left,) = is_left.nonzero()
    found, spent = take(between.found, kept), take(between.spent, kept)
    _put(whole, nodes.options[kept], Outcome(found, spent, between.aim[kept]))
    _put(whole, left, price_with_wings(plan.only(left), accuracy, pricer, engine))
    return whole


def _put(whole: Outcome, places: Integers, some: Outcome) -> None:
    for column, values in zip(whole.columns, some.columns, strict=True):
        column[places] = values
