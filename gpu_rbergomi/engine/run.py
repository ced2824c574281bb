"""The engine: it runs a plan part by part, reporting and saving as it goes."""

import time
from collections.abc import Callable

from gpu_rbergomi.arrays import joined
from gpu_rbergomi.engine.accuracy import Accuracy, Effort
from gpu_rbergomi.engine.hardware import Hardware
from gpu_rbergomi.engine.part import Part
from gpu_rbergomi.engine.plan import Plan
from gpu_rbergomi.engine.pricer import Estimates, Pricer, Task
from gpu_rbergomi.engine.saved_work import SavedRun, SavedWork

Progress = Callable[[int, int], None]
"""Takes the time steps simulated and those planned, over all paths. The second can grow."""

# Sums are held for this much of a plan at a time, which keeps memory flat in the size of a book.
# Saved work has a file for each part, and so depends on these.
_PART_SCENARIOS, _PART_OPTIONS = 256, 4096
_SECONDS_BETWEEN_SAVES = 1.0


class Engine:
    """Serves one call, which may make several runs. Progress counts on from one to the next."""

    def __init__(
        self, hardware: Hardware, progress: Progress | None = None, saved: SavedWork | None = None
    ) -> None:
        self.hardware, self._progress, self._saved = hardware, progress, saved
        self._earlier_work = 0

    def run(
        self, pricer: Pricer[Estimates], plan: Plan, accuracy: Accuracy
    ) -> tuple[Estimates, Effort]:
        """The estimates for the plan's options, and the effort spent on each."""
        if not plan.scenarios:
            return pricer.blank(0), accuracy.first_effort(0)
        groups = plan.groups(range(len(plan.scenarios)), _PART_SCENARIOS, _PART_OPTIONS)
        parts = [
            Part(Task(pricer, plan.only(plan.options_of(group)), accuracy)) for group in groups
        ]
        saved = None
        if self._saved:
            saved = self._saved.open(
                Task(pricer, plan, accuracy), self.hardware.backend_name, parts
            )
        log = _Log(parts, self._progress, self._earlier_work, saved)
        self.hardware.finish(parts, log.record)
        self._earlier_work = log.work_done
        return joined([part.found for part in parts]), joined([part.spent for part in parts])


class _Log:
    """Reports and saves the parts of one run."""

    def __init__(
        self, parts: list[Part], progress: Progress | None, earlier: int, saved: SavedRun | None
    ) -> None:
        self._parts, self._progress, self._earlier, self._saved = parts, progress, earlier, saved
        self._work = [part.work() for part in parts] if progress else []
        self._saved_at: dict[int, float] = {}

    @property
    def work_done(self) -> int:
        return self._earlier + sum(work.done for work in self._work)

    def record(self, number: int) -> None:
        part, now = self._parts[number], time.monotonic()
        overdue = now - self._saved_at.setdefault(number, now) > _SECONDS_BETWEEN_SAVES
        if self._saved and (part.is_finished or overdue):
            part.review()  # so that each finished price is saved as one, and not as its sums
            self._saved.save(number, part)
            self._saved_at[number] = time.monotonic()
        if self._progress:
            self._work[number] = part.work()
            planned = self._earlier + sum(work.planned for work in self._work)
            self._progress(self.work_done, planned)
