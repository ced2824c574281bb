"""What a model's kernel and its volatility have in common: numbers that have names."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from gpu_rbergomi.errors import InputError
from gpu_rbergomi.rules import checked, checked_number


@dataclass(frozen=True)
class Part:
    """Each field is a number, or a tuple of numbers with a name in the plural."""

    def parameters(self) -> dict[str, float]:
        """The entries of `rates` are `rate_0`, `rate_1` and so on."""
        found: dict[str, float] = {}
        for name, value in ((each.name, getattr(self, each.name)) for each in fields(self)):
            if isinstance(value, tuple):
                found |= {f"{name[:-1]}_{place}": each for place, each in enumerate(value)}
            else:
                found[name] = value
        return found

    def with_parameter(self, name: str, value: float) -> Self:
        if hasattr(self, name):
            return replace(self, **{name: value})
        stem, _, place = name.rpartition("_")
        values = list(getattr(self, f"{stem}s"))
        values[int(place)] = value
        return replace(self, **{f"{stem}s": values})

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
