"""The few operations that estimators are written over."""

from types import ModuleType
from typing import Protocol, runtime_checkable

from cpu_fallback.inputs import (
    Array,
    BatchSize,
    Convolution,
    Floats,
    Functionals,
    Integers,
    Poll,
    Precision,
    Simulation,
    Sums,
    Terms,
)


@runtime_checkable
class Backend(Protocol):
    """Methods are called from several threads at once.

    What a method returns for one scenario, sample, block or option must not depend, to the last
    bit, on which others are in the same call.
    """

    name: str
    xp: ModuleType
    """The array namespace: NumPy, or one that behaves like it."""
    default_convolution: Convolution

    def batch_size(self, steps: int, grids: int) -> BatchSize:
        """How much to hand over at a time, when the finest grid has this many steps."""

    def normals(
        self, seed: int, stream: int, samples: range, steps: int, dtype: Precision
    ) -> Array:
        """Two standard normals for each sample and step, of shape (2, samples, steps)."""

    def path_functionals(self, simulation: Simulation, samples: range, poll: Poll) -> Functionals:
        """Simulate these samples. With Sobol points the first is a multiple of SCRAMBLES."""

    def sums(self, terms: Terms, scenarios: Integers, log_strikes: Floats, poll: Poll) -> Sums:
        """Option i has `log_strikes[i]` and the paths of `scenarios[i]`, which are sorted."""
