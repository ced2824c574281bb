"""The tasks that run on a cluster's workers."""

import time
from contextlib import closing
from dataclasses import fields
from typing import Any

import numpy as np

from cpu_fallback.inputs import Sums
from gpu_rbergomi import fingerprint
from gpu_rbergomi.backends import select_backend
from gpu_rbergomi.batches import BLOCK_PATHS, Effort, batches, run_batch
from gpu_rbergomi.errors import BackendError
from gpu_rbergomi.part import Part, State
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.settings import Settings

# A task is long enough to hide the scheduler, and short enough that losing it costs little.
_TASK_SECONDS = 1.0

Orders = dict[str, Any]
"""Settings as a worker gets them, with the back end by name, as each worker opens its own."""


def introduce(where: Orders) -> tuple[str, str, str]:
    backend = _open(where)
    return backend.name, backend.default_convolution, backend.describe()


def _open(orders: Orders) -> Any:
    if orders["code"] != fingerprint.of_code():
        raise BackendError("A worker has another version of gpu-rbergomi. Install the same on all.")
    return select_backend(orders["backend"], orders["devices"])


def _settings(orders: Orders) -> Settings:
    given = {each.name: orders[each.name] for each in fields(Settings)}
    return Settings(**given | {"backend": _open(orders)})


def advance(plan: Plan, orders: Orders, state: State) -> State:
    settings, deadline = _settings(orders), time.monotonic() + _TASK_SECONDS
    part = Part(plan, settings, state)
    part.advance(settings, lambda: time.monotonic() > deadline)
    return part.state()


def block_sums(plan: Plan, orders: Orders, steps: int, paths: range) -> Sums:
    """The sums of each block, cut up as this worker's back end likes."""
    settings, count = _settings(orders), len(plan.scenarios)
    wanted = Effort(np.full(count, steps), np.full(count, paths.stop))
    work, whole = batches(plan, settings, np.full(count, paths.start), wanted), None
    with closing(settings.backend.run(run_batch, work, settings.threads)) as outcomes:
        for (job, own), sums in outcomes:
            if whole is None:
                sizes, blocks = (len(plan.log_strike), count), -(-len(paths) // BLOCK_PATHS)
                whole = [
                    np.empty((n, blocks, *s.shape[2:])) for n, s in zip(sizes, sums, strict=True)
                ]
            first = (own.start - paths.start) // BLOCK_PATHS
            owners = job.options, np.array(job.scenarios)
            for out, places, each in zip(whole, owners, sums, strict=True):
                out[places, first : first + each.shape[1]] = each
    assert whole is not None
    return Sums._make(whole)
