"""From a back end's name to a back end that works."""

from collections.abc import Callable

from cpu_fallback.library import LibraryError
from cpu_fallback.native_backend import NativeBackend
from cpu_fallback.numpy_backend import NumpyBackend
from gpu_rbergomi.backends.protocol import Backend
from gpu_rbergomi.errors import BackendError, FallbackWarning, warn
from gpu_rbergomi.rules import checked_choice


def _cupy() -> Backend:
    raise BackendError(
        "The cupy back end is not available: this release runs on the CPU only. "
        "Use the back end auto, native or numpy."
    )


def _native() -> Backend:
    try:
        return NativeBackend()
    except LibraryError as error:
        raise BackendError(f"The native back end is not available: {error}.") from error


def _auto() -> Backend:
    try:
        return _native()
    except BackendError as error:
        warn(f"Running on NumPy, which is many times slower. {error}", FallbackWarning)
        return NumpyBackend()


BACKENDS: dict[str, Callable[[], Backend]] = {
    "auto": _auto,
    "cupy": _cupy,
    "native": _native,
    "numpy": NumpyBackend,
}


def select_backend(backend: str | Backend) -> Backend:
    """The back end of that name. Only `"auto"` ever falls back to another."""
    if not isinstance(backend, str) and isinstance(backend, Backend):
        return backend
    return BACKENDS[checked_choice("backend", backend, BACKENDS)]()
