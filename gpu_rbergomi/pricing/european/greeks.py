"""Each option's Greeks, by central differences."""

from collections.abc import Sequence
from dataclasses import replace

from gpu_rbergomi.arrays import Floats, Integers
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.pricing.european.differences import (
    Bump,
    Differences,
    Measure,
    Priced,
    Stencil,
    vol_bumps,
)
from gpu_rbergomi.products.european import Contracts
from gpu_rbergomi.rules import RULES

# The parameter of each model Greek, and how far it is moved each way.
_BUMPS = {"d_eta": ("eta", 0.02), "d_rho": ("rho", 0.01), "d_hurst": ("hurst", 0.004)}
GREEKS = ("delta", "gamma", "vega", *_BUMPS)


def find_greeks(
    models: Sequence[RoughBergomi],
    row_model: Integers,
    contracts: Contracts,
    priced: Priced,
    differences: Differences,
) -> dict[str, Floats]:
    """Each Greek and its standard error, and after them the size of each one's grid bias."""
    bumps = {"vega": vol_bumps(models)}
    bumps |= {greek: [_bump(model, *how) for model in models] for greek, how in _BUMPS.items()}
    stencil = Stencil(models, row_model, contracts, priced.vol, bumps)
    columns = stencil.derivatives(differences.prices(stencil.models, stencil.points, priced))
    measures = {greek: Measure.of(each) for greek, each in columns.items()}
    found: dict[str, Floats] = {}
    for greek, measure in measures.items():
        found |= {greek: measure.value, f"{greek}_stderr": measure.stderr}
    found |= {f"{greek}_bias": measure.bias for greek, measure in measures.items()}
    return {name: array.reshape(contracts.shape) for name, array in found.items()}


def _bump(model: RoughBergomi, parameter: str, size: float) -> Bump:
    """At the end of a parameter's range the difference is one-sided."""
    value, rule = getattr(model, parameter), RULES[parameter]
    lowest = value / 2 if rule.open_low else rule.low
    low, high = max(value - size, lowest), min(value + size, rule.high)
    return Bump(replace(model, **{parameter: low}), replace(model, **{parameter: high}), high - low)
