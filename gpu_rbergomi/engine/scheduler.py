"""The one loop that runs chunks: it asks each for its next batches, and hands it back their sums.

A thread or a cluster's worker that is dealt a whole chunk runs the same loop on that chunk alone.
"""

import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Protocol

from gpu_rbergomi.backends.sums import Sums
from gpu_rbergomi.backends.workload import BatchSize, Workload
from gpu_rbergomi.engine.batches import Batch
from gpu_rbergomi.engine.chunk import Chunk

_CHUNKS_IN_HAND = 3  # each holds its totals until it is finished


class BatchRunner(Protocol):
    def batch_size(self, workload: Workload) -> BatchSize:
        """How much to hand over at a time."""

    def run(self, batches: Iterable[Batch]) -> Generator[tuple[Batch, Sums], None, None]:
        """Each batch's sums, in order. Closing the generator stops the work."""


def unfinished(chunks: Sequence[Chunk]) -> deque[int]:
    return deque(number for number, chunk in enumerate(chunks) if not chunk.is_finished)


def advance(chunks: Sequence[Chunk], runner: BatchRunner) -> Generator[int, None, None]:
    """Works until the chunks are finished. After each batch it yields the number of its chunk.

    The stages of a few chunks make one stream of batches. So while one chunk's sums are turned into
    prices, the next chunk's paths are being simulated.
    """
    for number in unfinished(chunks):
        if chunks[number].done.any():  # it may have been restored with all its sums
            chunks[number].review()
            if chunks[number].is_finished:
                yield number
    waiting = unfinished(chunks)
    busy: set[int] = set()
    owners: deque[int] = deque()

    def stream() -> Iterator[Batch]:
        while waiting and len(busy) < _CHUNKS_IN_HAND:
            number = waiting.popleft()
            busy.add(number)
            for batch in chunks[number].stage(runner.batch_size):
                owners.append(number)
                yield batch

    while waiting:
        with closing(runner.run(stream())) as outcomes:
            for batch, sums in outcomes:
                number = owners.popleft()
                chunk = chunks[number]
                chunk.add(batch, sums)
                del sums
                if not chunk.paths_on_their_way:
                    chunk.review()
                    busy.remove(number)
                    if not chunk.is_finished:
                        waiting.appendleft(number)
                yield number


def take_turn(chunk: Chunk, runner: BatchRunner, seconds: float) -> None:
    """Until the chunk is finished, or up to the first batch that ends after that long."""
    deadline = time.monotonic() + seconds
    with closing(advance([chunk], runner)) as batches:
        for _ in batches:
            if time.monotonic() > deadline:
                break
    chunk.review()
