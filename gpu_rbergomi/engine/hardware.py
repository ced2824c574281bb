"""Where work runs. That changes no price, beyond the rounding of the back end."""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial

import numpy as np

from gpu_rbergomi.backends import Backend, fastest_backend
from gpu_rbergomi.backends.threads import Item, in_order
from gpu_rbergomi.backends.types import BatchSize, Convolution, Poll, Sums, Workload
from gpu_rbergomi.engine.batches import Batch, run_batch
from gpu_rbergomi.engine.part import Part

_PARTS_IN_HAND = 3  # each holds its totals until it is finished
TURN_SECONDS = 0.5  # after which a thread hands a part back, to be reported and saved

Report = Callable[[int], None]
"""Takes the number of a part that has moved on."""


class Hardware(ABC):
    """This machine, or a cluster."""

    backend_name: str
    default_convolution: Convolution

    @abstractmethod
    def batch_size(self, workload: Workload) -> BatchSize:
        """How much to hand over at a time."""

    @abstractmethod
    def totals_memory(self) -> int:
        """The bytes that the totals of one part may take."""

    @abstractmethod
    def run(self, batches: Iterable[Batch]) -> Generator[tuple[Batch, Sums], None, None]:
        """Each batch's sums, in order. Closing the generator stops the work."""

    def local_backend(self) -> Backend:
        """For the totals, and for the little that must be simulated in this process."""
        return fastest_backend(may_take_gpu=False)[0]

    def finish(self, parts: Sequence[Part], report: Report) -> None:
        with closing(self.advance(parts)) as stages:
            for number in stages:
                report(number)

    def advance(self, parts: Sequence[Part]) -> Generator[int, None, None]:
        """Works until the parts are finished. After each batch it yields the number of its part.

        The stages of a few parts make one stream of batches. So while one part's sums are turned
        into prices, the next part's paths are being simulated.
        """
        for number, part in enumerate(parts):
            if part.done.any() and not part.is_finished:  # it may be restored with all its sums
                part.review()
                if part.is_finished:
                    yield number
        waiting = deque(number for number, part in enumerate(parts) if not part.is_finished)
        busy: set[int] = set()
        owners: deque[int] = deque()

        def stream() -> Iterator[Batch]:
            while waiting and len(busy) < _PARTS_IN_HAND:
                part = parts[number := waiting.popleft()]
                busy.add(number)
                for batch in part.stage(self.batch_size):
                    owners.append(number)
                    yield batch

        while waiting:
            with closing(self.run(stream())) as outcomes:
                for batch, sums in outcomes:
                    parts[number := owners.popleft()].add(batch, sums)
                    del sums
                    if not parts[number].paths_on_their_way:
                        parts[number].review()
                        busy.remove(number)
                        waiting.extendleft([] if parts[number].is_finished else [number])
                    yield number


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

    def finish(self, parts: Sequence[Part], report: Report) -> None:
        """While there are parts enough, each of a processor's threads takes whole ones. So the
        planning and the prices are shared out too, and not only the paths."""
        waiting = deque(number for number, part in enumerate(parts) if not part.is_finished)

        def take_turn(number: int, poll: Poll) -> None:
            part, deadline = parts[number], time.monotonic() + TURN_SECONDS
            part.review()
            while not part.is_finished:
                for batch in part.stage(self.backend.batch_size):
                    part.add(batch, run_batch(self.backend, batch, poll))
                    if time.monotonic() > deadline:
                        return
                part.review()

        def queue() -> Iterator[int]:
            while waiting:
                yield waiting.popleft()

        while self.backend.xp is np and len(waiting) >= 2 * self.threads > 2:
            with closing(in_order(take_turn, queue(), self.threads)) as turns:
                for number, _ in turns:
                    report(number)
                    waiting.extendleft([] if parts[number].is_finished else [number])
        super().finish(parts, report)


def _ready(batch: Batch) -> Batch:
    """Its cohort is discretised here, while the threads work on earlier batches."""
    _ = batch.cohort.sampler
    return batch
