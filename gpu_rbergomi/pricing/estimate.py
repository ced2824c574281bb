"""A number with its noise and its bias.

Greeks, skews and a book's totals are sums of prices that share their paths, so their errors go
together. An `Estimate` therefore keeps how it moves as each Sobol scramble is left out. It can be
added and scaled as a number can, and still gives a true error.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpu_rbergomi.backends.sums import SCRAMBLES
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.estimators.scrambles import jackknife_error

SUFFIXES = "", "_stderr", "_bias"
"""What a result adds to a name for the value, its standard error and the size of its bias."""


@dataclass(frozen=True)
class Estimate:
    parts: Floats
    """In a last axis: the value, its bias with its sign, and its move without each scramble."""
    __array_ufunc__ = None  # so that NumPy leaves the arithmetic to this class

    @classmethod
    def of(
        cls, value: Floats, bias: Floats, replicates: Floats, stderr: Floats | None = None
    ) -> Self:
        """With `stderr`, the replicates are spread that widely, which allows for rare paths."""
        moves = replicates - value[..., None]
        if stderr is not None:
            error = jackknife_error(moves)
            moves *= np.divide(stderr, error, out=np.ones(len(error)), where=error > 0)[:, None]
        return cls(np.concatenate([value[..., None], bias[..., None], moves], axis=-1))

    @classmethod
    def zeros(cls, *shape: int) -> Self:
        return cls(np.zeros((*shape, 2 + SCRAMBLES)))

    @property
    def value(self) -> Floats:
        return self.parts[..., 0]

    @property
    def stderr(self) -> Floats:
        return jackknife_error(self.parts[..., 2:])

    def named(self, name: str) -> dict[str, Floats]:
        """As a result holds it."""
        numbers = self.value.copy(), self.stderr, np.abs(self.parts[..., 1])
        return {name + end: np.asarray(n) for end, n in zip(SUFFIXES, numbers, strict=True)}

    def with_bias(self, more: Floats) -> "Estimate":
        parts = self.parts.copy()
        parts[..., 1] += np.copysign(more, parts[..., 1])
        return Estimate(parts)

    def summed(self, weights: Floats) -> "Estimate":
        """Over its first axis, which is the last of the weights."""
        return Estimate(np.tensordot(weights, self.parts, 1))

    def __getitem__(self, where: Any) -> "Estimate":
        return Estimate(self.parts[where])

    def __add__(self, other: "Estimate | Floats | float") -> "Estimate":
        if isinstance(other, Estimate):
            return Estimate(self.parts + other.parts)
        parts = self.parts.copy()
        parts[..., 0] += other
        return Estimate(parts)

    def __sub__(self, other: "Estimate | Floats | float") -> "Estimate":
        return Estimate(self.parts - other.parts) if isinstance(other, Estimate) else self + -other

    def __mul__(self, factor: Floats | float) -> "Estimate":
        return Estimate(self.parts * np.asarray(factor)[..., None])

    def __truediv__(self, divisor: Floats | float) -> "Estimate":
        return Estimate(self.parts / np.asarray(divisor)[..., None])
