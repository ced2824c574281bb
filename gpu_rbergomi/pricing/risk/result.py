"""What `risk` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.frames import Tabular

TOTALS = ("value", "delta", "gamma", "theta", "vega")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Risk(Tabular):
    """In the book's currency. Each `_bias` is the estimated size of the grid's bias."""

    value: float
    value_stderr: float
    value_bias: float
    delta: float
    """For 1 of the spot. The forwards and the smile move with it."""
    delta_stderr: float
    delta_bias: float
    gamma: float
    gamma_stderr: float
    gamma_bias: float
    theta: float
    """For a year, as every maturity shortens under the same spot, rates and model."""
    theta_stderr: float
    theta_bias: float
    vega: float
    """For a parallel move of √ξ by 1.00."""
    vega_stderr: float
    vega_bias: float

    buckets: Sequence[str]
    """The names of the ranges of maturities."""
    vega_by_bucket: Floats
    """The vega of the options that expire in each."""
    vega_by_bucket_stderr: Floats
    vega_by_bucket_bias: Floats

    spot_shocks: Floats
    vol_shocks: Floats
    shocks: Floats
    """The change in value. It has a row for each spot shock, and a column for each vol shock."""
    shocks_stderr: Floats
    shocks_bias: Floats

    statuses: Mapping[str, int]
    """How many rows' prices have each status."""
    backend: str
    seed: int
    seconds: float
    notes: Sequence[str] = ()
    """How the book was read."""
    warnings: Sequence[str] = ()
    """Those of the notes that could mean a wrong number."""

    def columns(self) -> dict[str, NDArray[Any]]:
        """A row for each total, each bucket and each shock."""
        counts = len(TOTALS), len(self.buckets), self.shocks.size
        spot, vol = np.meshgrid(self.spot_shocks, self.vol_shocks, indexing="ij")
        before = np.full(counts[0] + counts[1], np.nan)
        found = {
            "measure": np.array([*TOTALS, *["vega"] * counts[1], *["shock"] * counts[2]]),
            "bucket": np.array([*[""] * counts[0], *self.buckets, *[""] * counts[2]]),
            "spot_shock": np.append(before, spot),
            "vol_shock": np.append(before, vol),
        }
        for column, end in ("value", ""), ("stderr", "_stderr"), ("bias", "_bias"):
            parts = (getattr(self, name + end) for name in (*TOTALS, "vega_by_bucket", "shocks"))
            found[column] = np.concatenate(list(map(np.ravel, parts)))
        return found

    def __repr__(self) -> str:
        parts = (f"{n}={getattr(self, n):.6g} ± {getattr(self, f'{n}_stderr'):.2g}" for n in TOTALS)
        return f"<Risk: {', '.join(parts)}>"
