"""Where work runs. That changes no price, beyond the rounding of the back end."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from functools import partial

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.types import BatchSize, Convolution, Sums, Workload
from gpu_rbergomi.engine.batches import Batch, run_batch
from gpu_rbergomi.engine.part import Part

Report = Callable[[int], None]
"""Takes the number of a part that has moved on."""


class Hardware(ABC):
    """This machine, or a cluster."""

    backend_name: str
    default_convolution: Convolution

    @abstractmethod
    def batch_size(self, workload: Workload, blocks: int) -> BatchSize:
        """How much to hand over at a time, if the longest scenario needs this many blocks."""

    @abstractmethod
    def run(self, batches: Iterable[Batch]) -> Generator[tuple[Batch, Sums], None, None]:
        """Each batch's sums in NumPy, in order. Closing the generator stops the work."""

    def finish(self, parts: Sequence[Part], report: Report) -> None:
        """One part after another."""
        for number, part in enumerate(parts):
            with closing(self.advance(part)) as stages:
                for _ in stages:
                    report(number)

    def advance(self, part: Part) -> Generator[None, None, None]:
        """Works on the part until it is finished. It yields after each batch, and at the end."""
        while not part.is_finished:
            with closing(self.run(part.batches(self.batch_size))) as outcomes:
                for batch, sums in outcomes:
                    part.add(batch, sums)
                    yield
            part.review()
            if part.is_finished:
                yield


class Machine(Hardware):
    """A back end in this process, with its threads or its devices."""

    def __init__(self, backend: Backend, threads: int) -> None:
        self.backend, self.threads = backend, threads
        self.backend_name, self.default_convolution = backend.name, backend.default_convolution

    def batch_size(self, workload: Workload, blocks: int) -> BatchSize:
        return self.backend.batch_size(workload._replace(blocks_a_thread=blocks // self.threads))

    def run(self, batches: Iterable[Batch]) -> Generator[tuple[Batch, Sums], None, None]:
        return self.backend.run(partial(run_batch, self.backend), batches, self.threads)
