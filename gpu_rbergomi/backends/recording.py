"""A run of kernels that can be repeated on new inputs, with no Python in between.

While one is being made, a back end notes each kernel that it starts, and each array that the kernel
reads or writes. The arrays then stay where they are: on a card, in its memory.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from gpu_rbergomi.backends.sums import Summary
from gpu_rbergomi.common.arrays import Array, Floats

Outcome = TypeVar("Outcome")


class Recording:
    """For one thread at a time. What it gives holds only until it is next run."""

    def __init__(
        self,
        load: Callable[[Sequence[Floats]], None],
        around: Callable[[Callable[[], Summary]], Summary] = lambda work: work(),
    ) -> None:
        """`load` puts new inputs where the kernels read them. `around` runs the whole."""
        self._load, self._around = load, around
        self._steps: list[Callable[[], Any]] = []
        self._arrays: dict[int, Array] = {}

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays.values())

    def run(self, inputs: Sequence[Floats]) -> Summary:
        """They must have the shapes of the first."""

        def replay() -> Summary:
            self._load(inputs)
            for step in self._steps:
                summary: Summary = step()
            return summary

        return self._around(replay)

    @contextmanager
    def listening(self) -> Iterator[None]:
        before = _current.set(self)
        try:
            yield
        finally:
            _current.reset(before)


_current: ContextVar[Recording | None] = ContextVar("recording", default=None)


def is_recording() -> bool:
    return _current.get() is not None


def start(step: Callable[[], Outcome]) -> Outcome:
    """Runs a kernel, or fetches its results."""
    if recording := _current.get():
        recording._steps.append(step)
    return step()


def hold(*arrays: Array) -> None:
    """Says that a kernel knows these by their addresses."""
    if recording := _current.get():
        for array in arrays:
            owner = array.base if hasattr(array.base, "nbytes") else array
            recording._arrays[id(owner)] = owner
