"""How work is measured, and cut into batches for a back end."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

from gpu_rbergomi.common.arrays import Precision

Convolution: TypeAlias = Literal["fft", "recursive"]

Poll: TypeAlias = Callable[[], None]
"""Called between short pieces of work. It raises if the run is to stop."""

BLOCK_PATHS = 2**14
"""A block is a fixed range of this many paths, whose sums are the same whoever computes them.
docs/method.md says how the size was chosen."""


def blocks_in(paths: range) -> int:
    """They are whole blocks, or part of one."""
    return -(-len(paths) // BLOCK_PATHS)


class Workload(NamedTuple):
    """What decides the time and memory that a block of one scenario takes; and how many scenarios
    and blocks wait, for how many threads."""

    steps: int
    grids: int
    block_samples: int
    """Fewer than a block has, if the paths lie within one."""
    convolution: Convolution
    dtype: Precision
    common_summands: int = 0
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
