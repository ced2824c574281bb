"""Spreads a run over a Dask client or any `concurrent.futures` executor.

While there are chunks enough to go round, each worker advances whole chunks, and only their
results travel. After that, the blocks of one chunk at a time are dealt out, and are merged here in
order. Either way the sums are those of a single machine.
"""

import logging
import os
import pkgutil
import time
from collections import Counter, deque
from collections.abc import Callable, Collection, Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from itertools import islice
from typing import Any

from gpu_rbergomi.backends import Devices
from gpu_rbergomi.backends.sums import Sums
from gpu_rbergomi.backends.threads import Answer, usable_cores
from gpu_rbergomi.backends.workload import BatchSize, Workload
from gpu_rbergomi.common.errors import BackendError, FallbackWarning, InputError, warn
from gpu_rbergomi.engine import fingerprint, worker
from gpu_rbergomi.engine.batches import Batch
from gpu_rbergomi.engine.chunk import Chunk, State
from gpu_rbergomi.engine.hardware import Hardware, Report
from gpu_rbergomi.engine.pricer import Pricer
from gpu_rbergomi.engine.scheduler import unfinished

_SECONDS_BETWEEN_COUNTS = 0.2
_MOST_SHARING_A_CARD = 2

# A Dask worker dies of a task that it cannot unpickle, and the run would wait for ever. So this
# question needs only the standard library.
_ASK_REVISION = pkgutil.resolve_name, f"{worker.__name__}:REVISION"
_UNKNOWN_NAME = ImportError, AttributeError

_log = logging.getLogger("gpu_rbergomi")
# A task is long enough to hide the scheduler, and short enough that losing it costs little. A task
# of blocks has this many steps, and then takes about as long.
TASK_SECONDS = 1.0
TASK_STEPS = {"cupy": 2**32, "native": 2**27, "numpy": 2**23}

# An adaptive Dask cluster asks for a worker for every 5 seconds of tasks that it can see. So it is
# shown this many for each worker. Where chunks are too few for that, their tasks are made longer.
DASK_BACKLOG, _LONGEST_TASK_SECONDS = 24, 6.0


class Workforce:
    """The workers of an executor, which are fixed, or of a Dask client, which come and go."""

    def __init__(self, executor: Any) -> None:
        if not hasattr(executor, "submit"):
            raise InputError(f"executor is {executor!r}, but must be a Dask client or an Executor.")
        self.is_dask = hasattr(executor, "nthreads")
        self._given = executor
        self._executor = executor.get_executor(pure=False) if self.is_dask else executor
        self._threads: dict[str, int] | None = None
        self._counted_at = 0.0
        try:
            _check_revision(self._ask(*_ASK_REVISION))
        except BackendError as error:
            _check_revision(error.__cause__)
            raise

    def size(self) -> int:
        """How many tasks can run at once, or 1 while there is no worker."""
        if not self.is_dask:
            return int(getattr(self._given, "_max_workers", usable_cores()))
        if self._threads is None or time.monotonic() - self._counted_at > _SECONDS_BETWEEN_COUNTS:
            self._count()
        return max(sum((self._threads or {}).values()), 1)

    def submit(self, task: Callable[..., Answer], *arguments: object) -> "Future[Answer]":
        future: Future[Answer] = self._executor.submit(task, *arguments)
        return future

    def wait(self, futures: Collection["Future[Answer]"]) -> set["Future[Answer]"]:
        """Those that are done. It soon gives up, so that new workers and Ctrl-C are noticed."""
        self.size()
        return wait(futures, _SECONDS_BETWEEN_COUNTS, FIRST_COMPLETED).done

    def agree_on_backend(self, backend: str, devices: Devices) -> worker.Introduction:
        """One worker settles what "auto" means, so that all give the same bits."""
        introduction = self._ask(worker.introduce, backend, devices)
        if backend == "auto" and devices is None and introduction.cards:
            sharing = self._most_in_one_place(introduction.place)
            if sharing > max(introduction.cards, _MOST_SHARING_A_CARD):
                introduction = self._ask(worker.introduce, backend, devices, False)
                introduction.fallbacks.append(
                    f"Running on the CPU, as {sharing} processes would share a GPU. Start a worker "
                    'for each GPU to use those, or choose backend="native" to use the cores.'
                )
        for fallback in introduction.fallbacks:  # a worker's own warning would go to a log, unseen
            warn(f"On the workers: {fallback}", FallbackWarning)
        return introduction

    def _most_in_one_place(self, asked: worker.Place) -> int:
        if self.is_dask:
            places = self._given.run(worker.place, on_error="ignore").values()
            return max(Counter(places).values(), default=1)
        is_unpinned = asked.visible_devices == os.environ.get("CUDA_VISIBLE_DEVICES")
        return self.size() if isinstance(self._given, ProcessPoolExecutor) and is_unpinned else 1

    def _ask(self, question: Callable[..., Answer], *arguments: object) -> Answer:
        future = self.submit(question, *arguments)
        try:
            while not self.wait([future]):
                pass
        except BaseException:
            future.cancel()
            raise
        return outcome(future)

    def _count(self) -> None:
        before = self._threads
        try:
            self._threads = now = self._given.nthreads()
            joined = list(now.keys() - (before or {}).keys())
            answers = (
                self._given.run(*_ASK_REVISION, workers=joined, on_error="return") if joined else {}
            )
        except Exception as error:
            raise _failure(error) from error
        self._counted_at = time.monotonic()
        if not now and before != {}:
            _log.warning("Waiting for a worker to join the cluster.")
        for answer in answers.values():
            _check_revision(answer)


