"""Runs work on threads and hands the results back in order, stopping promptly when told to."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from itertools import chain, islice
from typing import TypeVar

from gpu_rbergomi.backends.types import Poll

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_OUTCOMES_A_WAKING = 8
_share = ContextVar("share", default=1)


def own_threads() -> int:
    """How many threads the work in hand may use: more than 1 if there were too few items."""
    return _share.get()


def in_order(
    work: Callable[[Item, Poll], Outcome], items: Iterable[Item], threads: int
) -> Generator[tuple[Item, Outcome], None, None]:
    """Each item with its outcome. Only a few are in hand at once, so memory stays flat.

    When the generator ends early, as on Ctrl-C, running work stops at its next poll.
    """
    rest = iter(items)
    first = list(islice(rest, threads))
    share = threads // max(len(first), 1)

    def with_share(item: Item, poll: Poll) -> Outcome:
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

    running: deque[tuple[Item, Future[Outcome]]] = deque()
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


def _finished(item: Item, future: Future[Outcome]) -> tuple[Item, Outcome]:
    # A wait with no timeout does not notice Ctrl-C on every platform.
    while not future.done():
        wait([future], timeout=0.2)
    return item, future.result()
