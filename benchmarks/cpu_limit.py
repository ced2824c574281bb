"""How near the native path loop comes to what its own instructions allow.

The installed library is run one instruction at a time, so the count is of what it executes. The
limit is that count of vector arithmetic at the rate at which this core does fused multiply-adds.
It needs Linux on x86-64 with AVX2 or AVX-512, g++ and objdump.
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
from unittest import mock

import numpy as np

from benchmarks import markdown, paper
from benchmarks.timing import seconds
from cpu_fallback.native_backend import NativeBackend
from gpu_rbergomi.backends.types import BLOCK_PATHS

VECTORS = {"avx512": ("zmm", 16), "avx2": ("ymm", 8)}  # the registers, and the floats in one
_TILE_PAIRS, _ROOM, _ROUNDS = 64, 2**23, 10**7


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


def run(backend: NativeBackend, estimator: str, pairs: int, call: Callable[..., int]) -> None:
    """The paper's smile on one thread, with `call` in the place of the path kernel."""
    options = {"estimator": estimator, "paths": 2 * pairs, "steps": paper.STEPS, "threads": 1}
    with mock.patch.object(backend.library, "rb_path_functionals", call):
        paper.smile(-0.9, backend=backend, **options)


def count(backend: NativeBackend, estimator: str, tools: ctypes.CDLL) -> tuple[float, float]:
    """All instructions, and vector arithmetic, for one step of one pair. The difference between
    two tiles and one leaves out what a call spends on setting up."""
    kernel, traces = backend.library.rb_path_functionals, []

    def traced(size: int, task: ctypes.Structure) -> int:
        addresses = (ctypes.c_int64 * _ROOM)()
        length = tools.trace(kernel, size, ctypes.byref(task), addresses, ctypes.c_int64(_ROOM))
        assert length < _ROOM
        traces.append(np.asarray(addresses)[:length])
        return 0

    for tiles in 1, 2:
        run(backend, estimator, tiles * _TILE_PAIRS, traced)
    arithmetic = arithmetic_addresses(backend.library)
    one, two = (np.array([len(each), np.isin(each, arithmetic).sum()]) for each in traces)
    return tuple((two - one) / (_TILE_PAIRS * paper.STEPS))


def timings(backend: NativeBackend, estimator: str, tools: ctypes.CDLL) -> dict[str, float]:
    """The seconds of a multiply-add, and of one step of one pair in the kernel and in the whole
    call. They are timed in turn, as a core's speed drifts."""
    kernel, pairs, in_kernel = backend.library.rb_path_functionals, 16 * BLOCK_PATHS, []

    def timed(size: int, task: ctypes.Structure) -> int:
        start, outcome = time.perf_counter(), kernel(size, task)
        in_kernel.append((time.perf_counter() - start) / task.samples)
        return outcome

    peak = partial(tools.multiply_adds, ctypes.c_int64(_ROUNDS))
    rounds, call = seconds(5, peak, partial(run, backend, estimator, pairs, timed))
    return {
        "multiply-add": rounds / (12 * _ROUNDS),
        "loop": np.median(in_kernel) / paper.STEPS,
        "call": call / (pairs * paper.STEPS),
    }


def main() -> None:
    backend = NativeBackend()
    if sys.platform != "linux" or backend.instruction_set not in VECTORS:
        sys.exit("This needs Linux on x86-64, with AVX2 or AVX-512.")
    registers, lanes = VECTORS[backend.instruction_set]
    tools = instruments(registers)
    print(f"{backend.describe()}. Counts are for one step of {lanes} pairs, in float32.\n")
    titles = "instructions", "vector arithmetic", "multiply-adds a second"
    print(markdown.head(["estimator", *titles, "the loop, share of the limit", "the whole call"]))
    for estimator in "mixed", "auto":
        counts, spent = count(backend, estimator, tools), timings(backend, estimator, tools)
        limit, rate = counts[1] * spent["multiply-add"], f"{1 / spent['multiply-add']:.2g}"
        shares = (f"{limit / spent[name]:.0%}" for name in ("loop", "call"))
        cells = estimator, *(round(lanes * each) for each in counts), rate, *shares
        print(markdown.row(cells), flush=True)


if __name__ == "__main__":
    main()
