"""Runs a plan part by part, here or on a cluster, reporting and saving as it goes."""

import time
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from gpu_rbergomi import fingerprint, tolerance
from gpu_rbergomi.batches import Effort
from gpu_rbergomi.cluster import Cluster
from gpu_rbergomi.estimates import Estimates
from gpu_rbergomi.part import Part, State
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.settings import Settings

Progress = Callable[[int, int], None]
"""Takes the time steps simulated and those planned, over all paths. The second can grow."""

# Sums are held for this much of a plan at a time, which keeps memory flat in the size of a book.
_PART_SCENARIOS, _PART_OPTIONS = 256, 4096
_SECONDS_BETWEEN_SAVES = 1.0


class Store(Protocol):
    """Keeps the state of each part of a run."""

    def open(self, fingerprint: str) -> None: ...
    def load(self, part: int) -> State | None: ...
    def save(self, part: int, arrays: State) -> None: ...


def run(
    plan: Plan, settings: Settings, progress: Progress | None = None, store: Store | None = None
) -> tuple[Estimates, Effort]:
    """The estimates for the plan's options, and the effort spent on each scenario."""
    if not plan.scenarios:
        return Estimates.empty(), tolerance.first_effort(settings, 0)
    if store:
        store.open(fingerprint.of_run(plan, settings))
    groups = plan.groups(np.arange(len(plan.scenarios)), _PART_SCENARIOS, _PART_OPTIONS)
    parts = [
        Part(plan.part(group), settings, store.load(number) if store else None)
        for number, group in enumerate(groups)
    ]
    log = _Log(parts, progress, store)
    if isinstance(settings.backend, Cluster):
        settings.backend.advance_parts(parts, settings, lambda number: log.record(number, True))
    for number, part in enumerate(parts):
        if part.found is None:
            part.advance(settings, partial(log.record, number, False))
            log.record(number, True)
    found = zip(*(part.found for part in parts if part.found), strict=True)
    spent = zip(*(part.effort for part in parts), strict=True)
    return Estimates._make(map(np.concatenate, found)), Effort._make(map(np.concatenate, spent))


class _Log:
    def __init__(self, parts: list[Part], progress: Progress | None, store: Store | None) -> None:
        self._parts, self._progress, self._store = parts, progress, store
        self._work = np.array([part.work() for part in parts], float) if progress else np.empty(0)
        self._saved_at = time.monotonic()

    def record(self, number: int, must_save: bool) -> bool:
        """Returns False, as the answer to whether the part should pause."""
        part = self._parts[number]
        if self._progress:
            self._work[number] = part.work()
            self._progress(*map(int, self._work.sum(axis=0)))
        overdue = time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES
        if self._store and (must_save or overdue):
            self._store.save(number, part.state())
            self._saved_at = time.monotonic()
        return False
