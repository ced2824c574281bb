"""The processor's cores, and threads that give their results in order and stop when told to."""

import math
import os
import platform
import re
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import TypeVar

from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.backends.cgroups import cpu_quota
from gpu_rbergomi.backends.workload import Poll

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_OUTCOMES_A_WAKING = 8
_share = ContextVar("share", default=1)
_quota = cache(cpu_quota)


def own_threads() -> int:
    """How many threads the work in hand may use: more than 1 if there were too few items."""
    return _share.get()


def in_order(
    work: Callable[[Item, Poll], Answer], items: Iterable[Item], threads: int
) -> Generator[tuple[Item, Answer], None, None]:
    """Each item with its outcome. Only a few are in hand at once, so memory stays flat.

    When the generator ends early, as on Ctrl-C, running work stops at its next poll.
    """
    rest = iter(items)
    first = list(islice(rest, threads))
    share = threads // max(len(first), 1)

    @one_blas_thread
    def with_share(item: Item, poll: Poll) -> Answer:
        before = _share.set(share)
        try:
            return work(item, poll)
        finally:
            _share.reset(before)

    if len(first) < 2:
        for item in chain(first, rest):
            yield item, with_share(item, lambda: None)
        return

    stopping = threading.Event()

    def poll() -> None:
        if stopping.is_set():
            raise CancelledError

    running: deque[tuple[Item, Future[Answer]]] = deque()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="rbergomi")
    try:
        for item in chain(first, rest):
            running.append((item, pool.submit(with_share, item, poll)))
            if len(running) == 2 * threads + _OUTCOMES_A_WAKING:
                # Each waking of this thread interrupts a working one, so short items may gather.
                wait([running[_OUTCOMES_A_WAKING - 1][1]], timeout=0.05)
                for _ in range(_OUTCOMES_A_WAKING):
                    yield _finished(*running.popleft())
        while running:
            yield _finished(*running.popleft())
    finally:
        stopping.set()
        pool.shutdown(cancel_futures=True)


def _finished(item: Item, future: Future[Answer]) -> tuple[Item, Answer]:
    # A wait with no timeout does not notice Ctrl-C on every platform.
    while not future.done():
        wait([future], timeout=0.2)
    return item, future.result()


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return math.ceil(min(len(os.sched_getaffinity(0)), _quota()))
    return os.cpu_count() or 1


def processor_name() -> str:
    with suppress(OSError):
        if match := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return match[1]
    return platform.processor() or platform.machine()
