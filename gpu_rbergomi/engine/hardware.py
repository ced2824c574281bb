"""Where work runs. That changes no price, beyond the rounding of the back end."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import islice

from gpu_rbergomi.backends import Backend, fastest_backend
from gpu_rbergomi.backends.types import BatchSize, Convolution, Sums, Workload
from gpu_rbergomi.engine.batches import Batch, run_batch
from gpu_rbergomi.engine.part import Part

_PARTS_IN_HAND = 4  # each holds its sums until it is finished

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

    def local_backend(self) -> Backend:
        """For the little that must be simulated in this process."""
        return fastest_backend(may_take_gpu=False)[0]

    def finish(self, parts: Sequence[Part], report: Report) -> None:
        with closing(self.advance(parts)) as stages:
            for number in stages:
                report(number)

    def advance(self, parts: Sequence[Part]) -> Generator[int, None, None]:
        """Works until the parts are finished. After each batch it yields the number of its part.

        The rounds of a few parts make one stream of batches. So while one part's sums are turned
        into prices, the next part's paths are being simulated.
        """
        waiting = (number for number, part in enumerate(parts) if not part.is_finished)
        in_hand: list[int] = []
        while in_hand := [*in_hand, *islice(waiting, _PARTS_IN_HAND - len(in_hand))]:
            owners: deque[int] = deque()
            with closing(self.run(self._rounds(parts, in_hand, owners))) as outcomes:
                for batch, sums in outcomes:
                    part = parts[number := owners.popleft()]
                    part.add(batch, sums)
                    if part.has_had_its_round:
                        part.review()
                    yield number
            for number in in_hand:
                if parts[number].has_had_its_round and not parts[number].is_finished:
                    parts[number].review()  # it was restored with all its sums, and had no batch
                    yield number
            in_hand = [number for number in in_hand if not parts[number].is_finished]

    def _rounds(
        self, parts: Sequence[Part], numbers: list[int], owners: deque[int]
    ) -> Iterator[Batch]:
        for number in numbers:
            for batch in parts[number].batches(self.batch_size):
                owners.append(number)
                yield batch


class Machine(Hardware):
    """A back end in this process, with its threads or its devices."""

    def __init__(self, backend: Backend, threads: int) -> None:
        self.backend, self.threads = backend, threads
        self.backend_name, self.default_convolution = backend.name, backend.default_convolution

    def local_backend(self) -> Backend:
        return self.backend

    def batch_size(self, workload: Workload, blocks: int) -> BatchSize:
        return self.backend.batch_size(workload._replace(blocks_a_thread=blocks // self.threads))

    def run(self, batches: Iterable[Batch]) -> Generator[tuple[Batch, Sums], None, None]:
        return self.backend.run(partial(run_batch, self.backend), batches, self.threads)
