"""Times the host's part of a call on the CuPy back end, with no card.

The call runs through the real CuPy on the tests' emulator, whose kernels and copies are skipped and
whose own time is taken off the clock. What the card would have sent home is recorded first,
from the native back end, so the call takes the same course as it would on a card.
"""

import copy
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

from benchmarks import gpu_model
from benchmarks.gpu_model import Card, Launch
from cpu_fallback.native_backend import NativeBackend
from gpu_rbergomi.backends import Backend, programs, select_backend
from gpu_rbergomi.backends.programs import Payoffs
from gpu_rbergomi.backends.sums import Summary
from gpu_rbergomi.common.arrays import Floats, to_host
from gpu_rbergomi.estimators import exercise

Call = Callable[[Backend], object]
_LONG = 10  # seconds. None of the calls that take this long has a plan, so it is recorded once.
_INSTRUCTIONS = programs.Call._fields.index("instructions")


class Event(NamedTuple):
    at: float
    """The host's seconds so far."""
    kind: str
    what: Any


class Projection(NamedTuple):
    whole: float
    device: float


class Trace(NamedTuple):
    host: float
    events: list[Event]

    def count(self, kind: str) -> int:
        return sum(event.kind == kind for event in self.events)

    @property
    def launches(self) -> tuple[Launch, ...]:
        return tuple(event.what for event in self.events if event.kind == "launch")

    def share_of(self, kernel: str, card: Card) -> float:
        """Of the time for which the card is busy."""
        own = (launch for launch in self.launches if launch.kernel == kernel)
        taken = sum(gpu_model.seconds(launch, card) for launch in own)
        return taken / self.on(card).device

    def on(self, card: Card) -> Projection:
        """The card works through its queue in order, and the host stops only where it waits."""
        waited = busy = free_at = 0.0
        marks = {}
        for at, kind, what in self.events:
            if kind == "mark":
                marks[what] = free_at
            elif kind == "wait":
                waited = max(waited, marks.get(what, free_at) - at)
            else:
                cost = gpu_model.seconds if kind == "launch" else gpu_model.copy_seconds
                busy += (taken := cost(what, card))
                free_at = max(free_at, at + waited) + taken
        return Projection(self.host + waited, busy)


def traces(
    call: Call, repeats: int, before: Callable[[], None], card: Card = gpu_model.CARDS["H100"]
) -> Iterator[Trace]:
    """After a first that compiles and fills the memory pools. `before` runs ahead of each. The
    launches are sized for the card."""
    gpu, recorded, unpack = select_backend("cupy"), [], Summary.unpack
    gpu.card = card.as_the_back_end_sees_it()

    def record(products: Floats) -> Floats:
        recorded.append(products)
        return products

    def record_summary(*arguments: Any) -> Summary:
        recorded.append(copy.deepcopy(summary := unpack(*arguments)))
        return summary

    with (
        mock.patch.object(exercise, "to_host", record),  # the sums that fit a Bermudan's rule
        mock.patch.object(Summary, "unpack", record_summary),
    ):
        start = time.perf_counter()
        call(recorder := _recorder(gpu))
        first_time = recorded.copy()  # when the call may have a plan to prepare too
        if time.perf_counter() - start < _LONG:
            recorded.clear()
            call(recorder)
    for repeat in range(repeats + 1):
        before()
        trace = _Tracer(gpu, recorded if repeat else first_time).trace(call)
        if repeat:
            yield trace


def _recorder(gpu: Backend) -> Backend:
    class Recorder(NativeBackend):
        batch_size, totals_memory = map(staticmethod, (gpu.batch_size, gpu.totals_memory))

        def run(self, work, items, threads):
            """One batch ahead, as on a card, so that the parts take the same turns."""
            queued = deque()
            for item in items:
                queued += super().run(work, [item], threads)
                if len(queued) == 2:
                    yield queued.popleft()
            yield from queued

    return Recorder()


