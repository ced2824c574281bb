"""The one loop that runs parts: it asks each for its next batches, and hands it back their sums.

A thread or a cluster's worker that is dealt a whole part runs the same loop on that part alone.
"""

import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Protocol

from gpu_rbergomi.backends.sums import Sums
from gpu_rbergomi.backends.workload import BatchSize, Workload
from gpu_rbergomi.engine.batches import Batch
from gpu_rbergomi.engine.part import Part

_PARTS_IN_HAND = 3  # each holds its totals until it is finished


class BatchRunner(Protocol):
    def batch_size(self, workload: Workload) -> BatchSize:
        """How much to hand over at a time."""

    def run(self, batches: Iterable[Batch]) -> Generator[tuple[Batch, Sums], None, None]:
        """Each batch's sums, in order. Closing the generator stops the work."""


def unfinished(parts: Sequence[Part]) -> deque[int]:
    return deque(number for number, part in enumerate(parts) if not part.is_finished)


def advance(parts: Sequence[Part], runner: BatchRunner) -> Generator[int, None, None]:
    """Works until the parts are finished. After each batch it yields the number of its part.

    The stages of a few parts make one stream of batches. So while one part's sums are turned into
    prices, the next part's paths are being simulated.
    """
    for number in unfinished(parts):
        if parts[number].done.any():  # it may have been restored with all its sums
            parts[number].review()
            if parts[number].is_finished:
                yield number
    waiting = unfinished(parts)
    busy: set[int] = set()
    owners: deque[int] = deque()

    def stream() -> Iterator[Batch]:
        while waiting and len(busy) < _PARTS_IN_HAND:
            number = waiting.popleft()
            busy.add(number)
            for batch in parts[number].stage(runner.batch_size):
                owners.append(number)
                yield batch

    while waiting:
        with closing(runner.run(stream())) as outcomes:
            for batch, sums in outcomes:
                number = owners.popleft()
                part = parts[number]
                part.add(batch, sums)
                del sums
                if not part.paths_on_their_way:
                    part.review()
                    busy.remove(number)
                    if not part.is_finished:
                        waiting.appendleft(number)
                yield number


def take_turn(part: Part, runner: BatchRunner, seconds: float) -> None:
    """Until the part is finished, or up to the first batch that ends after that long."""
    deadline = time.monotonic() + seconds
    with closing(advance([part], runner)) as batches:
        for _ in batches:
            if time.monotonic() > deadline:
                break
    part.review()
