"""What results have in common: how they meet pandas and notebooks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd


class Tabular:
    """A result that a notebook shows as a table."""

    def columns(self) -> Mapping[str, NDArray[Any]]:
        """The table: every array, flattened."""
        return {n: v.ravel() for n, v in vars(self).items() if isinstance(v, np.ndarray)}

    def to_frame(self) -> "pd.DataFrame":
        """`columns` as a DataFrame, with the result's `index` if it has one."""
        return data_frame(self.columns(), getattr(self, "index", None))

    def _repr_html_(self) -> str:
        return str(self.to_frame().to_html(max_rows=60, na_rep=""))


class WithGreeks(Tabular):
    """What only some calls ask for is kept by name, and is an attribute too."""

    def __getattr__(self, name: str) -> Floats:
        for group in "greeks", "bounds":
            if name in vars(self).get(group, ()):
                return np.asarray(vars(self)[group][name])
        needs = "upper_bound" if name.startswith("upper_bound") else "greeks"
        raise AttributeError(f"The result has no {name}. It has more with {needs}=True.")


def data_frame(columns: Mapping[Any, Any], index: Any = None) -> "pd.DataFrame":
    import pandas as pd  # slow to import, and pricing needs none

    return pd.DataFrame(columns, index=index)


def series_index(shape: tuple[int, ...], *arguments: object) -> Any:
    """The index of those arguments that are Series, if they agree and have the result's shape."""
    indexes = [
        argument.index  # type: ignore[attr-defined]
        for argument in arguments
        if hasattr(argument, "iloc")
        and getattr(argument, "shape", None) == shape
        and len(shape) == 1
    ]
    return indexes[0] if indexes and all(map(indexes[0].equals, indexes)) else None
