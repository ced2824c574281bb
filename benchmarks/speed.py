"""The measures of speed. Each is a ratio to baseline.py, timed in the same run."""

import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np

import gpu_rbergomi as rb
from benchmarks import baseline, paper
from benchmarks.coverage import baseline_vols, squared_error

MIXED = {"estimator": "mixed", "steps": paper.STEPS}


def seconds(work: Callable[[], object], budget: float) -> float:
    """The median over `budget` seconds, after a first call that compiles and warms up.

    Results come back to the host, so a GPU has finished by the time that the call returns.
    """
    work()
    times, end = [], time.perf_counter() + budget
    while not times or time.perf_counter() < end:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


class Bench:
    """`budget` is roughly the seconds that one measure may take."""

    def __init__(self, budget: float) -> None:
        self.budget = budget
        self.baseline_seconds_per_path = baseline.seconds_per_path(max(int(100 * budget), 5))
        self.yardstick = 1e6 * self.baseline_seconds_per_path
        self._baseline_psi = {
            rho: self.baseline_seconds_per_path
            * squared_error(baseline_vols(rho, 1000, max(int(300 * budget), 5)), rho, 1000)
            for rho in paper.LOG_STRIKES
        }

    def paths_per_second(self, log_strike=paper.LOG_STRIKES[-0.9], **options) -> float:
        """On enough paths that the cost of a call does not count."""
        paths, model = 2**15, paper.model(-0.9)

        def work():
            return rb.price(model, paper.MATURITY, log_strike=log_strike, paths=paths, **options)

        while seconds(work, 0) < self.budget / 8:
            paths *= 2
        return paths / seconds(work, self.budget)

    def psi_squared_gain(self, backend: str, rho: float) -> float:
        """The paper's ψ², time by squared error: the baseline's Mixed over auto's."""
        runs, options = [], {"backend": backend, "steps": paper.STEPS, "paths": 2**16}
        taken = seconds(
            lambda: runs.append(paper.smile(rho, seed=len(runs), **options)), 3 * self.budget
        )
        error = squared_error(np.array([run.implied_vol for run in runs]), rho, 2**16)
        return self._baseline_psi[rho] / (taken / 2**16 * error)

    def yardsticks(self, work: Callable[[], object]) -> float:
        return seconds(work, self.budget) / self.yardstick


def smile(backend: str, greeks: bool) -> rb.PriceResult:
    return paper.smile(-0.9, backend=backend, greeks=greeks)


def surface(backend: str, greeks: bool = False) -> rb.PriceResult:
    maturity = np.linspace(0.05, 2, 40)[:, None]
    k = np.sqrt(maturity) * np.linspace(-0.5, 0.25, 100)
    options = {"paths": 2**16, "steps": paper.STEPS, "backend": backend, "greeks": greeks}
    return rb.price(paper.model(-0.9), maturity, log_strike=k, **options)


def in_new_process(code: str) -> float:
    """What `code` prints."""
    return float(subprocess.check_output([sys.executable, "-c", code], text=True))


def peak_megabytes(backend: str, paths: float) -> float:
    """Of the host's memory, for a whole process that prices the paper's smile. Linux only."""
    return in_new_process(
        "from benchmarks import paper\n"
        f"paper.smile(-0.9, backend={backend!r}, paths={paths}, **{MIXED})\n"
        "print(int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1024)"
    )


def import_seconds() -> float:
    code = (
        "import time; t = time.perf_counter(); import gpu_rbergomi; print(time.perf_counter() - t)"
    )
    return float(np.median([in_new_process(code) for _ in range(5)]))
