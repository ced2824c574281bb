"""Reads the work that releases 0.2 and 0.3 saved.

They named a folder after English phrases and the `repr` of objects. This file keeps those texts as
they were, so that nothing else has to.
"""

import hashlib
import json
from typing import Any

from gpu_rbergomi.engine.chunk import State
from gpu_rbergomi.engine.pricer import Task
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.volterra import leverage_of

_PHRASES = {
    "prices": "prices",
    "prices/wings": "the far wings of prices",
    "nodes": "the nodes of smiles",
    "nodes/wings": "the far wings of the nodes of smiles",
    "deltas": "strikes by delta",
    "deltas/wings": "the far wings of strikes by delta",
    "greeks": "Greeks",
    "rough_greeks": "rough Greeks",
    "exotics": "exotics",
    **{f"slopes/{times}": f"the slopes on {times} shares" for times in (1, 2, 4, 8, 16)},
}


class SavedWorkFormat2:
    """Implements `saved_work.Format`."""

    def folder(self, task: Task, backend: str) -> str | None:
        phrase = _PHRASES.get(task.accuracy.purpose.key)
        choices = dict(task.pricer.identity)
        if not phrase or (choices["product"] == "exotic" and not _is_plain(task.pricer)):
            return None
        if choices["product"] == "exotic":
            choices = {"product": "exotic", "deals": _deals(task.pricer)}
        choices |= {**task.accuracy.asked, "purpose": phrase, "backend": backend}
        return f"v2-{digest(json.dumps(choices, sort_keys=True), task.worklist)}"

    def read(self, arrays: State, task: Task) -> State:
        """Release 0.2 had another name for one array."""
        return {name.replace("wants_aim", "wants_drift"): array for name, array in arrays.items()}


def digest(choices: str, worklist: Worklist) -> str:
    """Release 0.1 had the same."""
    hashed = hashlib.sha256(choices.encode())
    scenarios = worklist.scenarios
    curves: dict[ForwardVariance, int] = {}
    models = scenarios.models.only(scenarios.model).arguments()
    for (*terms, xi), maturity in zip(models, scenarios.maturity.tolist(), strict=True):
        level = [curves.setdefault(xi, len(curves))] if isinstance(xi, ForwardVariance) else xi
        hashed.update(repr((*terms, level, maturity)).encode())
    arrays = (array for curve in curves for array in (curve.times, curve.values))
    for array in worklist.option_scenario, worklist.strike, *arrays:
        hashed.update(hashlib.sha256(array.tobytes()).digest())
    return hashed.hexdigest()[:32]


def _is_plain(pricer: Any) -> bool:
    """Whether those releases could have made this run: on one asset's own spot, under one model."""
    if len(pricer.scenarios) > 1 or any(map(leverage_of, pricer.scenarios[0].law.models)):
        return False
    return not any(payer.deal.level for payer in pricer.payers)


def _deals(pricer: Any) -> str:
    inputs = pricer.inputs
    (market,) = pricer.scenarios[0].markets
    schedule = f"Schedule(dates={inputs.schedule.dates!r}, cells={inputs.schedule.cells!r})"
    setting = (
        f"Setting(schedule={schedule}, market={market!r}, seed={inputs.seed!r}, "
        f"dtype={inputs.dtype!r}, extras={inputs.extras!r})"
    )
    products = (payer.deal.product for payer in pricer.payers)
    deals = [(type(product).__name__, product.stated(), 1.0) for product in products]
    return hashlib.sha256(f"({setting}, {deals!r})".encode()).hexdigest()
