"""A model of a card's time for a launch, from the kernel's machine code. It times nothing."""

import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks import sass
from gpu_rbergomi.backends.cuda.source import RUN
from gpu_rbergomi.backends.types import BLOCK_PATHS, SCRAMBLES, SumLayout


class Card(NamedTuple):
    """As NVIDIA publishes them. A multiprocessor issues at most 128 instructions a clock, counted
    by thread, and 16 special functions."""

    architecture: int
    processors: int
    clock: float
    fp64_a_clock: int
    memory_rate: float
    bus_rate: float
    """Both in bytes a second."""


CARDS = {
    "T4": Card(75, 40, 1.59e9, 2, 320e9, 16e9),
    "RTX 4090": Card(89, 128, 2.52e9, 2, 1008e9, 32e9),
    "A100": Card(80, 108, 1.41e9, 32, 1555e9, 32e9),
}

# These three are assumptions: the share of a published rate that is reached, the clocks between the
# instructions of a thread that has a multiprocessor to itself, and the least time that a launch,
# a copy or a wait takes of the card and of the host.
EFFICIENCY, CLOCKS_ALONE, LEAST_SECONDS = 0.6, 8, 5e-6

_FILES = {
    kernel: f"{file}.cu"
    for file, kernels in {
        "paths": "paths",
        "dates": "dated_paths",
        "draws": "point_visits scramble_visits normals increments",
        "payoffs": "payoff_controls payoff_products multiply_matrices",
        "totals": "add_blocks add_scrambles solve_scenarios fit_options",
    }.items()
    for kernel in kernels.split()
}
_UNROLLED = {"common_products": 8, "add_runs": 4, "multiply_matrices": 4}


class Launch(NamedTuple):
    name: str
    """In C++, or empty for a kernel of CuPy's own."""
    threads: int
    sizes: tuple[int, ...] = ()
    """The words of its first argument, or its first two arguments if they are numbers."""


def seconds(launch: Launch, card: Card) -> float:
    """The most that any one limit asks for: issue, FP64, special functions, memory or latency."""
    counts, traffic = thread_cost(launch.name, card.architecture, *_trips(launch))
    clocks = max(counts.instructions / 128, counts.fp64 / card.fp64_a_clock, counts.special / 16)
    full = max(clocks / (card.processors * card.clock), traffic / card.memory_rate) / EFFICIENCY
    return LEAST_SECONDS + max(
        launch.threads * full, counts.instructions * CLOCKS_ALONE / card.clock
    )


def copy_seconds(size: int, card: Card) -> float:
    return LEAST_SECONDS + size / (card.bus_rate * EFFICIENCY)


