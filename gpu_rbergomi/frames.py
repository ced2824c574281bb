"""How results meet pandas and notebooks."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


class Tabular:
    """A result that a notebook shows as a table."""

    def to_frame(self) -> "pd.DataFrame":
        raise NotImplementedError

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
