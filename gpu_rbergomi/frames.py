"""How results meet pandas and notebooks."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd


class Tabular(ABC):
    """A result that a notebook shows as a table."""

    @abstractmethod
    def columns(self) -> Mapping[str, NDArray[Any]]:
        """The table, as flat arrays."""

    def to_frame(self) -> "pd.DataFrame":
        """`columns` as a DataFrame, with the result's `index` if it has one."""
        import pandas as pd

        return pd.DataFrame(self.columns(), index=getattr(self, "index", None))

    def _repr_html_(self) -> str:
        return str(self.to_frame().to_html(max_rows=60, na_rep=""))


def series_index(shape: tuple[int, ...], *arguments: object) -> Any:
    """The index of those arguments that are Series, if they agree and have the result's shape."""
    indexes = [
        each.index  # type: ignore[attr-defined]
        for each in arguments
        if hasattr(each, "iloc") and getattr(each, "shape", None) == shape and len(shape) == 1
    ]
    return indexes[0] if indexes and all(map(indexes[0].equals, indexes)) else None
