"""What `price` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.common.results import WithGreeks, data_frame

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True, eq=False)
class PriceResult(WithGreeks):
    """Prices with their errors. Every array has the broadcast shape of the arguments."""

    maturity: Floats
    strike: Floats
    log_strike: Floats
    kind: NDArray[np.str_]
    """`"call"` or `"put"`: the side that `price` is for."""
    forward: Floats
    discount: Floats

    price: Floats
    price_stderr: Floats
    implied_vol: Floats
    """NaN where the price has none."""
    implied_vol_stderr: Floats
    implied_vol_bias: Floats
    """The estimated size of the discretisation error that remains. NaN when not estimated."""
    status: NDArray[np.str_]
    """`"ok"`, or the reason for distrust. See `Status`."""
    paths_by_option: Integers
    steps_by_option: Integers

    greeks: Mapping[str, Floats]
    """Empty unless asked for. Each is an attribute too: `delta`, `gamma`, `vega`, and `d_` before
    each of the model's parameters, as in `d_eta`; and each with `_stderr` or `_bias` after it."""

    paths: int
    """The most that any option used. Both halves of a pair count."""
    steps: int
    """The most that any option used."""
    estimator: str
    backend: str
    convolution: str
    dtype: str
    seed: int
    seconds: float
    model_index: Integers | None = None
    """Each option's place in the sequence of models, if a sequence was priced."""
    index: Any = None
    """That of the arguments, if they were pandas Series. `to_frame` keeps it."""

    def columns(self) -> dict[str, NDArray[Any]]:
        """What was found for each option, flattened: the columns that a priced book gains."""
        names = "price price_stderr implied_vol implied_vol_stderr implied_vol_bias status"
        found = {name: getattr(self, name) for name in names.split()}
        found |= {"paths": self.paths_by_option, "steps": self.steps_by_option, **self.greeks}
        return {name: array.ravel() for name, array in found.items()}

    def to_frame(self) -> "pd.DataFrame":
        """One row for each option: its terms, then `columns`."""
        names = "maturity strike log_strike kind forward discount"
        terms = {name: getattr(self, name).ravel() for name in names.split()}
        if self.model_index is not None:
            terms = {"model_index": self.model_index.ravel(), **terms}
        return data_frame(terms | self.columns(), self.index)

    def __repr__(self) -> str:
        names = ["price", "implied_vol", "implied_vol_stderr", "implied_vol_bias", "status"]
        names += [name for name in self.greeks if f"{name}_stderr" in self.greeks]
        arrays = "".join(
            f"    {name}={np.array2string(getattr(self, name), separator=', ', threshold=20)},\n"
            for name in names
        )
        return (
            f"PriceResult(\n{arrays}    paths={self.paths}, steps={self.steps}, "
            f"estimator={self.estimator!r}, backend={self.backend!r}, seed={self.seed}, "
            f"seconds={self.seconds:.3g},\n)"
        )
