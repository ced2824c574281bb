"""A card's memory: what is free, what the totals may take, and handing it back."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import cupy

from gpu_rbergomi.backends.cuda.draws import forget
from gpu_rbergomi.backends.cuda.failures import translated
from gpu_rbergomi.backends.cuda.launch import on_device

_TOTALS_SHARE = 0.08  # of the free memory, for the totals of each chunk in hand
_MOST_TOTALS_MEMORY = 2**30


class DeviceMemory:
    """Implements `Memory`."""

    devices: tuple[int, ...]

    @translated()
    def totals_memory(self, threads: int) -> int:
        return min(int(_TOTALS_SHARE * free_memory(self.devices[0])), _MOST_TOTALS_MEMORY)

    @contextmanager
    def at_home(self) -> Iterator[None]:
        """On the first device."""
        with translated(), on_device(self.devices[0]), without_cub:
            yield

    @translated()
    def release_memory(self) -> None:
        """A kept table may lie in a large block of the pool, and would hold on to all of it."""
        forget()
        for device in self.devices:
            with on_device(device):
                cupy.fft.config.get_plan_cache().clear()
                cupy.get_default_memory_pool().free_all_blocks()
        cupy.get_default_pinned_memory_pool().free_all_blocks()


class _WithoutCub:
    """CuPy's CUB kernels come compiled, so the tests cannot run them, and they add in an order of
    their own. The switch is global, so it is put back when the last thread leaves."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before: tuple[list[int], list[int]] = [], []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                core = cupy._core
                self._before = core.get_routine_accelerators(), core.get_reduction_accelerators()
                self._choose([], [])
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._choose(*self._before)

    @staticmethod
    def _choose(routines: list[int], reductions: list[int]) -> None:
        cupy._core.set_routine_accelerators(routines)
        cupy._core.set_reduction_accelerators(reductions)


without_cub = _WithoutCub()


def free_memory(device: int) -> int:
    with on_device(device):
        pool = cupy.get_default_memory_pool()
        free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)
