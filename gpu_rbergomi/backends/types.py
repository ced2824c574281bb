"""What a back end is handed and what it hands back. The symbols are those of docs/method.md."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Array, Floats, Integers, Precision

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


class Exponentials(NamedTuple):
    """weights[1 + j] ≈ Σ loadings · decays**j."""

    decays: Floats
    loadings: Floats


class Process(NamedTuple):
    """A Volterra process on steps of length 1. With z and u a step's two normals, and Y[0] = 0,

    Y[i + 1] = Σ weights[j] · z[i − j] + residual_weight · u[i]

    The vol on step i comes from Y[i]. In a simulation by cells it comes from Y[i + 1], which then
    stands for the average over that step.
    """

    weights: Floats
    """Enough for the finest grid. A coarser one uses the first of them."""
    residual_weight: float
    exponentials: Exponentials | None
    """Given for the recursive convolution; None asks for the FFT."""
    scenarios: range
    """Those that it drives."""


MIXTURE, POLYNOMIAL = 1, 2
SHAPE_SIZES = {MIXTURE: (1, 2, 3, 6), POLYNOMIAL: (6, 10)}
"""The terms, or the coefficients, that the kernels are compiled for."""


class Shape(NamedTuple):
    """How a step's vol comes from its Y, in a model that is not rough Bergomi. It gives three
    numbers: u, the mean of g; b, the slope of u on the step's own z; and e, which is the mean of g²
    less u² and b².

    For a polynomial, the constants are the coefficients of each of the three in turn. For a
    mixture they are a row c for each term, whose share of the mean of g² is
    t = exp(c₀ Y + c₁ Var Y + c₂). With q running over the rest of the row after c₃,

        u = Σ_q √(Σ t c_q),    b = Σ_q Σ t c_q c₃ / √(Σ t c_q).
    """

    form: int
    size: int
    constants: Floats
    """A row for each scenario."""
    variances: Floats
    """Var Y, in the shape of the levels."""


class Grid(NamedTuple):
    """√(V dt) on step i is levels[scenario, i] · exp(scales[scenario] · Y)."""

    scales: Floats
    levels: Floats
    drifts: Floats | None = None
    """For importance sampling by cells: what is added to each z, on a path and on its mirror image.
    Y is made of the normals alone, so the levels must hold what the drifts add to it."""
    shape: Shape | None = None
    """If given, √(V dt) is the level times its u."""
    processes: Sequence[Process] | None = None
    """This grid's own, for kernels that are not self-similar."""

    @property
    def steps(self) -> int:
        return int(self.levels.shape[1])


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
    """One Brownian path for each sample, seen on one or more grids."""

    seed: int
    dtype: Precision
    processes: Sequence[Process]
    """All use the same convolution. They may have a residual only if there is one grid."""
    grids: Sequence[Grid]
    """The finest first. The steps of each divide those of the one before."""
    sobol: SobolDesign | None
    """None asks for independent normals from Philox."""
    by_cells: bool = False

    @property
    def integrals(self) -> int:
        """How many rows `Functionals.integrals` has."""
        if not self.by_cells:
            return LEFT_POINT_KIND
        return CELL_KIND if self.grids[0].drifts is None else DRIFTING_CELL_KIND

    def integrals_shape(self, samples: int) -> tuple[int, ...]:
        return self.integrals, self.scenarios, len(self.grids), 2, samples

    @property
    def steps(self) -> int:
        return self.grids[0].steps

    def processes_on(self, grid: Grid) -> Sequence[Process]:
        return grid.processes or self.processes

    @property
    def noise(self) -> Noise:
        return Noise(self.seed, tuple(grid.steps for grid in self.grids), self.sobol)

    @property
    def is_recursive(self) -> bool:
        return self.processes[0].exponentials is not None

    @property
    def scenarios(self) -> int:
        return len(self.grids[0].scales)


MARTINGALE, VARIANCE, VOL, CUBES, LEVERAGE, ALONG_DRIFT = range(6)
"""The rows of `Functionals.integrals`: M, I, A, B, D, and the last."""


HIDDEN, MEAN_VOL = VOL, LEVERAGE
"""What two of them are named with a `Shape`."""

LEFT_POINT_KIND, CELL_KIND, DRIFTING_CELL_KIND = CUBES, ALONG_DRIFT, ALONG_DRIFT + 1
"""The kernels name a kind of step by how many of those rows it has."""


class Functionals(NamedTuple):
    """All that is kept of the paths, in float64."""

    integrals: Array
    """Of shape (rows, scenarios, grids, 2, samples). The axis of two holds each path and its mirror
    image. With v = √(V dt), the rows are

        M = Σ v z,    I = Σ v²,    A = Σ v.

    By cells, v depends on its own z, and a = scale · weights[0] is the slope of ln v on it. Then

        M = Σ v (z − a) / √(1 + a²),    B = Σ v³,    D = Σ v² (z − 2a),

    and with drifts a last row has Σ drift · (z − drift).

    With a `Shape`, whose u, b and e take in the level, the rows are

        M = Σ (u z − b),    I = Σ (u² + b²),    Σ e,    B = Σ b³,    Σ u.

    I is then only the part of the variance that M carries, and Σ e is the rest.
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


class PlainTerms(NamedTuple):
    """Terms that no strike changes. Each is a `Formula`, or its exponential less 1.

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

    A term has one value for each sample and blend: its values on the grids and legs, each
    multiplied by the blend's weight and by the leg's likelihood ratio, and added.
    """

    black: Sequence[BlackTerm]
    plain: PlainTerms
    integrals: Array
    """As in `Functionals`, with the samples cut into (blocks, samples)."""
    sampling: Sampling
    blends: Floats
    """Of shape (scenarios, blends, grids, legs)."""
    dtype: Precision

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """Scenarios, grids, legs, blocks and samples."""
        _, scenarios, grids, _, blocks, samples = self.integrals.shape
        return scenarios, grids, self.blends.shape[-1], blocks, samples

    @property
    def likelihood(self) -> Floats:
        """The ratios, for a back end whose arrays are NumPy's."""
        return np.asarray(self.sampling.ratios(self.integrals, self.blends.shape[-1]))


class Sums(NamedTuple):
    """Float64 sums of products over each block, with b the Black terms of an option and
    p = (1, the legs' mean likelihood − 1, *plain terms) those of a scenario.

    That is what `Backend.sums` gives. A product that forms its own sums chooses its own axes after
    the first two.
    """

    options: Array
    """Σ b (p, b)ᵀ, of shape (options, blocks, blends, len(b), len(p) + len(b), SCRAMBLES)."""
    scenarios: Array
    """Σ p pᵀ, of shape (scenarios, blocks, blends, len(p), len(p), SCRAMBLES)."""


class Workload(NamedTuple):
    """What decides the time and memory that a block of one scenario takes, and how many wait."""

    steps: int
    grids: int
    block_samples: int
    convolution: Convolution
    dtype: Precision
    blocks_a_thread: int = 0


class BatchSize(NamedTuple):
    """The most that a back end wants in one batch. One block of one scenario is the least."""

    scenarios: int
    options: int
    scenario_blocks: int
    """Scenarios times blocks."""
    option_blocks: int
    ways: int = 1
    """Into how many batches even a small run should be cut, to keep every device busy."""
