"""What a back end is handed and what it hands back. The symbols are those of docs/method.md."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import accumulate, pairwise
from types import ModuleType
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision

Convolution: TypeAlias = Literal["fft", "recursive"]

Poll: TypeAlias = Callable[[], None]
"""Called between short pieces of work. It raises if the run is to stop."""

# What random words are for. Each use has a stream of its own.
PATH_STREAM, ORTHOGONAL_STREAM, SCRAMBLE_STREAM, DIRECTION_STREAM, VIX_STREAM = range(5)

BLOCK_PATHS = 2**14
"""A block is a fixed range of this many paths, whose sums are the same whoever computes them.
docs/method.md says how the size was chosen."""

SCRAMBLES = 32
"""Sample s belongs to scramble s % SCRAMBLES, and sums are kept apart for each."""


def blocks_in(paths: range) -> int:
    """They are whole blocks, or a piece of one."""
    return -(-len(paths) // BLOCK_PATHS)


class StepKind(IntEnum):
    """The kernels name each by how many integrals it keeps."""

    LEFT_POINT, CELL, DRIFTING_CELL = 3, 5, 6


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
    def integrals(self) -> StepKind:
        """Which tells how many rows `Functionals.integrals` has."""
        if not self.by_cells:
            return StepKind.LEFT_POINT
        return StepKind.CELL if self.drifts is None else StepKind.DRIFTING_CELL

    def integrals_shape(self, samples: int) -> tuple[int, ...]:
        return self.integrals, self.scenarios, len(self.noise.steps), 2, samples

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
        (nearest, loadings, decays), vol_map = self.recursion, self.vol_map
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


MARTINGALE, VARIANCE, VOL, CUBES, LEVERAGE, ALONG_DRIFT = range(6)
"""The rows of `Functionals.integrals` for rough Bergomi on even cells."""
HIDDEN, MEAN_VOL = 2, 4
"""Those that a `VolMap` has instead of A and D, as a kernel has no registers for more."""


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


class Formula(NamedTuple):
    """A number for each path, which the back end works out as it goes:

    c₀ M + c₁ I + c₂ A + c₃ + c₄ B / (1 + c₅ |B| / I)
    """

    coefficients: Floats
    """c, of shape (scenarios, grids, 6). c₄ is 0 unless the simulation is by cells."""


def values_or_formula(given: Array | Formula) -> tuple[Array | None, Floats | None]:
    """The one that it is, and None for the other."""
    return (None, given.coefficients) if isinstance(given, Formula) else (given, None)


class BlackTerm(NamedTuple):
    """BS(variance; exp(log_spot), k) − BS(centre_variance; 1, k) on every path.

    The first two are formulas, or float64 arrays of the shape `Terms.shape`. The third has the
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


class CommonTerms(NamedTuple):
    """The strike-independent controls, which a smile has in common. Each is a `Formula`, or its
    exponential less 1.

    They are controls, so only their usual sizes count. In float32 one may be taken as 0 on a path
    whose likelihood ratio is below 1e-38.
    """

    coefficients: Floats
    """Of shape (terms, scenarios, grids, 6)."""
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
            exponent = exponent - (integrals[ALONG_DRIFT, :, 0, :legs] + energies)
        return self.spread * xp.exp(exponent)


@dataclass(frozen=True)
class Terms:
    """What is to be summed.

    A term has one value for each sample and extrapolant: its values on the grids and legs, each
    multiplied by the extrapolant's weight and by the leg's likelihood ratio, and added.
    """

    black: Sequence[BlackTerm]
    common: CommonTerms
    integrals: Array
    """As in `Functionals`, with the samples cut into (blocks, samples)."""
    sampling: Sampling
    extrapolants: Floats
    """Of shape (scenarios, extrapolants, grids, legs)."""
    dtype: Precision
    paired: int
    """How many of the extrapolants have their products summed. The rest have only their terms
    summed."""

    @property
    def layout(self) -> "SumLayout":
        common = 2 + len(self.common.exponential)
        return SumLayout(
            len(self.black), common, self.paired, self.extrapolants.shape[1] - self.paired
        )

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """Scenarios, grids, legs, blocks and samples."""
        _, scenarios, grids, _, blocks, samples = self.integrals.shape
        return scenarios, grids, self.extrapolants.shape[-1], blocks, samples

    @property
    def likelihood(self) -> Floats:
        """The ratios, for a back end whose arrays are NumPy's."""
        return np.asarray(self.sampling.ratios(self.integrals, self.extrapolants.shape[-1]))


