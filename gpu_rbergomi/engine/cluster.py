"""Spreads a run over a Dask client or any `concurrent.futures` executor.

While there are parts enough to go round, each worker advances whole parts, and only their
results travel. After that, the blocks of one part at a time are dealt out, and are merged here in
order. Either way the sums are those of a single machine.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future
from itertools import islice
from typing import Any

from gpu_rbergomi.backends import Devices
from gpu_rbergomi.backends.threads import Outcome
from gpu_rbergomi.backends.types import BatchSize, Sums, Workload
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.engine import fingerprint, worker
from gpu_rbergomi.engine.batches import Batch
from gpu_rbergomi.engine.hardware import Hardware, Report
from gpu_rbergomi.engine.part import Part, State
from gpu_rbergomi.engine.pricer import Pricer
from gpu_rbergomi.engine.workforce import Workforce, outcome

# A task is long enough to hide the scheduler, and short enough that losing it costs little. A task
# of blocks has this many steps, and then takes about as long.
_TASK_SECONDS = 1.0
_TASK_STEPS = {"cupy": 2**32, "native": 2**27, "numpy": 2**23}

# An adaptive Dask cluster asks for a worker for every 5 seconds of tasks that it can see. So it is
# shown this many for each worker. Where parts are too few for that, their tasks are made longer.
_DASK_BACKLOG, _LONGEST_TASK_SECONDS = 24, 6.0


class Cluster(Hardware):
    """The back end, the devices and the threads are those of each worker."""

    def __init__(self, executor: Any, backend: object, devices: Devices, threads: int) -> None:
        if not isinstance(backend, str):
            raise InputError("With an executor, backend must be a name.")
        self._workers, self._devices, self._threads = Workforce(executor), devices, threads
        self._signatures: dict[Pricer[Any], fingerprint.Signature] = {}
        agreed = self._workers.agree_on_backend(backend, devices)
        self.backend_name, self.default_convolution = agreed.backend, agreed.convolution

    def batch_size(self, workload: Workload) -> BatchSize:
        block_steps = workload.steps * workload.block_samples
        most = min(max(_TASK_STEPS[self.backend_name] // block_steps, 1), 512)
        return BatchSize(
            scenarios=min(most, 64),
            options=1024,
            scenario_blocks=most,
            option_blocks=2048,
            ways=self._workers.size(),
        )

    def totals_memory(self) -> int:
        """Parts are dealt out whole, so they are as small as can be."""
        return 0

    def run(self, batches: Iterable[Batch]) -> Generator[tuple[Batch, Sums], None, None]:
        running: deque[tuple[Batch, Future[Sums]]] = deque()
        waiting = iter(batches)
        try:
            while True:
                for batch in islice(waiting, max(self._backlog() - len(running), 0)):
                    pricer, steps = batch.cohort.pricer, batch.cohort.steps
                    arguments = pricer, batch.plan, steps, batch.paths
                    running.append((batch, self._submit(worker.block_sums, pricer, *arguments)))
                if not running:
                    return
                if self._workers.wait([running[0][1]]):
                    batch, future = running.popleft()
                    yield batch, outcome(future)
        finally:
            for _, future in running:
                future.cancel()

    def finish(self, parts: Sequence[Part], report: Report) -> None:
        self._advance_whole_parts(parts, report)
        super().finish(parts, report)

    def _advance_whole_parts(self, parts: Sequence[Part], report: Report) -> None:
        """Until too few are unfinished to keep every worker busy."""
        waiting = deque(number for number, part in enumerate(parts) if not part.is_finished)
        running: dict[Future[State], int] = {}
        try:
            while True:
                if (unfinished := len(waiting) + len(running)) > self._workers.size():
                    seconds = self._task_seconds(unfinished)
                    for _ in range(min(len(waiting), self._backlog() - len(running))):
                        part = parts[number := waiting.popleft()]
                        arguments = part.task, part.state(), seconds
                        running[self._submit(worker.advance, part.task.pricer, *arguments)] = number
                if not running:
                    return
                for future in self._workers.wait(running):
                    number = running.pop(future)
                    parts[number].restore(outcome(future))
                    report(number)
                    if not parts[number].is_finished:
                        waiting.appendleft(number)
        finally:
            for future in running:
                future.cancel()

    def _submit(
        self, task: Callable[..., Outcome], pricer: Pricer[Any], *arguments: object
    ) -> "Future[Outcome]":
        if pricer not in self._signatures:
            self._signatures[pricer] = fingerprint.signature(pricer)
        signature = self._signatures[pricer]
        orders = worker.Orders(
            worker.REVISION, signature, self.backend_name, self._devices, self._threads
        )
        return self._workers.submit(task, orders, *arguments)

    def _backlog(self) -> int:
        """How many tasks to have submitted at a time."""
        return self._workers.size() * (_DASK_BACKLOG if self._workers.is_dask else 2)

    def _task_seconds(self, parts: int) -> float:
        stretch = max(self._backlog() / 2 / parts, 1)
        return min(_TASK_SECONDS * stretch, _LONGEST_TASK_SECONDS)
