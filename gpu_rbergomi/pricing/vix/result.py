"""What `price_vix` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.results import Tabular


@dataclass(frozen=True, kw_only=True, eq=False)
class VixResult(Tabular):
    """In decimals: 0.20 for a VIX of 20. Every array has the broadcast shape of the arguments."""

    maturity: Floats
    strike: Floats
    kind: NDArray[np.str_]
    future: Floats
    future_stderr: Floats
    price: Floats
    price_stderr: Floats
    implied_vol: Floats
    """Black's, with the future as the forward."""
    implied_vol_stderr: Floats
    status: NDArray[np.str_]
    paths: int
    """The most that any maturity used."""
    backend: str
    seed: int
    seconds: float
    index: Any = None
    """That of the arguments, if they were pandas Series. `to_frame` keeps it."""
