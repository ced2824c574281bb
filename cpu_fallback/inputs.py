"""What a back end is handed. Every back end, on any device, takes these."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""An array of the back end's own namespace, which may live on a device."""

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Precision: TypeAlias = Literal["float32", "float64"]
Convolution: TypeAlias = Literal["fft", "recursive"]

Poll: TypeAlias = Callable[[], None]
"""Called between short pieces of work. It raises if the run is to stop."""

PATH_STREAM = 0
"""The random stream of the variance path. Other draws take other numbers."""


class Exponentials(NamedTuple):
    """weights[1 + j] ≈ Σ loadings · decays**j."""

    decays: Floats
    loadings: Floats


@dataclass(frozen=True)
class Simulation:
    """One Volterra process on a grid of unit steps, and the scenarios that it drives.

    With z and u the two normals of a step, and Y[0] = 0,

        Y[i + 1] = Σ weights[j] · z[i − j] + residual_weight · u[i]
        √(V dt)[i] = levels[scenario, i] · exp(scales[scenario] · Y[i])
    """

    seed: int
    dtype: Precision
    weights: Floats
    residual_weight: float
    exponentials: Exponentials | None
    """Given for the recursive convolution; None asks for the FFT."""
    scales: Floats
    levels: Floats

    @property
    def steps(self) -> int:
        return int(self.levels.shape[1])


class Functionals(NamedTuple):
    """Float64 arrays of shape (scenarios, 2, samples): each path, then its mirror image."""

    martingale: Array
    """M = ∫√V dW¹."""
    integrated_variance: Array
    """I = ∫V dt."""


class BlackTerm(NamedTuple):
    """BS(variance; exp(log_spot), k) − BS(centre_variance; 1, k) on every path.

    The first two are float64 arrays of shape (scenarios, legs, blocks, samples), and the third
    of shape (scenarios, blocks). BS is the paper's: a call for k > 0, else a put.
    """

    log_spot: Array
    variance: Array
    centre_variance: Array
