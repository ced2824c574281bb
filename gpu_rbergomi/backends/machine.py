"""What the processor is, and how much of it this process may use."""

import math
import os
import platform
import re
from contextlib import suppress
from functools import cache
from pathlib import Path


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return min(len(os.sched_getaffinity(0)), _container_quota())
    return os.cpu_count() or 1


def processor_name() -> str:
    with suppress(OSError):
        if match := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return match[1]
    return platform.processor() or platform.machine()


@cache
def _container_quota() -> int:
    """`docker run --cpus` limits time, and leaves every core on view."""
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return math.ceil(quota / period)
    return 1 << 20
