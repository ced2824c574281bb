"""Runs a plan part by part, here or on a cluster, reporting and saving as it goes."""

import time
from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from gpu_rbergomi import fingerprint, tolerance
from gpu_rbergomi.batches import Effort
from gpu_rbergomi.cluster.client import Cluster
from gpu_rbergomi.estimates import Estimates
from gpu_rbergomi.part import Part, State
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.settings import Settings

Progress = Callable[[int, int], None]
"""Takes the time steps simulated and those planned, over all paths. The second can grow."""

Columns = TypeVar("Columns", Estimates, Effort)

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
    groups = list(plan.groups(range(len(plan.scenarios)), _PART_SCENARIOS, _PART_OPTIONS))
    plans = map(plan.part, groups) if len(groups) > 1 else [plan]
    parts = [Part(own, settings, store.load(n) if store else None) for n, own in enumerate(plans)]
    log = _Log(parts, progress, store)
    if isinstance(settings.backend, Cluster):
        settings.backend.advance_parts(parts, settings, lambda number: log.record(number, True))
    for number, part in enumerate(parts):
        if part.found is None:
            part.advance(settings, partial(log.record, number, False))
            log.record(number, True)
    return _joined([p.found for p in parts if p.found]), _joined([p.effort for p in parts])


def _joined(pieces: list[Columns]) -> Columns:
    if len(pieces) == 1:
        return pieces[0]
    return type(pieces[0])._make(map(np.concatenate, zip(*pieces, strict=True)))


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
