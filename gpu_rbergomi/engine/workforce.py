"""Who a cluster's workers are: how many there are now, their version, and their back end."""

import logging
import os
import pkgutil
import time
from collections import Counter
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from typing import Any

from gpu_rbergomi.backends import Devices
from gpu_rbergomi.backends.machine import usable_cores
from gpu_rbergomi.backends.threads import Outcome
from gpu_rbergomi.common.errors import BackendError, FallbackWarning, InputError, warn
from gpu_rbergomi.engine import worker

_SECONDS_BETWEEN_COUNTS = 0.2
_MOST_SHARING_A_CARD = 2

# A Dask worker dies of a task that it cannot unpickle, and the run would wait for ever. So this
# question needs only the standard library.
_ASK_REVISION = pkgutil.resolve_name, f"{worker.__name__}:REVISION"
_UNKNOWN_NAME = ImportError, AttributeError

_log = logging.getLogger("gpu_rbergomi")


class Workforce:
    """The workers of an executor, which are fixed, or of a Dask client, which come and go."""

    def __init__(self, executor: Any) -> None:
        if not hasattr(executor, "submit"):
            raise InputError(f"executor is {executor!r}, but must be a Dask client or an Executor.")
        self.is_dask, self._given = hasattr(executor, "nthreads"), executor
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

    def submit(self, task: Callable[..., Outcome], *arguments: object) -> "Future[Outcome]":
        future: Future[Outcome] = self._executor.submit(task, *arguments)
        return future

    def wait(self, futures: Collection["Future[Outcome]"]) -> set["Future[Outcome]"]:
        """Those that are done. It soon gives up, so that new workers and Ctrl-C are noticed."""
        self.size()
        return wait(futures, _SECONDS_BETWEEN_COUNTS, FIRST_COMPLETED).done

    def agree_on_backend(self, backend: str, devices: Devices) -> worker.Introduction:
        """One worker settles what "auto" means, so that all give the same bits."""
        found = self._ask(worker.introduce, backend, devices)
        if backend == "auto" and devices is None and found.cards:
            sharing = self._most_in_one_place(found.place)
            if sharing > max(found.cards, _MOST_SHARING_A_CARD):
                found = self._ask(worker.introduce, backend, devices, False)
                found.fallbacks.append(
                    f"Running on the CPU, as {sharing} processes would share a GPU. Start a worker "
                    'for each GPU to use those, or choose backend="native" to use the cores.'
                )
        for fallback in found.fallbacks:  # a worker's own warning would go to a log, unseen
            warn(f"On the workers: {fallback}", FallbackWarning)
        return found

    def _most_in_one_place(self, asked: worker.Place) -> int:
        if self.is_dask:
            places = self._given.run(worker.place, on_error="ignore").values()
            return max(Counter(places).values(), default=1)
        is_unpinned = asked.visible_devices == os.environ.get("CUDA_VISIBLE_DEVICES")
        return self.size() if isinstance(self._given, ProcessPoolExecutor) and is_unpinned else 1

    def _ask(self, question: Callable[..., Outcome], *arguments: object) -> Outcome:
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


def outcome(future: "Future[Outcome]") -> Outcome:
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
