"""The few operations that estimators are written over."""

from collections.abc import Sequence
from types import ModuleType
from typing import Protocol, runtime_checkable

from cpu_fallback.inputs import (
    Array,
    BlackTerm,
    Convolution,
    Floats,
    Functionals,
    Integers,
    Poll,
    Precision,
    Simulation,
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
    batch_blocks: int
    """How many blocks of paths to hand over at a time."""

    def to_host(self, array: Array) -> Floats:
        """The array in NumPy."""

    def normals(
        self, seed: int, stream: int, samples: range, steps: int, dtype: Precision
    ) -> Array:
        """Two standard normals for each sample and step, of shape (2, samples, steps)."""

    def path_functionals(self, simulation: Simulation, samples: range, poll: Poll) -> Functionals:
        """M and I for each scenario, on each sample's path and on its mirror image."""

    def black_sums(
        self,
        terms: Sequence[BlackTerm],
        scenarios: Integers,
        log_strikes: Floats,
        dtype: Precision,
        poll: Poll,
    ) -> Array:
        """Σ v vᵀ over the samples of each block, where v = (1, *terms), averaged over the legs.

        Option i has the log-strike `log_strikes[i]` and the paths of `scenarios[i]`, which must
        be sorted. The result is float64, of shape (blocks, options, 1 + terms, 1 + terms).
        """