def outcome(future: "Future[Answer]") -> Answer:
    """Of a task that is done."""
    try:
        return future.result()
    except (InputError, BackendError, MemoryError):
        raise
    except Exception as error:
        raise _failure(error) from error


def _failure(error: Exception) -> BackendError:
    return BackendError(f"The cluster failed: {type(error).__name__}: {error}")


def _check_revision(answer: object) -> None:
    """Any other error is of a worker that has just left."""
    if isinstance(answer, _UNKNOWN_NAME):
        raise worker.another_version("or none")
    if isinstance(answer, int) and answer != worker.REVISION:
        raise worker.another_version()


class Cluster(Hardware):
    """The back end, the devices and the threads are those of each worker."""

    def __init__(self, executor: Any, backend: object, devices: Devices, threads: int) -> None:
        if not isinstance(backend, str):
            raise InputError("With an executor, backend must be a name.")
        self._workers = Workforce(executor)
        self._devices = devices
        self._threads = threads
        self._signatures: dict[Pricer[Any], fingerprint.Signature] = {}
        agreed = self._workers.agree_on_backend(backend, devices)
        self.backend_name, self.default_convolution = agreed.backend, agreed.convolution

    def batch_size(self, workload: Workload) -> BatchSize:
        block_steps = workload.steps * workload.block_samples
        most = min(max(TASK_STEPS[self.backend_name] // block_steps, 1), 512)
        return BatchSize(
            scenarios=min(most, 64),
            options=1024,
            scenario_blocks=most,
            option_blocks=2048,
            ways=self._workers.size(),
        )

    def totals_memory(self) -> int:
        """Chunks are dealt out whole, so they are as small as can be."""
        return 0

    def run(self, batches: Iterable[Batch]) -> Generator[tuple[Batch, Sums], None, None]:
        running: deque[tuple[Batch, Future[Sums]]] = deque()
        waiting = iter(batches)
        try:
            while True:
                for batch in islice(waiting, max(self._backlog() - len(running), 0)):
                    pricer, steps = batch.grid_group.pricer, batch.grid_group.steps
                    arguments = pricer, batch.worklist, steps, batch.paths
                    running.append((batch, self._submit(worker.block_sums, pricer, *arguments)))
                if not running:
                    return
                if self._workers.wait([running[0][1]]):
                    batch, future = running.popleft()
                    yield batch, outcome(future)
        finally:
            for _, future in running:
                future.cancel()

    def deal_whole_chunks(self, chunks: Sequence[Chunk], report: Report) -> None:
        waiting = unfinished(chunks)
        running: dict[Future[State], int] = {}
        try:
            while True:
                left = len(waiting) + len(running)
                if left > self._workers.size():
                    seconds = self._task_seconds(left)
                    for _ in range(min(len(waiting), self._backlog() - len(running))):
                        number = waiting.popleft()
                        chunk = chunks[number]
                        arguments = chunk.task, chunk.state(), seconds
                        running[self._submit(worker.advance, chunk.task.pricer, *arguments)] = (
                            number
                        )
                if not running:
                    return
                for future in self._workers.wait(running):
                    number = running.pop(future)
                    chunks[number].restore(outcome(future))
                    report(number)
                    if not chunks[number].is_finished:
                        waiting.appendleft(number)
        finally:
            for future in running:
                future.cancel()

    def _submit(
        self, task: Callable[..., Answer], pricer: Pricer[Any], *arguments: object
    ) -> "Future[Answer]":
        if pricer not in self._signatures:
            self._signatures[pricer] = fingerprint.signature(pricer)
        signature = self._signatures[pricer]
        orders = worker.Orders(
            worker.REVISION, signature, self.backend_name, self._devices, self._threads
        )
        return self._workers.submit(task, orders, *arguments)

    def _backlog(self) -> int:
        """How many tasks to have submitted at a time."""
        return self._workers.size() * (DASK_BACKLOG if self._workers.is_dask else 2)

    def _task_seconds(self, chunks: int) -> float:
        stretch = max(self._backlog() / 2 / chunks, 1)
        return min(TASK_SECONDS * stretch, _LONGEST_TASK_SECONDS)