class Sums(NamedTuple):
    """Float64 sums over each block. Both arrays have the axes (rows, blocks, entries, SCRAMBLES),
    with the entries that `SumLayout` lists. A product that has no use for `Backend.summarise` may
    choose its own axes after the first two.
    """

    options: Array
    scenarios: Array


class SumLayout(NamedTuple):
    """The entries of `Sums`, with b the Black terms of an option and p = (1, the legs' mean
    likelihood − 1, *common terms) those of a scenario.

    An option has Σ b (p, b)ᵀ for each paired extrapolant, and then Σ b for each single one. A
    scenario has Σ p pᵀ, and then Σ p.
    """

    black: int
    common: int
    paired: int
    single: int

    @property
    def entries(self) -> tuple[int, int]:
        """Of an option, and of a scenario."""
        black, common, paired, single = self
        return black * (paired * (common + black) + single), common * (paired * common + single)


class Totals(NamedTuple):
    """Some of a run's sums, added over their blocks. They stay on the back end."""

    sums: Sums
    """Of the whole run, each of shape (rows, entries · SCRAMBLES)."""
    options: Integers
    scenarios: Integers
    """The rows that are meant."""
    option_scenario: Integers
    """For each of those options, the place of its own among those scenarios."""


FITTED, UNFITTED = range(2)
"""A mean with its controls, and without them."""

LEAST_VARIATION, LEAST_SCATTER, MISS, RIDGE = 1e-12, 1e-280, 5.0, 1e-8
"""A control is left out of a regression if its scatter is below the first as a share of its sum of
squares, or below the second. It is left out too if its mean is `MISS` standard errors from 0, which
shows that rare paths, which were not drawn, carry much of that mean. The ridge is added to the
controls' correlations, which are singular where two of them coincide."""

NEAR_MISS, FADE = 4.0, 500.0
"""From `NEAR_MISS` standard errors on, a control is trusted less and less. One with the trust t is
shrunk by t / (t + FADE · (1 − t)), so that the ridge holds back about half of it at t = ½."""


class Summary(NamedTuple):
    """All of some `Totals` that goes to the host. docs/method.md describes the cross-fit."""

    options: Floats
    scenarios: Floats
    """The entries, added over the scrambles."""
    means: Floats
    """Of the first Black term, of shape (options, `FITTED` and `UNFITTED`, 2). The last axis has
    the paired extrapolant, and then the single one, which takes the same slopes. Each scramble is
    corrected with the slopes on the common terms that all the others give."""
    spreads: Floats
    """Likewise: the sum of the squared deviations of the means that each leave one scramble out."""
    replicates: Floats
    """Those means, for the paired extrapolant, of shape (options, 2, SCRAMBLES). They leave the
    scramble out of the slopes too. The last axis is empty unless they are asked for."""

    @classmethod
    def unpack(cls, options: Floats, scenarios: Floats, entries: int) -> Self:
        """From a row for each option, which has its entries and then the last three arrays."""
        # With the options last in memory, as each column is then used by itself.
        fits = np.ascontiguousarray(options[:, entries : entries + 8].T).reshape(
            2, -1, 2, len(options)
        )
        means, spreads = fits.transpose(0, 3, 1, 2)
        replicates = options[:, entries + 8 :].reshape(len(options), 2, -1)
        return cls(options[:, :entries], scenarios, means, spreads, replicates)


class CrossFit(NamedTuple):
    """Asks for one, of sums that have one Black term and one paired extrapolant. An option may have
    entries of its own after those of the `SumLayout`."""

    common: int
    has_single: bool
    keeps_replicates: bool
    trust: Array | None = None
    """From 0 to 1, for each scenario and common term. None is 1 for all."""

    @property
    def size(self) -> int:
        """What it adds to an option's row."""
        return 8 + 2 * SCRAMBLES * self.keeps_replicates


class Workload(NamedTuple):
    """What decides the time and memory that a block of one scenario takes; and how many scenarios
    and blocks wait, for how many threads."""

    steps: int
    grids: int
    block_samples: int
    """Fewer than a block has, if the paths lie within one."""
    convolution: Convolution
    dtype: Precision
    common_terms: int = 0
    """As in `SumLayout`, which decide how large the sums are."""
    is_fused: bool = False
    """Whether all the work is in the kernels, and none in array code."""
    step_cost: int = 1
    """The time of a step, as a multiple of rough Bergomi's."""
    scenarios: int = 1
    blocks: int = 1
    threads: int = 1


class BatchSize(NamedTuple):
    """The most that a back end wants in one batch. One block of one scenario is the least."""

    scenarios: int
    options: int
    scenario_blocks: int
    """Scenarios times blocks."""
    option_blocks: int
    ways: int = 1
    """Into how many batches even a small run should be cut, to keep every device busy."""
