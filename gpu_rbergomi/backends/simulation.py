"""The paths that a back end is asked for, and their integrals. docs/method.md has the symbols."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision

# What random words are for. Each use has a stream of its own.
PATH_STREAM, ORTHOGONAL_STREAM, SCRAMBLE_STREAM, DIRECTION_STREAM, VIX_STREAM = range(5)


class Integral(IntEnum):
    """The rows of `Functionals.integrals` for rough Bergomi on even cells."""

    MARTINGALE, VARIANCE, VOL, CUBES, LEVERAGE, ALONG_DRIFT = range(6)


class MappedIntegral(IntEnum):
    """Its rows with a `VolMap`. Two differ, as a kernel has no registers for more."""

    MARTINGALE, VARIANCE, SUBGRID, CUBES, MEAN_VOL = range(5)


HYBRID_INTEGRALS, CELL_INTEGRALS, DRIFT_INTEGRALS = 3, 5, 6
"""How many of those rows are kept: by the hybrid scheme, by cells, and by cells with a drift."""


class Recursion(NamedTuple):
    """A Volterra process for each scenario. With z and u a step's two normals, and with Y and the
    *factors* U starting at 0, a step is

        Y = first_weight · z + residual_weight · u + Σ loadings · U,    then    U = decays · U + z.

    The step's vol comes from the Y before it. In a simulation by cells it comes from this one,
    which then stands for the average over the step.
    """

    nearest: Floats
    """The first and the residual weight, of shape (scenarios, rows, 2)."""
    loadings: Floats
    """Of shape (scenarios, rows, factors)."""
    decays: Floats
    """Likewise, or with one entry that serves every scenario. They then share their factors."""


MIXTURE, POLYNOMIAL, UNEVEN_LOGNORMAL = 1, 2, 3
MAP_SIZES = {MIXTURE: (1, 2, 3, 6), POLYNOMIAL: (6, 10), UNEVEN_LOGNORMAL: (1,)}
"""The terms, or the coefficients, that the kernels are compiled for."""


class VolMap(NamedTuple):
    """How a step's vol comes from its Y, but for rough Bergomi on even cells. It gives three
    numbers: u, the mean of g; b, the slope of u on the step's own z; and e, which is the mean of g²
    less u² and b².

    For a polynomial, the constants are the coefficients of each of the three in turn. For a
    mixture they are a row c for each term, whose share of the mean of g² is
    t = exp(c₀ Y + c₁ Var Y + c₂). With q running over the rest of the row after c₃,

        u = Σ_q √(Σ t c_q),    b = Σ_q Σ t c_q c₃ / √(Σ t c_q).

    For rough Bergomi on uneven cells there are four. With g = exp(c₀ Y), they give u = c₁ g,
    b = c₂ u and e = c₃ g².
    """

    form: int
    size: int
    constants: Floats
    """In a last axis, for each scenario and row of its `Recursion`."""
    variances: Floats
    """Var Y, in the shape of the levels."""


class SobolDesign(NamedTuple):
    """Coordinate d below `steps` splits a run of z's, and coordinate `steps + i` is u[i].

    z[lefts[d]] holds the run's sum. It becomes shares[d] times that plus spreads[d] times the
    coordinate's normal, and z[rights[d]] gets the rest. Coordinate 0 draws the sum of all.
    """

    directions: NDArray[np.uint32]
    """Of shape (32, coordinates), with the bits of each number reversed."""
    lefts: Integers
    rights: Integers
    shares: Floats
    spreads: Floats
    generations: Sequence[int]
    """Coordinates from one of these up to the next split runs that do not overlap."""


class Noise(NamedTuple):
    """Where the normals of a Brownian path come from."""

    seed: int
    steps: tuple[int, ...]
    """Of each grid that the path is seen on, the finest first."""
    sobol: SobolDesign | None = None
    """None asks for independent normals from Philox."""
    stream: int = PATH_STREAM
    """Philox's."""


