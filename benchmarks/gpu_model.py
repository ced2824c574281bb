"""A model of a card's time for a launch, from the kernel's machine code. It times nothing."""

import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks import sass
from gpu_rbergomi.backends.cuda import card as launch_sizes
from gpu_rbergomi.backends.cuda.source import RUN
from gpu_rbergomi.backends.programs import PAYOFF_ENTRIES, Op
from gpu_rbergomi.backends.sums import SCRAMBLES, SumLayout
from gpu_rbergomi.backends.workload import BLOCK_PATHS


class Card(NamedTuple):
    """As NVIDIA publishes them. A multiprocessor issues at most 128 instructions a clock, counted
    by thread, and 16 special functions."""

    architecture: int
    processors: int
    clock: float
    fp32_a_clock: int
    fp64_a_clock: int
    memory_rate: float
    bus_rate: float
    """Both in bytes a second."""
    drives_a_display: bool = False

    def as_the_back_end_sees_it(self) -> launch_sizes.Card:
        ratio = self.fp32_a_clock // self.fp64_a_clock
        return launch_sizes.Card(self.processors, ratio, self.drives_a_display)


CARDS = {
    "T4": Card(75, 40, 1.59e9, 64, 2, 320e9, 16e9),
    "RTX 4090": Card(89, 128, 2.52e9, 128, 2, 1008e9, 32e9, drives_a_display=True),
    "A100": Card(80, 108, 1.41e9, 64, 32, 1555e9, 32e9),
    "H100": Card(90, 132, 1.98e9, 128, 64, 3350e9, 64e9),
}

# These three are assumptions: the share of a published rate that is reached, the clocks between the
# instructions of a thread that has a multiprocessor to itself, and the least time that a launch,
# a copy or a wait takes of the card and of the host.
EFFICIENCY, CLOCKS_ALONE, LEAST_SECONDS = 0.6, 8, 5e-6

_FILES = {
    kernel: f"{file}.cu"
    for file, kernels in {
        "tables": "discretise pack_teams",
        "paths": "paths",
        "dates": "dated_paths",
        "draws": "point_visits scramble_visits normals increments stored_normals",
        "payoffs": "payoff_controls payoff_programs payoff_products evaluate_program "
        "multiply_matrices",
        "totals": "add_blocks add_scrambles solve_scenarios fit_options",
    }.items()
    for kernel in kernels.split()
}
_UNROLLED = {"common_products": 8, "add_runs": 4, "multiply_matrices": 4, "payoff_products": 16}


class Launch(NamedTuple):
    name: str
    """In C++, or empty for a kernel of CuPy's own."""
    threads: int
    """On each grid."""
    sizes: tuple[tuple[int, ...], ...] = ((),)
    """For each grid: the words of its first argument, or its first two if they are numbers."""

    @property
    def kernel(self) -> str:
        return _parsed(self.name)[0]


def seconds(launch: Launch, card: Card) -> float:
    """That of a full card, or of the longest thread if that is more. A full card is held up by one
    of issue, FP32, FP64, special functions and memory."""
    full = longest = 0.0
    for sizes in launch.sizes:
        counts, traffic = thread_cost(launch.name, card.architecture, *_trips(launch.kernel, sizes))
        clocks = max(
            counts.instructions / 128,
            counts.fp32 / card.fp32_a_clock,
            counts.fp64 / card.fp64_a_clock,
            counts.special / 16,
        )
        thread = max(clocks / (card.processors * card.clock), traffic / card.memory_rate)
        full += launch.threads * thread / EFFICIENCY
        longest = max(longest, counts.instructions * CLOCKS_ALONE / card.clock)
    return LEAST_SECONDS + max(full, longest)


def copy_seconds(size: int, card: Card) -> float:
    return LEAST_SECONDS + size / (card.bus_rate * EFFICIENCY)


