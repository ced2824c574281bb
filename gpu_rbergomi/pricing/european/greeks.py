"""Each option's Greeks, by central differences."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from gpu_rbergomi.arrays import Floats, Integers
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.differences import Bump, Differences, Priced, Stencil, vol_bumps
from gpu_rbergomi.pricing.measures import Measure
from gpu_rbergomi.products.european import Contracts
from gpu_rbergomi.rules import RULES

# How far each parameter is moved each way. Any other is moved by a share of its size, or of the
# largest of its kind.
_BUMPS = {"eta": 0.02, "rho": 0.01, "hurst": 0.004, "share": 0.01}
_SHARE = 0.02
_SHARE_OF_LARGEST = 0.002
_RULES = {"shift": "positive_shift", "rate": "decay_rate", "weight": "coefficient"}


def find_greeks(
    models: Sequence[Model],
    row_model: Integers,
    contracts: Contracts,
    priced: Priced,
    differences: Differences,
) -> dict[str, Floats]:
    """Each Greek and its standard error, and after them the size of each one's grid bias. One is
    NaN for a model that lacks its parameter."""
    bumps = {"vega": vol_bumps(models)}
    own = [model.parameters() for model in models]
    names = dict.fromkeys([*(n for n in _BUMPS if any(n in each for each in own)), *chain(*own)])
    bumps |= {f"d_{name}": [_bump(model, name) for model in models] for name in names}
    stencil = Stencil(models, row_model, contracts, priced.vol, bumps)
    prices = differences.prices(stencil.models, stencil.points, stencil.points["level"], priced)
    columns = stencil.derivatives(prices)
    measures = {greek: Measure.of(each) for greek, each in columns.items()}
    found: dict[str, Floats] = {}
    for greek, measure in measures.items():
        found |= {greek: measure.value, f"{greek}_stderr": measure.stderr}
    found |= {f"{greek}_bias": measure.bias for greek, measure in measures.items()}
    return {name: array.reshape(contracts.shape) for name, array in found.items()}


def _bump(model: Model, name: str) -> Bump:
    """At the end of a parameter's range the difference is one-sided."""
    parameters, kind = model.parameters(), name.partition("_")[0]
    if (value := parameters.get(name)) is None:
        return Bump(model, model, np.nan)
    largest = max(abs(each) for other, each in parameters.items() if other.startswith(kind))
    size = _BUMPS.get(kind) or max(_SHARE * abs(value), _SHARE_OF_LARGEST * (largest or 1))
    rule = RULES[_RULES.get(kind, kind)]
    lowest = value / 2 if rule.open_low else rule.low
    if kind == "hurst" and "shift" in parameters:
        lowest = RULES["shifted_hurst"].low
    low, high = max(value - size, lowest), min(value + size, rule.high)
    return Bump(model.with_parameter(name, low), model.with_parameter(name, high), high - low)
