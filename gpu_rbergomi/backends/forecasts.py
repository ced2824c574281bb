"""The contract for a path's state on each date, and for the variance that it then expects."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.backends.simulation import Noise
from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision

LAGS = 12
"""How many lags after a date the forecast is worked out at."""

_LARGEST_EXPONENT, _LEAST_VARIANCE = 100.0, 1e-20  # so that float32 holds what follows from them


class Outlook(NamedTuple):
    """Turns a state U into the variance that it expects. Each array has the dates in a first axis.

    At each lag, x = Σ loadings · U is the forecast of X, and s is E[g²] given that. The variance is
    w = Σ weights · s, and its skew is √s · skew_weights · s / w^(3/2).
    """

    is_polynomial: bool
    loadings: Floats
    """Of shape (dates, LAGS, factors)."""
    constants: Floats
    """Of shape (dates, LAGS, constants). For a polynomial they are the coefficients of s in x, the
    lowest power first. Otherwise they are pairs (a, b), and s = Σ 2^(a x + b)."""
    weights: Floats
    skew_weights: Floats | None

    def of_dates(self, dates: slice) -> "Outlook":
        arrays = (None if array is None else array[dates] for array in self[1:])
        return Outlook._make((self.is_polynomial, *arrays))

    def expected(self, date: int, state: Floats) -> tuple[Floats, Floats | None]:
        """The variance and the skew of each column of `state`. The twin of kernels/forecasts.h."""
        # einsum adds in one order whatever the shapes, as BLAS does not.
        x = np.einsum("lf,fs->ls", self.loadings[date], state)
        constants = self.constants[date].T[..., None]
        if self.is_polynomial:
            squares = np.polynomial.polynomial.polyval(x, constants, tensor=False).clip(0)
        else:
            exponents = constants[0::2] * x + constants[1::2]
            squares = np.exp2(exponents.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)).sum(axis=0)
        variance = np.maximum(np.einsum("l,ls->s", self.weights[date], squares), _LEAST_VARIANCE)
        if self.skew_weights is None:
            return variance, None
        later = np.einsum("kl,ls->ks", self.skew_weights[date], squares)
        return variance, (np.sqrt(squares) * later).sum(axis=0) / variance**1.5


@dataclass(frozen=True, eq=False)
class Forecasts:
    """The state U starts at 0. A cell whose normal is z makes it decays · U + gains · z."""

    dtype: Precision
    noise: Noise
    """Of the paths that it belongs to. It has no Sobol points."""
    counts: Integers
    """Of the cells up to each date, from the one before."""
    decays: Floats
    gains: Floats
    """These two have the shape (dates, factors)."""
    outlook: Outlook | None = None
    kept: dict[Hashable, Any] = field(default_factory=dict)
    """Where a back end may keep its own form of all this."""

    def tables(self) -> list[Floats | None]:
        """In the order and the precision that the kernels take them."""
        of_outlook = self.outlook[1:] if self.outlook else [None] * 4
        return [
            None if table is None else np.ascontiguousarray(table, self.dtype)
            for table in (self.decays, self.gains, *of_outlook)
        ]

    def sizes(self, legs: int) -> list[int]:
        """As `Forecasts` in kernels/forecasts.h begins."""
        dates, factors = self.decays.shape
        if not self.outlook:
            return [dates, legs, factors, 0, False]
        return [dates, legs, factors, self.outlook.constants.shape[-1], self.outlook.is_polynomial]


class Forecasted(NamedTuple):
    """The arrays to fill, or None for those that are not wanted. They may have any strides.

    Each has the shape (legs, dates, samples), after a first axis for the state's factors. A second
    leg is the mirror image of the first. A skew needs the variance too.
    """

    state: Array = None
    variance: Array = None
    skew: Array = None

    @property
    def legs(self) -> int:
        return int(next(array for array in self if array is not None).shape[-3])

    def of_samples(self, samples: slice) -> "Forecasted":
        return Forecasted._make(None if array is None else array[..., samples] for array in self)

    def strides(self) -> list[tuple[Array, list[int]]]:
        """For each array, as `Strided` in kernels/dates.h has them. Its rows are the factors."""
        described = []
        for array in self:
            strides = (
                [] if array is None else [stride // array.itemsize for stride in array.strides]
            )
            described.append((array, [0] * (4 - len(strides)) + strides))
        return described
