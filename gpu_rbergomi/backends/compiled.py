"""What a compiled back end can do beyond the contract: discretise, and record a run.

For a small call, preparing the numbers in NumPy and describing the kernels' work in Python take far
longer than the kernels do. So the commonest case, rough Bergomi on even cells, is discretised by
kernels/cell_scheme.h. All of a run is then kernels, which can be recorded once and run again.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from gpu_rbergomi.backends.recording import Recording
from gpu_rbergomi.backends.simulation import Noise, Recursion, Simulation
from gpu_rbergomi.backends.sums import Summary
from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision


class Quantity(IntEnum):
    """What a `Formula` is of."""

    LOG_MARTINGALE = 0
    """λ M − λ² I / 2, whose exponential has a mean of 1."""
    LEFT_VARIANCE = 1
    """The variance of ln S, given W¹."""
    CENTRED_VARIANCE = 2
    """I less its mean."""
    CENTRED_VOL = 3
    """A less its mean."""


class Recipe(NamedTuple):
    """A `Formula` with no model's numbers in it."""

    quantity: Quantity
    rhos: float = 0.0
    deviations: float = 0.0
    """A martingale's λ is rhos · ρ + deviations / √E[I]."""
    least_log_variance: float = 0.0
    most_log_variance: float = np.inf
    """A centred integral is left as 0 unless the variance of ln V at the maturity is in between."""


class CellScheme(NamedTuple):
    """What no model changes."""

    noise: Noise
    dtype: Precision
    decays: Floats
    weights: Floats
    subgrid: Floats
    """These two are series in the Hurst exponent, from drivers.py and cells.py in schemes/."""
    recipes: Floats
    """A row for each `Recipe`."""


class CellScenarios(NamedTuple):
    """The arrays may be NumPy's on any back end."""

    rows: Array
    """For each scenario: H, η, ρ, ξ, the maturity, and its curve's first and count of
    segments. If it has any, ξ is not read."""
    segments: Array
    """For each: its start, its ξ, and the integrals of ξ and √ξ up to its start."""


class CellCoefficients(NamedTuple):
    """All are the back end's own arrays, in the order in which the kernel takes them."""

    nearest: Array
    loadings: Array
    scales: Array
    levels: Array
    formulas: Array
    """Of shape (recipes, scenarios, grids, 6)."""
    correction: Array
    richardson_weights: Array
    """As `Terms` has them, for antithetic pairs."""

    @classmethod
    def shapes(cls, scheme: CellScheme, scenarios: int) -> list[tuple[int, ...]]:
        steps = scheme.noise.steps
        return [
            (scenarios, 1, 2),
            (scenarios, 1, len(scheme.decays)),
            (scenarios, len(steps)),
            (scenarios, sum(steps)),
            (len(scheme.recipes), scenarios, len(steps), 6),
            (scenarios, len(steps), 3),
            (scenarios, 2, len(steps), 2),
        ]

    def simulation(self, scheme: CellScheme, process: Integers) -> Simulation:
        return Simulation(
            noise=scheme.noise,
            dtype=scheme.dtype,
            by_cells=True,
            recursion=Recursion(self.nearest, self.loadings, scheme.decays[None, None]),
            step_rows=np.zeros(sum(scheme.noise.steps), np.int64),
            is_uneven=False,
            process=process,
            scales=self.scales,
            levels=self.levels,
        )


class Compiled(Protocol):
    def discretise(self, scheme: CellScheme, scenarios: CellScenarios) -> CellCoefficients: ...

    def record(
        self, work: Callable[[Sequence[Array]], Summary], inputs: Sequence[Floats], threads: int
    ) -> tuple[Recording, Summary]:
        """Does the work on the back end's copies of the inputs. It must do all its arithmetic in
        kernels, and end with `summarise`."""


def compiled_part(backend: object) -> Compiled | None:
    """A back end that has one keeps it as `compiled`."""
    return getattr(backend, "compiled", None)
