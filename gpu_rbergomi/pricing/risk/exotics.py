"""What a book's exotics add to its totals."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.models.forward_variance import shifted
from gpu_rbergomi.pricing.exotic.deals import Holding, value_holdings
from gpu_rbergomi.pricing.exotic.greeks import sensitivities, theta
from gpu_rbergomi.pricing.exotic.valuation import Job


def exotic_rows(
    holdings: Sequence[Holding], spot_moves: Floats, vol_moves: Floats, job: Job
) -> tuple[dict[str, Floats], Counter[str]]:
    """Each measure, with a row for each holding, and how many have each status. `shocks` are the
    values, by move of the spot and of the vol."""
    by_place: dict[str, dict[int, Floats]] = defaultdict(dict)
    statuses: Counter[str] = Counter()
    for valuation, places in value_holdings(holdings, job):
        model = valuation.model
        models = [replace(model, xi=shifted(model.xi, move)) for move in vol_moves]
        found = {
            "value": valuation.prices,
            **sensitivities(valuation),
            "theta": theta(valuation),
            "shocks": valuation.nearby(models, 1 + spot_moves).transpose(1, 2, 0, 3),
        }
        for name, rows in found.items():
            by_place[name] |= dict(zip(places, rows, strict=True))
        statuses.update(valuation.found.status.tolist())
    return {n: np.array([rows[p] for p in sorted(rows)]) for n, rows in by_place.items()}, statuses
