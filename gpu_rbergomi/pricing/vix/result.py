"""What `price_vix` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True, eq=False)
class VixResult:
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

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(
            {n: v.ravel() for n, v in vars(self).items() if isinstance(v, np.ndarray)}
        )
