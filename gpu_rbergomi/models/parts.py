"""What a model's kernel and its volatility have in common: numbers that have names."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked, checked_number


@dataclass(frozen=True)
class ModelPart:
    """Each field that is a real number, or a tuple of them, holds parameters."""

    def parameters(self) -> dict[str, float]:
        """The entries of `rates` are `rate_0`, `rate_1` and so on."""
        return {name: value for name, _, _, value in self._entries()}

    def content(self) -> dict[str, Any]:
        """Its kind and all its fields."""
        return {"kind": type(self).__name__, **asdict(self)}

    def with_parameter(self, name: str, value: float) -> Self:
        return self.with_parameters({name: value})

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        """All at once, as one may be valid only beside another."""
        places = {name: (field, place) for name, field, place, _ in self._entries()}
        changes: dict[str, Any] = {}
        for name, value in values.items():
            field, place = places.get(name, (name, None))
            if place is None:
                changes[field] = value
            else:
                changes.setdefault(field, list(getattr(self, field)))[place] = value
        tuples = {
            name: tuple(change) for name, change in changes.items() if isinstance(change, list)
        }
        return replace(self, **changes | tuples) if changes else self

    def _entries(self) -> Iterator[tuple[str, str, int | None, float]]:
        """Each parameter's name, its field, its place in that, and its value."""
        for field in fields(self):
            name = field.name
            value = getattr(self, field.name)
            if isinstance(value, tuple):
                for place, number in enumerate(value):
                    yield f"{name.removesuffix('s')}_{place}", name, place, number
            elif isinstance(value, Real) and field.type not in (int, bool, "int", "bool"):
                yield name, name, None, float(value)

    def _number(self, name: str, rule: str | None = None) -> None:
        object.__setattr__(self, name, checked_number(name, getattr(self, name), rule))

    def _lists(self, most: int, **rules: str) -> None:
        """Fields that must have one length."""
        arrays = {n: np.atleast_1d(checked(n, getattr(self, n), rule)) for n, rule in rules.items()}
        for name, array in arrays.items():
            if array.ndim > 1 or not 0 < len(array) <= most:
                raise InputError(
                    f"{name} has the shape {array.shape}, but must list 1 to {most} numbers."
                )
            object.__setattr__(self, name, tuple(array.tolist()))
        if len(set(map(len, arrays.values()))) > 1:
            lengths = " and ".join(f"{len(array)} {name}" for name, array in arrays.items())
            raise InputError(f"There are {lengths}, but there must be as many of each.")