def _sizes(kernel: str, arguments: tuple[Any, ...], grids: int) -> tuple[tuple[int, ...], ...]:
    """As `Launch` has them."""
    if isinstance(arguments[0], int):
        return (arguments[:2],)
    words = arguments[0]["words"][0]
    if "paths<" not in kernel and "stored_normals" not in kernel:
        return (tuple(words[:8].tolist()),)
    by_grid = words.reshape(3, -1)[:grids].tolist()  # the structure ByGrid
    if "dated_paths" not in kernel:
        return tuple(tuple(grid[:5]) for grid in by_grid)
    # Of Dates: the dates, the steps, the streams, and the legs times the outputs on each date.
    return tuple(
        (grid[10], grid[12], grid[13], grid[11] * sum(map(bool, grid[-40:-5:5])))
        for grid in by_grid
    )


class _Tracer:
    def __init__(self, gpu: Backend, recorded: list[Summary | Floats]) -> None:
        self._gpu, self._recorded = gpu, deque(recorded)
        self._events: list[Event] = []
        self._ours: Launch | None = None
        self._calls: Any = None
        self._start = self._way_in = 0.0

    def trace(self, call: Call) -> Trace:
        import cupy

        from emulator.api import FUNCTIONS
        from gpu_rbergomi.backends.cuda.launch import CudaKernel

        launch, unpack, words = CudaKernel.launch, Summary.unpack, Payoffs.words

        def noted_words(payoffs, *arguments):
            self._calls = payoffs.calls
            return words(payoffs, *arguments)

        def named_launch(kernel, threads, arguments, rows, layers):
            sizes = _sizes(kernel.name, arguments, layers)
            if "payoff_programs" in kernel.name:
                sizes = ((int(self._calls[:, _INSTRUCTIONS].mean()),),)
            self._ours = Launch(kernel.name, threads * rows, sizes)
            launch(kernel, threads, arguments, rows, layers)

        def replay(fetch, *arguments):
            fetch(*arguments)
            return self._recorded.popleft()

        hooks = {
            name: (signature, self._off_the_clock(function))
            for name, (signature, function) in (FUNCTIONS | self._stand_ins()).items()
        }
        with ExitStack() as patches:
            patches.enter_context(mock.patch.dict(FUNCTIONS, hooks))
            patches.enter_context(mock.patch.object(CudaKernel, "launch", named_launch))
            patches.enter_context(mock.patch.object(Payoffs, "words", noted_words))
            patches.enter_context(mock.patch.object(Summary, "unpack", partial(replay, unpack)))
            patches.enter_context(mock.patch.object(exercise, "to_host", partial(replay, to_host)))
            self._start = time.perf_counter()
            for _ in range(200):
                cupy.cuda.runtime.getDevice()
            self._way_in = (time.perf_counter() - self._start) / 200
            self._start = time.perf_counter()
            call(self._gpu)
            return Trace(time.perf_counter() - self._start, self._events)

    def _stand_ins(self) -> dict[str, tuple[str, Callable[..., None]]]:
        def note(kind: str, what: object) -> None:
            self._events.append(Event(time.perf_counter() - self._start, kind, what))
            self._start -= gpu_model.LEAST_SECONDS  # for the driver's part in it

        def launch(_, across, down, deep, threads):
            note("launch", self._ours or Launch("", across * down * deep * threads))
            self._ours = None

        def transfer(target, source, size, direction):
            note("upload" if direction == 1 else "copy", size)

        return {
            "cuLaunchKernel": ("piiii", launch),
            "cudaMemcpyAsync": ("pppi", transfer),
            "cudaMemsetAsync": ("pip", lambda _, __, size: note("launch", Launch("", size // 16))),
            "cudaEventRecord": ("p", lambda event: note("mark", event)),
            "cudaEventSynchronize": ("p", lambda event: note("wait", event)),
            "cudaStreamSynchronize": ("", lambda: note("wait", None)),
        }

    def _off_the_clock(self, function: Callable[..., None]) -> Callable[..., None]:
        """With the time that it takes to get from CuPy into the emulator."""

        def paused(*arguments: int) -> None:
            start = time.perf_counter()
            function(*arguments)
            self._start += time.perf_counter() - start + self._way_in

        return paused
