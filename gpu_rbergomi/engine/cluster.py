"""Spreads a run over a Dask client or any `concurrent.futures` executor.

While there are parts enough to go round, each worker advances whole parts, and only their
results travel. After that, the blocks of one part at a time are dealt out, and are merged here in
order. Either way the sums are those of a single machine.
"""

import pkgutil
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from gpu_rbergomi.backends import Devices
from gpu_rbergomi.backends.machine import usable_cores
from gpu_rbergomi.backends.threads import Outcome, finished
from gpu_rbergomi.backends.types import BatchSize, Sums, Workload
from gpu_rbergomi.engine import fingerprint, worker
from gpu_rbergomi.engine.batches import Batch
from gpu_rbergomi.engine.hardware import Hardware, Report
from gpu_rbergomi.engine.part import Part, State
from gpu_rbergomi.engine.pricer import Pricer
from gpu_rbergomi.errors import BackendError, InputError

# The steps in a task of blocks, which then takes about as long as a task of a part.
_TASK_STEPS = {"cupy": 2**32, "native": 2**27, "numpy": 2**23}

_UNKNOWN_NAME = ImportError, AttributeError


class Cluster(Hardware):
    """The back end, the devices and the threads are those of each worker."""

    def __init__(self, executor: Any, backend: object, devices: Devices, threads: int) -> None:
        if not hasattr(executor, "submit"):
            raise InputError(f"executor is {executor!r}, but must be a Dask client or an Executor.")
        if not isinstance(backend, str):
            raise InputError("With an executor, backend must be a name.")
        self._given, self._devices, self._threads = executor, devices, threads
        self._is_dask = hasattr(executor, "nthreads")
        self._executor = executor.get_executor(pure=False) if self._is_dask else executor
        self._signatures: dict[Pricer[Any], fingerprint.Signature] = {}
        self._check_revisions()
        # One worker settles what "auto" means, so that all give the same bits.
        asked = self._executor.submit(worker.introduce, backend, devices)
        self.backend_name, self.default_convolution = _outcome(asked)

    def _check_revisions(self) -> None:
        """A Dask worker dies of a task that it cannot unpickle, and the run would wait for ever.
        So the first question is one that needs only the standard library."""
        question = pkgutil.resolve_name, f"{worker.__name__}:REVISION"
        try:
            answers: list[object] = [_outcome(self._executor.submit(*question))]
        except BackendError as error:
            if not isinstance(error.__cause__, _UNKNOWN_NAME):
                raise
            answers = [error.__cause__]
        if self._is_dask:
            answers += self._given.run(*question, on_error="return").values()
        for answer in answers:
            if isinstance(answer, _UNKNOWN_NAME):
                raise worker.another_version("or none")
            if isinstance(answer, int) and answer != worker.REVISION:
                raise worker.another_version()

    def batch_size(self, workload: Workload, blocks: int) -> BatchSize:
        block_steps = workload.steps * workload.block_samples
        most = min(max(_TASK_STEPS[self.backend_name] // block_steps, 1), 512)
        return BatchSize(
            scenarios=min(most, 64),
            options=1024,
            scenario_blocks=most,
            option_blocks=2048,
            ways=self._workers(),
        )

    def run(self, batches: Iterable[Batch]) -> Generator[tuple[Batch, Sums], None, None]:
        running: deque[tuple[Batch, Future[Sums]]] = deque()
        most_in_flight = 2 * self._workers()

        def oldest() -> tuple[Batch, Sums]:
            batch, future = running[0]
            sums = _outcome(future)
            running.popleft()  # only now, so that an interrupted wait cancels it too
            return batch, sums

        try:
            for batch in batches:
                job = batch.job
                arguments = job.pricer, job.plan, job.steps, batch.paths
                running.append((batch, self._submit(worker.block_sums, job.pricer, *arguments)))
                while len(running) > most_in_flight:
                    yield oldest()
            while running:
                yield oldest()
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
        workers = self._workers()
        try:
            while running or len(waiting) > workers:
                while (
                    waiting and len(running) < 2 * workers and workers < len(waiting) + len(running)
                ):
                    part = parts[number := waiting.popleft()]
                    task = self._submit(worker.advance, part.task.pricer, part.task, part.state())
                    running[task] = number
                for future in wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done:
                    number = running.pop(future)
                    parts[number].restore(_outcome(future))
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
        future: Future[Outcome] = self._executor.submit(task, orders, *arguments)
        return future

    def _workers(self) -> int:
        if self._is_dask:
            return max(sum(self._given.nthreads().values()), 1)
        return int(getattr(self._given, "_max_workers", usable_cores()))


def _outcome(future: "Future[Outcome]") -> Outcome:
    try:
        return finished(future)
    except (InputError, BackendError, MemoryError):
        raise
    except Exception as error:
        raise BackendError(f"The cluster failed: {type(error).__name__}: {error}") from error