def _trips(kernel: str, sizes: tuple[int, ...]) -> tuple[int, ...]:
    """Of the kernel's loops."""
    match kernel, sizes:
        case "paths", (_, _, _, steps, *_):
            return (steps,)
        case (("normals" | "increments" | "stored_normals"), (_, _, _, steps, *_)):
            return -(-steps // 2), 1
        case "discretise", (_, grids, all_steps, *_):
            return grids, 5 * -(-all_steps // (32 * grids))  # a series, at each of a thread's steps
        case "pack_teams", _:
            return 1, 1
        case "dated_paths", (dates, steps, streams, arrays):
            return dates, -(-steps // dates), max(streams // 2, 1), arrays
        case "payoff_controls", (_, grids, dates, _, _, _, _, assets):
            return 2 * grids * assets, -(-dates // 4)  # which the compiler unrolls
        case (("payoff_programs" | "evaluate_program"), (instructions, *_)):
            return (instructions,)
        case "payoff_products", (_, _, _, blocks, samples, *_):
            return (samples // blocks // SCRAMBLES,)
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
            return 9, 9  # the common summands, for whatever the compiler has left as loops
    return ()


@cache
def thread_cost(name: str, architecture: int, *trips: int) -> tuple[sass.Counts, float]:
    """The instructions of a thread, and the bytes that it moves past the caches."""
    kernel, numbers = _parsed(name)
    if not kernel:  # a gather or an elementwise operation on doubles
        return sass.Counts(50, 1, 0, 10), 16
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
    elif kernel in ("payoff_programs", "evaluate_program"):
        # Each turn decodes an instruction, up to the loop's first branch, and takes one case.
        loop = max(loops, key=len)
        decoded = next(at for at, line in listing if at in loop and line.startswith("BRA"))
        counts = sass.count(
            listing, lambda at: trips[0] / (len(Op) if at > decoded else 1) if at in loop else 1
        )
    else:
        by_depth = np.cumprod([1, *trips[:3]] if trips else [1, 32])
        counts = sass.count(listing, lambda at: by_depth[min(depth(at), len(by_depth) - 1)])
    return counts, _traffic(kernel, numbers, trips)


def sample_cost(kernels: Sequence[str], architecture: int) -> tuple[sass.Counts, sass.Counts]:
    """Of the four kernels of the sums, for each sample in a whole block of pairs: what the strikes
    of a smile share, and what each option takes."""
    richardson_weights, paired, common, black, grids = _parsed(kernels[2])[1]
    points = BLOCK_PATHS // 2 // SCRAMBLES
    runs = -(-points // RUN)
    trips = (2, grids), (points,), (RUN, 2), (runs,)
    entries = SumLayout(black, common, paired, richardson_weights - paired).entries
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
    """In float32. The table of summands.cu is charged to `tabulate`, once written and once read."""
    match kernel, numbers:
        case "paths", [kind, _, team, *_]:
            return 16 * kind * team
        case "tabulate", [richardson_weights, common, black]:
            legs, grids = trips
            return 40 * legs * grids + 2 * (
                legs * (8 + 32 * grids * black) + 12 * richardson_weights * common
            )
        case "black_products", [richardson_weights, paired, common, black, _]:
            return (
                4 * black * (paired * (common + 2 * black + 1) + 2 * (richardson_weights - paired))
            )
        case "dated_paths", _:
            dates, *_, arrays = trips
            return 4 * arrays * dates + 24
        case "payoff_controls", _:
            return 4 * trips[0] * (4 * trips[1] + 3) + 120
        case "stored_normals", _:
            return 2 * 8 * trips[0]  # once written, and once read past the caches
        case "payoff_products", _:
            return 16 * trips[0] / PAYOFF_ENTRIES  # a row's entries read the same combinations
        case "add_runs", _:
            return 5 * trips[0] + 8
        case "add_blocks", _:
            return 8 * trips[0] + 16
        case "add_scrambles", _:
            return 8 * SCRAMBLES
        case "solve_scenarios", [common]:
            return 8 * common * (common + 9) / 2
        case "fit_options", [common]:
            return 8 * (common + 2)
    return 16


def _parsed(name: str) -> tuple[str, list[int]]:
    """The kernel, and the numbers among its parameters."""
    return name[4:].partition("<")[0], [int(each) for each in re.findall(r"\b\d+\b", name)]
