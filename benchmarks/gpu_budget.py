"""What the float32 kernels cost in machine code, and projections of whole calls on real cards.

It needs no GPU, and times none. It runs from a checkout, with the extras `dev` and `emulator`.
"""

import argparse
import statistics
import sys
from functools import partial

import numpy as np

import gpu_rbergomi as rb
from benchmarks import calls, gpu_model, gpu_trace, markdown, paper, sass, timing
from benchmarks.gpu_model import CARDS
from gpu_rbergomi.backends import select_backend
from gpu_rbergomi.backends.cuda.source import ONE_PROCESS, SAME_DECAYS, TEAMS, instance, sum_kernels
from gpu_rbergomi.backends.types import SumLayout
from gpu_rbergomi.schemes.weights import fit_exponentials

HYBRID, CELLS, AIMED = TEAMS  # how many integrals each keeps
PHILOX, SOBOL = "PhiloxSource<float>", "SobolSource<float, false>"


def path_kernel(source: str, kind: int, steps: int, sharing: int | None = None) -> str:
    factors = len(fit_exponentials(steps, kind != HYBRID, "float32")[0])
    team = TEAMS[kind] if sharing is not None else 1
    return instance(
        "paths", "float", f"rb::{source}", kind, factors + factors % 2, team, sharing or 0
    )


KERNELS = {
    "the paper's five, 312 steps": path_kernel(PHILOX, HYBRID, 312),
    "auto, 312 steps": path_kernel("SobolSource<float, true>", HYBRID, 312),
    "auto, 64 cells": path_kernel(SOBOL, CELLS, 64),
    "auto, 4,096 cells": path_kernel(SOBOL, CELLS, 4096),
    "auto, 65,536 cells": path_kernel(SOBOL, CELLS, 65536),
    "auto, 4,096 cells, aimed at a wing": path_kernel(SOBOL, AIMED, 4096),
    f"the paper's five, {TEAMS[HYBRID]} maturities": path_kernel(PHILOX, HYBRID, 312, ONE_PROCESS),
    f"auto, 4,096 cells, {TEAMS[CELLS]} maturities": path_kernel(SOBOL, CELLS, 4096, ONE_PROCESS),
    f"auto, 64 cells, {TEAMS[CELLS]} models": path_kernel(SOBOL, CELLS, 64, SAME_DECAYS),
}


SUMS = {
    "auto": sum_kernels("float", SumLayout(1, 9, 1, 1), 3, False),
    "auto, with steps": sum_kernels("float", SumLayout(1, 9, 1, 0), 1, False),
    "mixed": sum_kernels("float", SumLayout(2, 3, 4, 0), 3, True),
    "mixed, with steps": sum_kernels("float", SumLayout(2, 3, 2, 0), 1, True),
}


def whole_calls() -> dict[str, gpu_trace.Call]:
    """Each takes a back end."""
    model, maturity = paper.model(-0.9), np.linspace(0.05, 2, 40)[:, None]
    smile = partial(rb.price, model, paper.MATURITY, log_strike=paper.LOG_STRIKES[-0.9])
    k = np.sqrt(maturity) * np.linspace(-0.5, 0.25, 100)
    sweep = calls.sweep(2000)
    found = {
        "A smile to the default tolerance": smile,
        "A smile on 16,384 paths": partial(smile, paths=2**14),
        "A smile on 65,536 paths": partial(smile, paths=2**16),
        "A smile on 1,048,576 paths": partial(smile, paths=2**20),
        "40 maturities by 100 strikes, 65,536 paths": partial(
            rb.price, model, maturity, log_strike=k, paths=2**16
        ),
        "Calibrating `examples/chain.csv`": partial(rb.calibrate, calls.EXAMPLES / "chain.csv"),
        "2,000 models by 11 strikes, default tolerance": sweep,
        "200 models by 11 strikes, 65,536 paths": partial(calls.sweep(200), paths=2**16),
        "A training set of 100 models by 88 options": partial(
            rb.price_book, calls.training_set(100)
        ),
        **calls.products(),
    }
    return {title: lambda on, call=call: call(backend=on) for title, call in found.items()}


def _spans(rows: list[tuple[float, ...]]) -> list[str]:
    columns = zip(*rows, strict=True)
    return [" to ".join(f"{round(x, 1):g}" for x in sorted({min(c), max(c)})) for c in columns]


def show_paths() -> None:
    titles = ["registers", "bytes spilled", "instructions a step of a pair", "of them FP64"]
    print(markdown.head(["path kernel", *titles]))
    for title, kernel in KERNELS.items():
        codes = (gpu_model.machine_code(kernel, each) for each in sass.ARCHITECTURES)
        rows = [(*resources, *sass.step_loop(listing)[:2]) for resources, listing in codes]
        print(markdown.row([title, *_spans(rows)]), flush=True)


def show_sums() -> None:
    """What a scenario's strikes share, and what each of them takes."""
    titles = [f"{whose}, {what}" for whose in ("smile", "option") for what in ("all", "FP64")]
    titles = ["sums, instructions a sample", "registers", "bytes spilled", *titles]
    print("\n" + markdown.head(titles))
    for title, kernels in SUMS.items():
        rows = []
        for architecture in sass.ARCHITECTURES:
            resources = [gpu_model.machine_code(each, architecture)[0] for each in kernels]
            shared, own = gpu_model.sample_cost(kernels, architecture)
            counts = *map(round, (shared.instructions, shared.fp64, own.instructions)), own.fp64
            rows.append((*np.max(resources, axis=0), *counts))
        print(markdown.row([title, *_spans(rows)]), flush=True)


def show_calls(only: str, budget: float) -> None:
    print("\nProjection, not a measurement, but for the host's time.\n")
    print(markdown.head(["call", "launches", "uploads", "host, ms", *CARDS]))
    native = select_backend("native")
    for title, call in whole_calls().items():
        if only in title:
            (on_cpu,) = timing.seconds(budget, partial(call, native))
            repeats = int(np.clip(budget / on_cpu, 3, 200))
            found = list(gpu_trace.traces(call, repeats, lambda: None))
            host = statistics.median_low(each.host for each in found)
            trace = next(each for each in found if each.host == host)
            cards = (trace.on(card) for card in CARDS.values())
            cells = [f"{_rough(on_cpu / whole)}× ({busy / whole:.0%})" for whole, busy in cards]
            counts = trace.count("launch"), trace.count("upload")
            print(markdown.row([title, *counts, _rough(1e3 * host), *cells]), flush=True)


def _rough(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_budget", description=__doc__)
    parser.add_argument("--only", metavar="TEXT", help="only the calls with this in their titles")
    parser.add_argument("--calls", action="store_true", help="leave out the machine code")
    parser.add_argument("--seconds", type=float, default=1, help="to time each call for")
    arguments = parser.parse_args()
    from tests import emulator

    if why := emulator.why_unavailable():
        sys.exit(f"This needs the emulator, but {why}.")
    emulator.install()
    emulator.machine.memory = 16 << 30  # that of the smallest card
    if arguments.only is None and not arguments.calls:
        show_paths()
        show_sums()
    show_calls(arguments.only or "", arguments.seconds)


if __name__ == "__main__":
    main()
