"""What `price_exotic` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.common.results import WithGreeks


@dataclass(frozen=True, kw_only=True, eq=False)
class ExoticResult(WithGreeks):
    """Every array has an entry for each product, or no axis if one product was given alone."""

    price: Floats
    """For a Bermudan it is a lower bound."""
    price_stderr: Floats
    price_bias: Floats
    """The estimated size of the grid's bias."""
    status: NDArray[np.str_]
    paths_by_product: Integers
    steps_by_product: Integers

    greeks: Mapping[str, Floats]
    """Empty unless asked for. Each is an attribute too: `delta`, `gamma` and `vega`, and each with
    `_stderr` or `_bias` after it."""
    bounds: Mapping[str, Floats]
    """Likewise `upper_bound`, which is NaN for all but Bermudans."""

    backend: str
    dtype: str
    seed: int
    seconds: float

    @property
    def paths(self) -> int:
        """The most that any product used. Both halves of a pair count."""
        return int(self.paths_by_product.max(initial=0))

    @property
    def steps(self) -> int:
        """The most cells that any product used, on its finest grid."""
        return int(self.steps_by_product.max(initial=0))

    def columns(self) -> dict[str, NDArray[Any]]:
        """Every array, flattened."""
        found = {n: getattr(self, n) for n in ("price", "price_stderr", "price_bias", "status")}
        found |= {"paths": self.paths_by_product, "steps": self.steps_by_product}
        return {
            name: each.ravel() for name, each in {**found, **self.greeks, **self.bounds}.items()
        }
