"""The contract that a back end meets, in three parts: kernels, scheduling and memory."""

from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Protocol, runtime_checkable

from gpu_rbergomi.backends.dated import DatedPaths, DatedSimulation
from gpu_rbergomi.backends.forecasts import Forecasted, Forecasts
from gpu_rbergomi.backends.programs import Evaluation, Payoffs
from gpu_rbergomi.backends.simulation import Functionals, Noise, Simulation
from gpu_rbergomi.backends.summands import Summands
from gpu_rbergomi.backends.sums import CrossFit, Summary, Sums, Totals
from gpu_rbergomi.backends.threads import Item
from gpu_rbergomi.backends.workload import BatchSize, Convolution, Poll, Workload
from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision


class Kernels(Protocol):
    """The arithmetic. Estimators are written over this alone.

    What a method returns for one scenario, sample, block or option must not depend, to the last
    bit, on which others are in the same call.
    """

    xp: ModuleType
    """The array namespace: NumPy, or one that behaves like it."""
    tile_size: int
    """How many numbers in one array suit array code."""

    def philox(self, counter: tuple[int, int, int, int], key: int) -> list[int]:
        """Philox4x32-10 of one counter, by the code that the paths use."""

    def normals(
        self, seed: int, stream: int, samples: range, steps: int, dtype: Precision
    ) -> Array:
        """Two standard normals for each sample and step, of shape (2, samples, steps)."""

    def path_functionals(self, simulation: Simulation, samples: range, poll: Poll) -> Functionals:
        """Simulate these samples. With Sobol points the first is a multiple of SCRAMBLES."""

    def dated_paths(
        self, simulation: DatedSimulation, samples: range, out: DatedPaths, poll: Poll
    ) -> None:
        """Simulate these samples into `out`, whose arrays have the simulation's dtype."""

    def forecasts(self, task: Forecasts, samples: range, out: Forecasted, poll: Poll) -> None:
        """Follow these samples' states into `out`, whose arrays have the task's dtype."""

    def sums(
        self, summands: Summands, scenarios: Integers, log_strikes: Floats, poll: Poll
    ) -> Sums:
        """Option i has `log_strikes[i]` and the paths of `scenarios[i]`, which are sorted."""

    def add_payoffs(self, payoffs: Payoffs, planes: Array, paid: Array, out: Sums) -> None:
        """Run the programs on a tile of paths, and add to the sums, whose arrays may be views.
        `paid` has a row for each call that passes on what array code found, or is None."""

    def evaluate(self, task: Evaluation, out: Array) -> None:
        """Write each output on each path. `out` may be a plane that the program reads, if it has
        only one output."""

    def output_products(self, task: Evaluation) -> Array:
        """Of each two outputs, summed over the paths in float64."""

    def matmul(self, left: Array, right: Array) -> Array:
        """Of two stacks of matrices, with three axes each. The left may be NumPy's. The product of
        two in float32 may be in either precision, and its last bits may depend on their shapes."""

    def add_blocks(self, totals: Array, rows: Integers, blocks: Array, afresh: bool) -> None:
        """Add `blocks[i, j]` to `totals[rows[i]]` for each j in turn, starting from 0 if `afresh`.
        The blocks may be in NumPy."""

    def summarise(self, totals: Totals, fit: CrossFit | None) -> Summary:
        """Every back end gives the same bits, so any of them can finish a cluster's work."""


@runtime_checkable
class Scheduling(Protocol):
    """How work is cut up, and spread over threads or devices."""

    def batch_size(self, workload: Workload) -> BatchSize:
        """How much to hand over at a time."""

    def run(
        self, work: Callable[[Item, Poll], Sums], items: Iterable[Item], threads: int
    ) -> Generator[tuple[Item, Sums], None, None]:
        """Do the work for each item on this back end's threads or devices, and give the sums in
        the items' order: at home, or else in NumPy. Closing the generator stops the work."""

    def in_tiles(self, work: Callable[[slice], None], rows: int, width: int, threads: int) -> None:
        """Do the work on slices that cover the rows, of a size that suits arrays this wide."""


class Memory(Protocol):
    """Where arrays live, and how many of them there is room for."""

    def totals_memory(self, threads: int) -> int:
        """The bytes that the totals of one part of a run may take."""

    def at_home(self) -> AbstractContextManager[object]:
        """For work outside `run`. Totals are made, added to and read within it."""

    def release_memory(self) -> None:
        """Give up whatever is cached, before work that ran out of memory is tried again."""


@runtime_checkable
class Backend(Kernels, Scheduling, Memory, Protocol):
    name: str
    default_convolution: Convolution

    def describe(self) -> str:
        """The hardware and the libraries, in a line."""


@runtime_checkable
class ShowsItsPaths(Protocol):
    """A back end may have this too. Without it, a Jacobian bumps each piece of a curve."""

    def increments(self, noise: Noise, dtype: Precision, samples: range) -> Array:
        """The z of the finest grid, of shape (samples, steps), as `path_functionals` draws them."""
