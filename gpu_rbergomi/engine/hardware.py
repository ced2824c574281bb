"""Where work runs. That changes no price, beyond the rounding of the back end."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends import Backend, fastest_backend
from gpu_rbergomi.backends.sums import Sums
from gpu_rbergomi.backends.threads import Item, in_order
from gpu_rbergomi.backends.workload import BatchSize, Convolution, Poll, Workload
from gpu_rbergomi.engine.batches import Batch, run_batch
from gpu_rbergomi.engine.chunk import Chunk
from gpu_rbergomi.engine.scheduler import BatchRunner, advance, take_turn, unfinished

TURN_SECONDS = 0.5  # after which a thread hands a chunk back, to be reported and saved

Report = Callable[[int], None]
"""Takes the number of a chunk that has moved on."""


class Hardware(BatchRunner, ABC):
    """This machine, or a cluster."""

    backend_name: str
    default_convolution: Convolution

    @abstractmethod
    def totals_memory(self) -> int:
        """The bytes that the totals of one chunk may take."""

    def local_backend(self) -> Backend:
        """For the totals, and for the little that must be simulated in this process."""
        return fastest_backend(may_take_gpu=False)[0]

    @abstractmethod
    def deal_whole_chunks(self, chunks: Sequence[Chunk], report: Report) -> None:
        """Gives each thread or worker a chunk at a time, while there are enough to go round. That
        shares out the planning and the prices too, and not only the paths."""

    def finish(self, chunks: Sequence[Chunk], report: Report) -> None:
        """What is left after that is shared out batch by batch."""
        self.deal_whole_chunks(chunks, report)
        with closing(advance(chunks, self)) as batches:
            for number in batches:
                report(number)


class Machine(Hardware):
    """A back end in this process, with its threads or its devices."""

    def __init__(self, backend: Backend, threads: int) -> None:
        self.backend, self.threads = backend, threads
        self.backend_name, self.default_convolution = backend.name, backend.default_convolution

    def local_backend(self) -> Backend:
        return self.backend

    def for_each(self, work: Callable[[Item, Poll], None], items: Iterable[Item]) -> None:
        """For array code, which a processor's threads share and a card takes in turn."""
        deque(in_order(work, items, self.threads if self.backend.xp is np else 1), maxlen=0)

    def batch_size(self, workload: Workload) -> BatchSize:
        return self.backend.batch_size(workload._replace(threads=self.threads))

    def totals_memory(self) -> int:
        return self.backend.totals_memory(self.threads)

    def run(self, batches: Iterable[Batch]) -> Generator[tuple[Batch, Sums], None, None]:
        return self.backend.run(
            partial(run_batch, self.backend), map(_ready, batches), self.threads
        )

    def deal_whole_chunks(self, chunks: Sequence[Chunk], report: Report) -> None:
        if self.backend.xp is not np or self.threads == 1:
            return
        waiting = unfinished(chunks)

        def work(number: int, poll: Poll) -> None:
            take_turn(chunks[number], _OneThread(self.backend, poll), TURN_SECONDS)

        def queue() -> Iterator[int]:
            while waiting:
                yield waiting.popleft()

        while len(waiting) >= 2 * self.threads:
            with closing(in_order(work, queue(), self.threads)) as turns:
                for number, _ in turns:
                    report(number)
                    if not chunks[number].is_finished:
                        waiting.appendleft(number)


class _OneThread(NamedTuple):
    """Implements `BatchRunner`, on the thread that calls it."""

    backend: Backend
    poll: Poll

    def batch_size(self, workload: Workload) -> BatchSize:
        return self.backend.batch_size(workload)

    def run(self, batches: Iterable[Batch]) -> Generator[tuple[Batch, Sums], None, None]:
        for batch in batches:
            yield batch, run_batch(self.backend, batch, self.poll)


def _ready(batch: Batch) -> Batch:
    """Its grid group is discretised here, while the threads work on earlier batches."""
    _ = batch.grid_group.sampler
    return batch
