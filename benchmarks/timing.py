"""Timing. A machine's speed drifts, so things that are to be compared are timed in turn."""

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks import baseline

Work = Callable[[], object]

IMPORT_SECONDS = (
    "import time; t = time.perf_counter(); import gpu_rbergomi; print(time.perf_counter() - t)"
)


def seconds(budget: float, *works: Work) -> list[float]:
    """The median of each over `budget` seconds, after a first call that compiles and warms up.

    Results come back to the host, so a GPU has finished by the time that a call returns.
    """
    for work in works:
        work()
    rounds, end = [], time.perf_counter() + budget
    while not rounds or time.perf_counter() < end:
        rounds.append([_once(work) for work in works])
    return np.median(rounds, axis=0).tolist()


def _once(work: Work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


class Bench:
    """`budget` is roughly the seconds that one measure may take."""

    def __init__(self, budget: float) -> None:
        self.budget = budget
        self.baseline_times: list[float] = []

    def yardsticks(self, *works: Work, longer: float = 1) -> list[float]:
        """The time of each over the baseline's, which is taken just before and just after."""
        before, taken = self.time_baseline(), seconds(longer * self.budget, *works)
        yardstick = (before + self.time_baseline()) / 2
        return [each / yardstick for each in taken]

    def time_baseline(self) -> float:
        """A yardstick: the baseline's seconds for a million paths."""
        self.baseline_times.append(1e6 * baseline.seconds_per_path(max(int(20 * self.budget), 5)))
        return self.baseline_times[-1]


def in_new_process(code: str) -> float:
    """What `code` prints."""
    return float(subprocess.check_output([sys.executable, "-c", code], text=True))


def peak_megabytes() -> float:
    """Of this process. Linux's own count of the peak is read, as `ru_maxrss` keeps a parent's."""
    if sys.platform == "linux":
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 2**10
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def import_seconds(repeats: int) -> float:
    return float(np.median([in_new_process(IMPORT_SECONDS) for _ in range(repeats)]))
