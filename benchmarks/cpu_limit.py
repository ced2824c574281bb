"""How near the native loops come to what their own instructions allow.

The installed library is run one instruction at a time, so the count is of what it executes. The
limit is that count of vector arithmetic at the rate at which this core does fused multiply-adds.
It needs Linux on x86-64 with AVX2 or AVX-512, g++ and objdump.

    python -m benchmarks.cpu_limit [PART OF A LOOP'S NAME]
"""

import ctypes
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import gpu_rbergomi as rb
from benchmarks import markdown, paper
from benchmarks.timing import seconds
from cpu_fallback.native_backend import NativeBackend
from gpu_rbergomi.backends.workload import BLOCK_PATHS
from gpu_rbergomi.pricing import job as settings

VECTORS = {"avx512": ("zmm", 16), "avx2": ("ymm", 8)}  # the registers, and the floats in one
_TILE_PAIRS, _ROOM, _ROUNDS = 128, 2**23, 10**7


class Loop(NamedTuple):
    """A function of the library, and a call of `price` that spends most of its time there."""

    function: str
    steps: int
    options: dict[str, Any]

    @property
    def units(self) -> int:
        """The options, or the steps of the finest grid, that the function takes for a pair."""
        return len(self.options["log_strike"]) if self.function == "rb_sums" else self.steps


_SMILE = {"log_strike": paper.LOG_STRIKES[-0.9]}
_PAPERS, _PATHS = {**_SMILE, "steps": paper.STEPS}, "rb_path_functionals"
LOOPS = {
    "Paths, `mixed` on 312 steps": Loop(_PATHS, paper.STEPS, {**_PAPERS, "estimator": "mixed"}),
    "Paths, `auto` on 312 steps": Loop(_PATHS, paper.STEPS, _PAPERS),
    "Paths, `auto` on 256 cells": Loop(_PATHS, 256, _SMILE),
    "Black sums, `auto` on 64 cells, 50 strikes": Loop(
        "rb_sums", 64, {"log_strike": np.linspace(-0.15, 0.08, 50)}
    ),
}


def instruments(registers: str) -> ctypes.CDLL:
    source = Path(__file__).with_suffix(".cpp")
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "instruments.so")
        flags = "-O2", "-shared", "-fPIC", f'-DVECTOR="{registers}"'
        subprocess.run(["g++", *flags, source, "-o", built], check=True)
        return ctypes.CDLL(str(built))


def arithmetic_addresses(library: ctypes.CDLL) -> list[int]:
    """Of the vector instructions that are more than a move or a load."""
    listing = subprocess.check_output(["objdump", "-d", "--no-show-raw-insn", library._name])
    offset = re.search(rb"^(\w+) <rb_sums>:", listing, re.MULTILINE)[1]
    base = ctypes.cast(library.rb_sums, ctypes.c_void_p).value - int(offset, 16)
    found = re.findall(rb"^ *(\w+):\s+v(?!mov|zero|p?broadcast\w+ +[^%])", listing, re.MULTILINE)
    return [base + int(address, 16) for address in found]


def run(backend: NativeBackend, loop: Loop, pairs: int, call: Callable[..., int]) -> None:
    """On one thread and on the same grid for any paths, with `call` in the function's place."""
    with (
        mock.patch.object(backend.library, loop.function, call),
        mock.patch.object(
            settings, "_first_and_finest_steps", return_value=(loop.steps, loop.steps)
        ),
    ):
        options = {"paths": 2 * pairs, "threads": 1, "backend": backend, **loop.options}
        rb.price(paper.model(-0.9), paper.MATURITY, **options)


def count(backend: NativeBackend, loop: Loop, tools: ctypes.CDLL) -> tuple[float, float]:
    """All instructions, and vector arithmetic, for one unit of one pair. The difference between
    two tiles and one leaves out what a call spends on setting up."""
    kernel, traces = getattr(backend.library, loop.function), []

    def traced(size: int, task: ctypes.Structure) -> int:
        addresses = (ctypes.c_int64 * _ROOM)()
        length = tools.trace(kernel, size, ctypes.byref(task), addresses, ctypes.c_int64(_ROOM))
        assert length < _ROOM
        traces.append(np.asarray(addresses)[:length])
        return 0

    for tiles in 1, 2:
        run(backend, loop, tiles * _TILE_PAIRS, traced)
    arithmetic = arithmetic_addresses(backend.library)
    one, two = (np.array([len(each), np.isin(each, arithmetic).sum()]) for each in traces)
    return tuple((two - one) / (_TILE_PAIRS * loop.units))


def timings(backend: NativeBackend, loop: Loop, tools: ctypes.CDLL) -> dict[str, float]:
    """The seconds of a multiply-add, and of one unit of one pair in the function and in the whole
    call. They are timed in turn, as a core's speed drifts."""
    kernel, pairs, in_kernel = getattr(backend.library, loop.function), 16 * BLOCK_PATHS, []

    def timed(size: int, task: ctypes.Structure) -> int:
        start, outcome = time.perf_counter(), kernel(size, task)
        in_kernel.append((time.perf_counter() - start) / task.samples / getattr(task, "blocks", 1))
        return outcome

    peak = partial(tools.multiply_adds, ctypes.c_int64(_ROUNDS))
    rounds, call = seconds(4, peak, partial(run, backend, loop, pairs, timed))
    return {
        "multiply-add": rounds / (12 * _ROUNDS),
        "loop": np.median(in_kernel) / loop.units,
        "call": call / (pairs * loop.units),
    }


def main() -> None:
    backend = NativeBackend()
    if sys.platform != "linux" or backend.instruction_set not in VECTORS:
        sys.exit("This needs Linux on x86-64, with AVX2 or AVX-512.")
    registers, lanes = VECTORS[backend.instruction_set]
    tools = instruments(registers)
    print(f"Counts are for one step, or one option, of {lanes} pairs.\n")
    titles = "instructions", "vector arithmetic", "multiply-adds a second"
    print(markdown.head(["loop", *titles, "the loop, share of the limit", "the whole call"]))
    for name, loop in LOOPS.items():
        if sys.argv[1:] and sys.argv[1] not in name:
            continue
        counts, spent = count(backend, loop, tools), timings(backend, loop, tools)
        limit, rate = counts[1] * spent["multiply-add"], f"{1 / spent['multiply-add']:.2g}"
        shares = (f"{limit / spent[part]:.0%}" for part in ("loop", "call"))
        cells = name, *(round(lanes * each) for each in counts), rate, *shares
        print(markdown.row(cells), flush=True)


if __name__ == "__main__":
    main()
