"""A sweep of many models: how much of its time is compiled code, and how much memory it takes."""

import argparse
import time
from collections.abc import Callable
from contextlib import ExitStack
from unittest import mock

import numpy as np

from benchmarks import calls, timing
from cpu_fallback.native_backend import NativeBackend

_COMPILED = "rb_path_functionals", "rb_sums", "rb_add_blocks", "rb_summarise"


def compiled_share(models: int) -> float:
    """On one thread: the time inside the library, which has let go of the interpreter's lock.
    NumPy's own loops count as Python."""
    backend, sweep, inside = NativeBackend(), calls.sweep(models), []

    def timed(function: Callable[..., int]) -> Callable[..., int]:
        def call(*arguments: object) -> int:
            start, outcome = time.perf_counter(), function(*arguments)
            inside.append(time.perf_counter() - start)
            return outcome

        return call

    shares = []
    with ExitStack() as patches:
        for name in _COMPILED:
            function = timed(getattr(backend.library, name))
            patches.enter_context(mock.patch.object(backend.library, name, function))
        for _ in range(6):
            inside.clear()
            start = time.perf_counter()
            sweep(backend=backend, threads=1)
            shares.append(sum(inside) / (time.perf_counter() - start))
    return float(np.median(shares[1:]))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweeps", description=__doc__)
    parser.add_argument("--models", type=int, default=100_000)
    models = parser.parse_args().models
    print(f"On one thread, {compiled_share(min(models, 2000)):.1%} of the time is compiled code.")
    found = calls.sweep(models)(backend="native")
    peak = timing.peak_megabytes()
    print(f"{models:,} models by 11 strikes take {found.seconds:.1f} s and {peak:,.0f} MB.")


if __name__ == "__main__":
    main()
