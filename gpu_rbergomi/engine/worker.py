"""The tasks that run on a cluster's workers."""

import os
import socket
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.backends import Devices, fastest_backend, select_backend
from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.backends.cuda.probe import device_count
from gpu_rbergomi.backends.sums import Sums
from gpu_rbergomi.backends.workload import BLOCK_PATHS, Convolution, blocks_in
from gpu_rbergomi.common.arrays import to_host
from gpu_rbergomi.common.errors import BackendError
from gpu_rbergomi.engine import fingerprint
from gpu_rbergomi.engine.batches import Batch, GridGroup, cut
from gpu_rbergomi.engine.chunk import Chunk, State
from gpu_rbergomi.engine.hardware import Machine
from gpu_rbergomi.engine.pricer import Pricer, Task
from gpu_rbergomi.engine.scheduler import take_turn
from gpu_rbergomi.engine.worklist import Worklist

REVISION = 10
"""Of what a worker is sent, and of what it makes of its sums: the estimates, their statuses and
when to stop. Raise it for a change to any of those. The sums themselves have a `Signature`."""


class Orders(NamedTuple):
    """What comes with every task. The back end is given by name, as each worker opens its own."""

    revision: int
    signature: fingerprint.Signature
    backend: str
    devices: Devices
    threads: int


class Place(NamedTuple):
    """Workers in one place take the same card."""

    host: str
    visible_devices: str | None


class Introduction(NamedTuple):
    """What a back end's name means on a worker."""

    backend: str
    convolution: Convolution
    fallbacks: list[str]
    cards: int
    """Those on view, if the back end is the GPU's."""
    place: Place


def another_version(how: str = "which runs its tasks differently") -> BackendError:
    return BackendError(
        f"A worker has another version of gpu-rbergomi, {how}. Install the same on all."
    )


def introduce(backend: str, devices: Devices, may_take_gpu: bool = True) -> Introduction:
    if backend == "auto" and devices is None:
        opened, fallbacks = fastest_backend(may_take_gpu)
    else:
        opened = select_backend(backend, devices)
        fallbacks = []
    cards = device_count() if opened.name == "cupy" else 0
    return Introduction(opened.name, opened.default_convolution, fallbacks, cards, place())


def place() -> Place:
    return Place(socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES"))


@one_blas_thread
def advance(orders: Orders, task: Task, state: State, seconds: float) -> State:
    machine = _open(orders, task.pricer)
    chunk = Chunk(task, machine.backend)
    chunk.restore(state)
    take_turn(chunk, machine, seconds)
    return chunk.state()


@one_blas_thread
def block_sums(
    orders: Orders, pricer: Pricer[Any], worklist: Worklist, steps: int, paths: range
) -> Sums:
    """The sums of each block, cut up as this worker's back end likes."""
    machine = _open(orders, pricer)
    count = len(worklist.scenarios)
    whole = None
    rows = np.arange(count)
    grid_group = GridGroup(pricer, worklist.scenarios, steps)
    work = cut(
        Batch(grid_group, rows, worklist, rows, np.arange(len(worklist.strike)), paths),
        machine.batch_size,
    )
    with closing(machine.run(work)) as outcomes:
        for batch, sums in outcomes:
            if whole is None:
                sizes = (len(worklist.strike), count)
                blocks = blocks_in(paths)
                whole = [
                    np.empty((n, blocks, *s.shape[2:])) for n, s in zip(sizes, sums, strict=True)
                ]
            first = (batch.paths.start - paths.start) // BLOCK_PATHS
            owners = batch.options, batch.scenarios
            for out, places, array in zip(whole, owners, sums, strict=True):
                with machine.backend.at_home():
                    out[places, first : first + array.shape[1]] = to_host(array)
    assert whole is not None
    return Sums._make(whole)


def _open(orders: Orders, pricer: Pricer[Any]) -> Machine:
    """Every task is checked, as a worker may join at any time."""
    if orders.revision != REVISION:
        raise another_version()
    if not orders.signature.matches(fingerprint.signature(pricer)):
        raise another_version("which simulates these prices differently")
    return Machine(select_backend(orders.backend, orders.devices), orders.threads)
