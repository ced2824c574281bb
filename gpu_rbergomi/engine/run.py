"""The engine: it runs a worklist chunk by chunk, reporting and saving as it goes."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from gpu_rbergomi.backends.sums import SCRAMBLES, SumLayout
from gpu_rbergomi.common.arrays import joined
from gpu_rbergomi.engine.chunk import Chunk
from gpu_rbergomi.engine.hardware import Hardware, Machine
from gpu_rbergomi.engine.pricer import Accuracy, Estimates, Pricer, StepsAndPaths, Task
from gpu_rbergomi.engine.saved_work import SavedWork, shards_of
from gpu_rbergomi.engine.worklist import Worklist

Progress = Callable[[int, int], None]
"""Takes the time steps simulated and those planned, over all paths. The second can grow."""

SECONDS_BETWEEN_SAVES = 1.0


class Engine:
    """Serves one call, which may make several runs. Progress counts on from one to the next."""

    def __init__(
        self, hardware: Hardware, progress: Progress | None = None, saved: SavedWork | None = None
    ) -> None:
        self.hardware, self.progress, self.saved = hardware, progress, saved
        self._earlier_work = 0

    @property
    def plain_machine(self) -> Machine | None:
        """The hardware, if it is this machine and no work need be reported or saved."""
        is_plain = not self.progress and not self.saved
        return self.hardware if is_plain and isinstance(self.hardware, Machine) else None

    @property
    def resumes_an_earlier_release(self) -> bool:
        """Whether a run of this call has found such work. The call must then go on as that did."""
        return bool(self.saved and self.saved.has_read_an_earlier_format)

    def run(
        self, pricer: Pricer[Estimates], worklist: Worklist, accuracy: Accuracy
    ) -> tuple[Estimates, StepsAndPaths]:
        """The estimates for the worklist's options, and the steps and paths spent on each."""
        if not len(worklist.scenarios):
            return pricer.blank(0), accuracy.at_first(worklist.scenarios)
        backend = self.hardware.local_backend()
        saved = None
        spans = self._cut(worklist, pricer.workload(accuracy.first_steps).common_summands)
        chunks = [Chunk(Task(pricer, worklist.between(span), accuracy), backend) for span in spans]
        if self.saved:
            task = Task(pricer, worklist, accuracy)
            saved = self.saved.open(task, self.hardware.backend_name, chunks)
        work = np.array([chunk.work() for chunk in chunks] if self.progress else [(0, 0)])
        saved_at: dict[int, float] = {}

        def record(number: int) -> None:
            chunk = chunks[number]
            now = time.monotonic()
            if saved and (
                chunk.is_finished or now - saved_at.setdefault(number, now) > SECONDS_BETWEEN_SAVES
            ):
                chunk.review()  # so that each finished price is saved as one, and not as its sums
                saved.save(number, chunk)
                saved_at[number] = time.monotonic()
            if self.progress:
                work[number] = chunk.work()
                self.progress(*(self._earlier_work + work.sum(axis=0)).tolist())

        self.hardware.finish(chunks, record)
        self._earlier_work += int(work[:, 0].sum())
        return joined([chunk.estimates for chunk in chunks]), joined(
            [chunk.spent for chunk in chunks]
        )

    def has_begun(self, pricer: Pricer[Estimates], worklist: Worklist, accuracy: Accuracy) -> bool:
        """Whether there is saved work for this run."""
        task = Task(pricer, worklist, accuracy)
        return bool(self.saved and self.saved.has(task, self.hardware.backend_name))

    def _cut(self, worklist: Worklist, common_summands: int) -> Iterator[slice]:
        """Totals are held for one chunk at a time, which keeps memory flat in the size of a book.
        A chunk is as many of the shards that are saved as the hardware has room for."""
        first, *others = shards_of(worklist)
        start, stop = first.start, first.stop
        room = self.hardware.totals_memory() if others else 0
        by_option, by_scenario = (
            8 * SCRAMBLES * n for n in SumLayout(1, common_summands, 1, 1).entries
        )
        for shard in others:
            options = worklist.starts[shard.stop] - worklist.starts[start]
            if options * by_option + (shard.stop - start) * by_scenario > room:
                yield slice(start, stop)
                start = stop
            stop = shard.stop
        yield slice(start, stop)
