"""What a back end is handed and what it hands back. The symbols are those of docs/method.md."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
    """

    weights: Floats
    """Enough for the finest grid. A coarser one uses the first of them."""
    residual_weight: float
    exponentials: Exponentials | None
    """Given for the recursive convolution; None asks for the FFT."""
    scenarios: range
    """Those that it drives."""


class Grid(NamedTuple):
    """√(V dt) on step i is levels[scenario, i] · exp(scales[scenario] · Y[i])."""

    scales: Floats
    levels: Floats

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

    @property
    def steps(self) -> int:
        return self.grids[0].steps

    @property
    def is_recursive(self) -> bool:
        return self.processes[0].exponentials is not None

    @property
    def scenarios(self) -> int:
        return len(self.grids[0].scales)


class Functionals(NamedTuple):
    """All that is kept of the paths, in float64."""

    integrals: Array
    """M = Σ √(V dt) z, I = Σ V dt and A = Σ √(V dt), of shape (3, scenarios, grids, 2, samples).
    The axis of two holds each path and its mirror image."""
    terminal: Array
    """Σ z on the finest grid, of shape (samples,). It is drawn only with Sobol points, else 0."""


class BlackTerm(NamedTuple):
    """BS(variance; exp(log_spot), k) − BS(centre_variance; 1, k) on every path.

    The first two are float64 arrays of shape (scenarios, grids, legs, blocks, samples), and the
    third of shape (scenarios, grids, blocks). BS is the paper's: a call for k > 0, else a put.
    """

    log_spot: Array
    variance: Array
    centre_variance: Array


class PlainTerms(NamedTuple):
    """Each is c · (M, I, A, 1) on every path, or its exponential less 1. No strike changes them."""

    coefficients: Floats
    """c, of shape (terms, scenarios, grids, 4)."""
    exponential: Sequence[bool]


@dataclass(frozen=True)
class Terms:
    """What is to be summed.

    A term has one value for each sample and blend: its values on the grids and legs, added
    with the blend's weights, and multiplied by the sample's likelihood ratio.
    """

    black: Sequence[BlackTerm]
    plain: PlainTerms
    integrals: Array
    """As in `Functionals`, with the samples cut into (blocks, samples)."""
    likelihood: Array
    """Of shape (blocks, samples)."""
    blends: Floats
    """Of shape (scenarios, blends, grids, legs)."""
    dtype: Precision


class Sums(NamedTuple):
    """Float64 sums of products over each block, with b the Black terms of an option and
    p = (1, likelihood − 1, *plain terms) those of a scenario.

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