@dataclass(frozen=True)
class Simulation:
    """One Brownian path for each sample, seen by some scenarios on one or more grids.

    An array *by step* has a row for each scenario, with the steps of all the grids end to end.
    """

    noise: Noise
    """The steps of each grid divide those of the one before."""
    dtype: Precision
    by_cells: bool
    recursion: Recursion
    """It may have a residual only if there is one grid."""
    step_rows: Integers
    """The row of `recursion` that each step takes."""
    is_uneven: bool
    """Whether that changes within a grid. If so there is a `vol_map`, and there are no
    `weights`."""
    process: Integers
    """Neighbouring scenarios that have the same number here have the same `recursion`."""
    scales: Floats
    """Of shape (scenarios, grids)."""
    levels: Floats
    """By step. √(V dt) is the level times exp(scale · Y), or times the u of the `vol_map`."""
    drifts: Floats | None = None
    """By step, for importance sampling by cells: what is added to z, on a path and on its mirror
    image. Y is made of the normals alone, so the levels must hold what the drifts add to it."""
    vol_map: VolMap | None = None
    weights: Floats | None = None
    """By step: that of a z in the Y of so many steps later. They ask for the FFT, which then takes
    the place of the factors."""

    @property
    def integral_count(self) -> int:
        if not self.by_cells:
            return HYBRID_INTEGRALS
        return CELL_INTEGRALS if self.drifts is None else DRIFT_INTEGRALS

    def integrals_shape(self, samples: int) -> tuple[int, ...]:
        return self.integral_count, self.scenarios, len(self.noise.steps), 2, samples

    @property
    def scenarios(self) -> int:
        return len(self.scales)

    @property
    def grids(self) -> list[slice]:
        """The columns of each, in an array by step."""
        return grid_columns(self.noise.steps)

    @property
    def process_edges(self) -> Integers:
        """The first scenario of each process, and then the number of scenarios."""
        is_first = np.ones(self.scenarios + 1, bool)
        np.not_equal(self.process[1:], self.process[:-1], out=is_first[1:-1])
        return is_first.nonzero()[0]

    def only(self, rows: Integers | slice) -> Self:
        """Some of the scenarios."""
        nearest, loadings, decays = self.recursion
        vol_map = self.vol_map
        decays = decays if len(decays) == 1 else decays[rows]
        return replace(
            self,
            recursion=Recursion(nearest[rows], loadings[rows], decays),
            process=self.process[rows],
            scales=self.scales[rows],
            levels=self.levels[rows],
            drifts=None if self.drifts is None else self.drifts[rows],
            vol_map=vol_map
            and VolMap(*vol_map[:2], vol_map.constants[rows], vol_map.variances[rows]),
            weights=None if self.weights is None else self.weights[rows],
        )


def grid_columns(steps: Sequence[int]) -> list[slice]:
    """Those of each grid, where their steps lie end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(steps, initial=0))]


class Functionals(NamedTuple):
    """All that is kept of the paths, in float64."""

    integrals: Array
    """Of shape (rows, scenarios, grids, 2, samples). The axis of two holds each path and its mirror
    image. With v = √(V dt), the rows are

        M = Σ v z,    I = Σ v²,    A = Σ v.

    By cells, v depends on its own z, and a = scale · first_weight is the slope of ln v on it. Then

        M = Σ v (z − a) / √(1 + a²),    B = Σ v³,    D = Σ v² (z − 2a),

    and with drifts a last row has Σ drift · (z − drift).

    With a `VolMap`, whose u, b and e take in the level, the rows are

        M = Σ (u z − b),    I = Σ (u² + b²),    Σ e,    B = Σ b³,    Σ u.

    I is then only the part of the variance that M carries, and Σ e is the rest. For rough Bergomi
    on uneven cells the last row is D = Σ b² (z − 2c₂).
    """
    terminal: Array
    """Σ z on the finest grid, of shape (samples,). It is drawn only with Sobol points, else 0."""
