"""What an estimator asks a back end to sum over the paths. docs/method.md has the symbols."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends.simulation import Integral
from gpu_rbergomi.backends.sums import SumLayout
from gpu_rbergomi.common.arrays import Array, Floats, Precision


class Formula(NamedTuple):
    """A number for each path, which the back end works out as it goes:

    c₀ M + c₁ I + c₂ A + c₃ + c₄ B / (1 + c₅ |B| / I)
    """

    coefficients: Floats
    """c, of shape (scenarios, grids, 6). c₄ is 0 unless the simulation is by cells."""


def values_or_formula(given: Array | Formula) -> tuple[Array | None, Floats | None]:
    """The one that it is, and None for the other."""
    return (None, given.coefficients) if isinstance(given, Formula) else (given, None)


class BlackSummand(NamedTuple):
    """BS(variance; exp(log_spot), k) − BS(centre_variance; 1, k) on every path.

    The first two are formulas, or float64 arrays of the shape `Summands.shape`. The third has the
    shape (scenarios, grids, blocks), and may be NumPy's on any back end. BS is the paper's: a call
    for k > 0, else a put.
    """

    log_spot: Array | Formula
    variance: Array | Formula
    centre_variance: Array
    correction: Floats | None = None
    """c, of shape (scenarios, grids, 3), for what a cell hides. With x the log-spot, it adds

    (c₀ B + c₁ D + c₂ B ∂/∂x) ∂BS/∂variance
    """


class CommonSummands(NamedTuple):
    """The strike-independent controls, which a smile has in common. Each is a `Formula`, or its
    exponential less 1.

    They are controls, so only their usual sizes count. In float32 one may be taken as 0 on a path
    whose likelihood ratio is below 1e-38.
    """

    coefficients: Floats
    """Of shape (summands, scenarios, grids, 6)."""
    exponential: Sequence[bool]


class Sampling(NamedTuple):
    """How the paths were drawn. The true density of each over the one that it was drawn from, its
    *likelihood ratio*, is

    spread · exp(−rate · terminal² − energy − the last row of the integrals)

    The last two are there only with drifts, and are those of the finest grid.
    """

    terminal: Array
    """As in `Functionals`, of shape (blocks, samples)."""
    spread: float = 1.0
    rate: float = 0.0
    energies: Floats | None = None
    """Σ drift² / 2, for each scenario."""

    def ratios(self, integrals: Array, legs: int, xp: ModuleType = np) -> Array:
        """Of shape (blocks, samples), or with drifts (scenarios, legs, blocks, samples)."""
        if not self.rate and self.energies is None:
            return xp.full(self.terminal.shape, self.spread)
        exponent = -self.rate * self.terminal * self.terminal
        if self.energies is not None:
            energies = xp.asarray(self.energies)[:, None, None, None]
            exponent = exponent - (integrals[Integral.ALONG_DRIFT, :, 0, :legs] + energies)
        return self.spread * xp.exp(exponent)


@dataclass(frozen=True)
class Summands:
    """What is to be summed.

    A summand has one value for each sample and combination: its values on the grids and legs, each
    multiplied by the combination's weight and by the leg's likelihood ratio, and added.
    """

    black: Sequence[BlackSummand]
    common: CommonSummands
    integrals: Array
    """As in `Functionals`, with the samples cut into (blocks, samples)."""
    sampling: Sampling
    richardson_weights: Floats
    """Of shape (scenarios, combinations, grids, legs)."""
    dtype: Precision
    paired: int
    """How many of the combinations have their products summed. The rest have only their summands
    summed."""

    @property
    def layout(self) -> "SumLayout":
        common = 2 + len(self.common.exponential)
        return SumLayout(
            len(self.black), common, self.paired, self.richardson_weights.shape[1] - self.paired
        )

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """Scenarios, grids, legs, blocks and samples."""
        _, scenarios, grids, _, blocks, samples = self.integrals.shape
        return scenarios, grids, self.richardson_weights.shape[-1], blocks, samples

    @property
    def likelihood(self) -> Floats:
        """The ratios, for a back end whose arrays are NumPy's."""
        return np.asarray(self.sampling.ratios(self.integrals, self.richardson_weights.shape[-1]))
