"""The engine: it runs a worklist part by part, reporting and saving as it goes."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from gpu_rbergomi.backends.sums import SCRAMBLES, SumLayout
from gpu_rbergomi.common.arrays import joined
from gpu_rbergomi.engine.hardware import Hardware, Machine
from gpu_rbergomi.engine.part import Part
from gpu_rbergomi.engine.pricer import Accuracy, Effort, Estimates, Pricer, Task
from gpu_rbergomi.engine.saved_work import SavedWork, pieces_of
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
    ) -> tuple[Estimates, Effort]:
        """The estimates for the worklist's options, and the effort spent on each."""
        if not len(worklist.scenarios):
            return pricer.blank(0), accuracy.first_effort(worklist.scenarios)
        backend, saved = self.hardware.local_backend(), None
        cuts = self._cut(worklist, pricer.workload(accuracy.first_steps).common_terms)
        parts = [Part(Task(pricer, worklist.between(own), accuracy), backend) for own in cuts]
        if self.saved:
            task = Task(pricer, worklist, accuracy)
            saved = self.saved.open(task, self.hardware.backend_name, parts)
        work = np.array([part.work() for part in parts] if self.progress else [(0, 0)])
        saved_at: dict[int, float] = {}

        def record(number: int) -> None:
            part, now = parts[number], time.monotonic()
            if saved and (
                part.is_finished or now - saved_at.setdefault(number, now) > SECONDS_BETWEEN_SAVES
            ):
                part.review()  # so that each finished price is saved as one, and not as its sums
                saved.save(number, part)
                saved_at[number] = time.monotonic()
            if self.progress:
                work[number] = part.work()
                self.progress(*(self._earlier_work + work.sum(axis=0)).tolist())

        self.hardware.finish(parts, record)
        self._earlier_work += int(work[:, 0].sum())
        return joined([part.found for part in parts]), joined([part.spent for part in parts])

    def has_begun(self, pricer: Pricer[Estimates], worklist: Worklist, accuracy: Accuracy) -> bool:
        """Whether there is saved work for this run."""
        task = Task(pricer, worklist, accuracy)
        return bool(self.saved and self.saved.has(task, self.hardware.backend_name))

    def _cut(self, worklist: Worklist, common_terms: int) -> Iterator[slice]:
        """Totals are held for one part at a time, which keeps memory flat in the size of a book.
        A part is as many of the pieces that are saved as the hardware has room for."""
        first, *others = pieces_of(worklist)
        start, stop = first.start, first.stop
        room = self.hardware.totals_memory() if others else 0
        by_option, by_scenario = (
            8 * SCRAMBLES * n for n in SumLayout(1, common_terms, 1, 1).entries
        )
        for piece in others:
            options = worklist.starts[piece.stop] - worklist.starts[start]
            if options * by_option + (piece.stop - start) * by_scenario > room:
                yield slice(start, start := stop)
            stop = piece.stop
        yield slice(start, stop)