def _trips(launch: Launch) -> tuple[int, ...]:
    """Of the kernel's loops."""
    match _parsed(launch.name)[0], launch.sizes:
        case "paths", (_, _, _, steps, *_):
            return (steps,)
        case (("normals" | "increments"), (_, _, _, steps, *_)):
            return -(-steps // 2), 1
        case "dated_paths", (steps, dates):
            return dates, -(-steps // dates)
        case "payoff_controls", (_, grids, dates, *_):
            return 2 * grids, -(-dates // 4)  # which the compiler unrolls
        case "payoff_products", (_, grids, _, blocks, samples):
            return samples // blocks // SCRAMBLES, -(-grids // 2)
        case "multiply_matrices", (inner, parts, *_):
            return (inner // parts,)
        case "tabulate", (_, grids, legs, *_):
            return legs, grids
        case "common_products", (_, _, _, _, samples, *_):
            return (samples // SCRAMBLES,)
        case "black_products", (_, _, legs, *_):
            return RUN, legs
        case "add_runs", (_, runs):
            return (runs,)
        case "add_blocks", (_, blocks):
            return blocks, 1
        case (("solve_scenarios" | "fit_options"), _):
            return 9, 9  # the common terms, for whatever the compiler has left as loops
    return ()


@cache
def thread_cost(name: str, architecture: int, *trips: int) -> tuple[sass.Counts, float]:
    """The instructions of a thread, and the bytes that it moves past the caches."""
    kernel, numbers = _parsed(name)
    if not kernel:  # a gather or an elementwise operation on doubles
        return sass.Counts(50, 1, 0), 16
    listing = machine_code(name, architecture)[1]
    loops = sass.loops(listing)

    def depth(address: int) -> int:
        return sum(address in loop for loop in loops)

    if kernel == "paths":
        loop = sass.step_addresses(listing)
        counts = sass.count(listing, lambda at: trips[0] / 2 if at in loop else 1)
    elif kernel in _UNROLLED:
        loop, turns = max(loops, key=len), trips[0] / _UNROLLED[kernel]
        counts = sass.count(listing, lambda at: turns if at in loop else not depth(at))
    else:
        by_depth = [1, trips[0], trips[0] * trips[1]] if trips else [1, 32, 32]
        counts = sass.count(listing, lambda at: by_depth[min(depth(at), 2)])
    return counts, _traffic(kernel, numbers, trips)


def sample_cost(kernels: Sequence[str], architecture: int) -> tuple[sass.Counts, sass.Counts]:
    """Of the four kernels of the sums, for each sample in a whole block of pairs: what the strikes
    of a smile share, and what each option takes."""
    extrapolants, paired, common, black, grids = _parsed(kernels[2])[1]
    points = BLOCK_PATHS // 2 // SCRAMBLES
    runs = -(-points // RUN)
    trips = (2, grids), (points,), (RUN, 2), (runs,)
    entries = SumLayout(black, common, paired, extrapolants - paired).entries
    threads = points, entries[1] - paired * common * (common - 1) / 2, runs, entries[0]
    costs = [
        np.array(thread_cost(kernel, architecture, *own)[0]) * count / points
        for kernel, own, count in zip(kernels, trips, threads, strict=True)
    ]
    return sass.Counts(*(costs[0] + costs[1])), sass.Counts(*(costs[2] + costs[3]))


@cache
def machine_code(name: str, architecture: int) -> tuple[tuple[int, int], sass.Listing]:
    """The registers and spills, and the instructions."""
    file = _FILES.get(_parsed(name)[0], "sums.cu")
    compiled = sass.compile_kernels(file, [name], architecture)
    return compiled.resources(name), sass.disassemble(compiled)[name]


def _traffic(kernel: str, numbers: list[int], trips: tuple[int, ...]) -> float:
    """In float32. The table of terms.cu is charged to `tabulate`, once written and once read."""
    match kernel, numbers:
        case "paths", [kind, _, team, *_]:
            return 16 * kind * team
        case "tabulate", [extrapolants, common, black]:
            legs, grids = trips
            return 40 * legs * grids + 2 * (
                legs * (8 + 32 * grids * black) + 12 * extrapolants * common
            )
        case "black_products", [extrapolants, paired, common, black, _]:
            return 4 * black * (paired * (common + 2 * black + 1) + 2 * (extrapolants - paired))
        case "dated_paths", _:
            return 8 * (trips[0] + 3)
        case "payoff_controls", _:
            return 4 * trips[0] * (4 * trips[1] + 3) + 120
        case "payoff_products", _:
            return 24 * trips[0]
        case "add_runs", _:
            return 5 * trips[0] + 8
        case "add_blocks", _:
            return 8 * trips[0] + 16
        case "add_scrambles", _:
            return 8 * SCRAMBLES
        case "solve_scenarios", [common]:
            return 8 * common * (common + 9) / 2
        case "fit_options", [common]:
            return 8 * SCRAMBLES * (common + 2)
    return 16


def _parsed(name: str) -> tuple[str, list[int]]:
    """The kernel, and the numbers among its parameters."""
    return name[4:].partition("<")[0], [int(each) for each in re.findall(r"\b\d+\b", name)]
