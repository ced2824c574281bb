"""The rows of the benchmark's table, for one back end."""

import itertools
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpu_rbergomi as rb
from benchmarks import paper
from benchmarks.coverage import baseline_vols, squared_error
from benchmarks.timing import Bench, Work, in_new_process, seconds

Rows = Iterator[tuple[str, float]]

CHAIN = Path(__file__).parents[1] / "examples" / "chain.csv"
MIXED = {"estimator": "mixed", "steps": paper.STEPS}
WHOLE_PATHS = "Whole paths to one year, times the baseline"


def throughput(bench: Bench, backend: str) -> Rows:
    paths = _enough_paths(bench, backend)
    mixed, auto = bench.yardsticks(*(_run(backend, paths, estimator=e) for e in ("mixed", "auto")))
    yield "`mixed`: paths a second", paths / (mixed * np.mean(bench.baseline_times[-2:]))
    yield "`mixed`: times the baseline", paths / 1e6 / mixed
    yield "`auto`: times the baseline", paths / 1e6 / auto


def growth(bench: Bench, backend: str) -> Rows:
    paths = _enough_paths(bench, backend)

    def against(count: int = paths, **change: Any) -> float:
        """The time a path with this change, over that without."""
        changed, plain = seconds(bench.budget, _run(backend, count, **change), _run(backend, paths))
        return changed / count / (plain / paths)

    if backend != "cupy":
        yield "`mixed`: all threads, times one", against(threads=1)
    yield "Time in float64, against float32", against(dtype="float64")
    for steps in 1024, 8192:
        fewer = max(paths * 256 // steps, 2**15)
        yield f"Time on {steps:,} steps, against 312", against(fewer, steps=steps)
    for strikes in 100, 1000:
        k, fewer = np.linspace(-0.2, 0.1, strikes), max(paths * 64 // strikes, 2**15)
        yield f"Time for {strikes:,} strikes, against 3", against(fewer, log_strike=k)
    counts = [10**power for power in range(4, 7 if backend == "numpy" else 8)]
    for count, share in zip(
        counts, bench.yardsticks(*(_run(backend, n) for n in counts)), strict=True
    ):
        yield f"`mixed` on {count:,} paths, times the baseline", count / 1e6 / share


def psi_squared(bench: Bench, backend: str) -> Rows:
    """The paper's measure, time by squared error: the baseline's Mixed over auto's."""
    for rho in paper.LOG_STRIKES:
        vols: list[np.ndarray] = []

        def work(rho: float = rho, vols: list[np.ndarray] = vols) -> None:
            options = {"backend": backend, "steps": paper.STEPS, "paths": 2**16}
            vols.append(paper.smile(rho, seed=len(vols), **options).implied_vol)

        (share,) = bench.yardsticks(work, longer=5)
        ours = share * 1e6 / 2**16 * squared_error(np.array(vols), rho, 2**16)
        theirs = squared_error(baseline_vols(rho, 1000, 1000), rho, 1000)
        yield f"ψ² of `auto` at ρ = {rho:g}, times below the baseline's", theirs / ours


def tasks(bench: Bench, backend: str) -> Rows:
    smile, surface = partial(paper.smile, -0.9, backend=backend), partial(_surface, backend)
    for tol in 1e-3, 2e-4:
        yield f"The smile to `tol={tol:g}`, yardsticks", *bench.yardsticks(partial(smile, tol=tol))
    yield "40 maturities by 100 strikes, yardsticks", *bench.yardsticks(surface)
    for title, work in ("the smile", smile), ("the surface", surface):
        with_greeks, plain = seconds(bench.budget, partial(work, greeks=True), work)
        yield f"Time with Greeks, against without: {title}", with_greeks / plain
    calibrate = partial(rb.calibrate, CHAIN, backend=backend)
    yield "Calibrating `examples/chain.csv`, yardsticks", *bench.yardsticks(calibrate)
    batches = 2**10, 2**12, 2**14  # as the peer has
    simulate = partial(rb.simulate, paper.model(-0.9), 1, backend=backend)
    shares = bench.yardsticks(*(partial(_last_price, simulate, batch) for batch in batches))
    yield WHOLE_PATHS, max(np.divide(batches, shares)) / 1e6


def latency(bench: Bench, backend: str) -> Rows:
    """As in a sweep, every call has a model and a seed of its own."""
    model, calls = paper.model(-0.9), itertools.count()
    models = [replace(model, eta=1.8 + place / 1e4) for place in range(2000)]

    def call(**options: Any) -> None:
        place, k = next(calls), paper.LOG_STRIKES[-0.9]
        options |= {"paths": 1000, "seed": place, "backend": backend}
        rb.price(models[place % len(models)], paper.MATURITY, log_strike=k, **options)

    cases = {"": {}, ", `mixed` on 312 steps": MIXED, ", `auto` on 312 steps": {"steps": 312}}
    for name, options in cases.items():
        (taken,) = seconds(bench.budget, partial(call, **options))
        yield f"A call on 1,000 paths{name}, ms", 1e3 * taken

    def with_new_hurst() -> None:
        hurst = 0.02 + 0.48 * (next(calls) * 0.618034 % 1)
        rb.price(replace(model, hurst=hurst), 1, log_strike=0, **tiny)

    tiny = {"paths": 2, "backend": backend, **MIXED}
    new, known = seconds(
        bench.budget, with_new_hurst, partial(rb.price, model, 1, log_strike=0, **tiny)
    )
    yield "Planning a new H, ms", 1e3 * (new - known)


def memory(bench: Bench, backend: str) -> Rows:
    """Of the host, for a whole process that prices the paper's smile."""
    if sys.platform != "linux":
        return
    for paths in ("1e5", "1e6") if backend == "numpy" else ("1e5", "1e6", "1e7", "1e8"):
        code = (
            "from benchmarks import paper, timing\n"
            f"paper.smile(-0.9, backend={backend!r}, paths={paths}, **{MIXED})\n"
            "print(timing.peak_megabytes())"
        )
        yield f"Peak memory at {paths} paths, MB", in_new_process(code)


QUICK, ALL = [throughput], [throughput, psi_squared, tasks, latency, growth, memory]


def _run(backend: str, paths: int, **options: Any) -> Work:
    options = {"log_strike": paper.LOG_STRIKES[-0.9], **MIXED, **options}
    return partial(
        rb.price, paper.model(-0.9), paper.MATURITY, paths=paths, backend=backend, **options
    )


def _enough_paths(bench: Bench, backend: str) -> int:
    """So many that the cost of a call does not count."""
    paths = 2**15
    while seconds(0, _run(backend, paths))[0] < bench.budget / 8:
        paths *= 2
    return paths


def _surface(backend: str, greeks: bool = False) -> rb.PriceResult:
    maturity = np.linspace(0.05, 2, 40)[:, None]
    k = np.sqrt(maturity) * np.linspace(-0.5, 0.25, 100)
    options = {"paths": 2**16, "steps": paper.STEPS, "backend": backend, "greeks": greeks}
    return rb.price(paper.model(-0.9), maturity, log_strike=k, **options)


def _last_price(simulate: partial[rb.Paths], paths: int) -> float:
    """Which waits for a GPU to finish."""
    return float(simulate(paths=paths).price[-1, -1])
