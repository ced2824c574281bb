"""The side of a cluster that hands out the work, and merges what comes back."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import fields
from typing import Any

from cpu_fallback.inputs import BatchSize, Poll, Sums, Workload
from cpu_fallback.machine import usable_cores
from cpu_fallback.numpy_backend import NumpyBackend
from cpu_fallback.threads import Item, finished
from gpu_rbergomi import fingerprint
from gpu_rbergomi.backends import Devices
from gpu_rbergomi.batches import Batch
from gpu_rbergomi.cluster import worker
from gpu_rbergomi.errors import BackendError, InputError
from gpu_rbergomi.part import Part, State
from gpu_rbergomi.settings import Settings

# The steps in a task of blocks, which then takes about as long as a task of a part.
_TASK_STEPS = {"cupy": 2**32, "native": 2**27, "numpy": 2**23}


class Cluster(NumpyBackend):
    """A back end whose batches run elsewhere. It takes the name of the workers' back end."""

    def __init__(
        self, executor: Any, backend: object, devices: Devices, threads: int | None
    ) -> None:
        if not hasattr(executor, "submit"):
            raise InputError(f"executor is {executor!r}, but must be a Dask client or an Executor.")
        if not isinstance(backend, str):
            raise InputError("With an executor, backend must be a name.")
        self._given = executor
        self._executor = (
            executor.get_executor(pure=False) if hasattr(executor, "nthreads") else executor
        )
        self._where = {"backend": backend, "devices": devices, "threads": threads or 1}
        self._where["code"] = fingerprint.of_code()
        # One worker settles what "auto" means, so that all give the same bits.
        asked = self._executor.submit(worker.introduce, self._where)
        self.name, self.default_convolution, self._description = _outcome(asked)
        self._where["backend"] = self.name

    def describe(self) -> str:
        return f"{self._ways()} workers, one of them {self._description}"

    def batch_size(self, workload: Workload) -> BatchSize:
        blocks = min(_TASK_STEPS[self.name] // (workload.steps * workload.block_samples), 512)
        return BatchSize(min(max(blocks, 1), 64), 1024, max(blocks, 1), 2048, ways=self._ways())

    def run(
        self, work: Callable[[Item, Poll], Sums], items: Iterable[Item], threads: int
    ) -> Generator[tuple[Item, Sums], None, None]:
        """The items are batches, and the workers know what the work on a batch is."""
        running: deque[tuple[Item, Future[Sums]]] = deque()
        room = 2 * self._ways()
        try:
            for batch in items:
                assert isinstance(batch, Batch)
                job = batch.job
                task = job.own_plan(), self._orders(job.settings), job.steps, batch.paths
                running.append((batch, self._executor.submit(worker.block_sums, *task)))
                while len(running) > room:
                    yield running[0][0], _outcome(running[0][1])
                    running.popleft()
            while running:
                yield running[0][0], _outcome(running[0][1])
                running.popleft()
        finally:
            for _, future in running:
                future.cancel()

    def advance_parts(
        self, parts: list[Part], settings: Settings, report: Callable[[int], object]
    ) -> None:
        """Until too few are unfinished to keep every worker busy."""
        waiting = deque(number for number, part in enumerate(parts) if part.found is None)
        running: dict[Future[State], int] = {}
        ways, orders = self._ways(), self._orders(settings)
        try:
            while running or len(waiting) > ways:
                while waiting and ways < len(waiting) + len(running) and len(running) < 2 * ways:
                    part = parts[number := waiting.popleft()]
                    task = self._executor.submit(worker.advance, part.plan, orders, part.state())
                    running[task] = number
                for future in wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done:
                    number = running.pop(future)
                    parts[number] = Part(parts[number].plan, settings, _outcome(future))
                    report(number)
                    if parts[number].found is None:
                        waiting.appendleft(number)
        finally:
            for future in running:
                future.cancel()

    def _ways(self) -> int:
        if hasattr(self._given, "nthreads"):
            return max(sum(self._given.nthreads().values()), 1)
        return int(getattr(self._given, "_max_workers", usable_cores()))

    def _orders(self, settings: Settings) -> worker.Orders:
        return {each.name: getattr(settings, each.name) for each in fields(settings)} | self._where


def _outcome(future: "Future[Any]") -> Any:
    try:
        return finished(future)
    except (InputError, BackendError, MemoryError):
        raise
    except Exception as error:
        raise BackendError(f"The cluster failed: {type(error).__name__}: {error}") from error
