"""From a back end's name to a back end that works.

No other module imports `cpu_fallback`. This one does so only when asked for a back end, because
that package imports the contract from this one.
"""

import numbers
from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING

from gpu_rbergomi.backends.cuda import probe
from gpu_rbergomi.backends.protocol import Backend, Scheduling
from gpu_rbergomi.common.errors import BackendError, FallbackWarning, InputError, warn
from gpu_rbergomi.common.rules import checked_choice, checked_count

if TYPE_CHECKING:
    from cpu_fallback.finish import CompiledFinish

BACKENDS = ("cupy", "native", "numpy")
"""The fastest first."""

Devices = Iterable[int] | int | str | None


def select_backend(backend: str | Backend, devices: Devices = None) -> Backend:
    """The back end of that name. Only `"auto"` ever falls back, and not if given devices."""
    # One that was written for an earlier release lacks the newer kernels, and may not need them.
    if not isinstance(backend, str) and isinstance(backend, Scheduling):
        if devices is None:
            return backend
        raise InputError("devices was given with a back end that is already set up.")
    name = checked_choice("backend", backend, ["auto", *BACKENDS])
    if name == "cupy" or (name == "auto" and devices is not None):
        return probe.open_backend(_checked_devices(devices))
    if devices is not None:
        raise InputError(f"devices is {devices!r}, but the {name} back end uses no GPU.")
    if name == "auto":
        fastest, fallbacks = fastest_backend()
        for fallback in fallbacks:
            warn(fallback, FallbackWarning)
        return fastest
    return _native() if name == "native" else _numpy()


def fastest_backend(may_take_gpu: bool = True) -> tuple[Backend, list[str]]:
    """With the reason for each one that should have worked and did not."""
    fallbacks: list[str] = []
    if may_take_gpu and probe.gpu_is_expected():
        try:
            return probe.open_backend(None), fallbacks
        except BackendError as error:
            fallbacks.append(f"Running on the CPU. {error}")
    try:
        return _native(), fallbacks
    except BackendError as error:
        return _numpy(), [*fallbacks, f"Running on NumPy, which is many times slower. {error}"]


@cache
def compiled_finish() -> "CompiledFinish | None":
    """If the native library is there."""
    import cpu_fallback.finish
    import cpu_fallback.library

    try:
        fastest = cpu_fallback.library.instruction_sets()[-1]
        return cpu_fallback.finish.CompiledFinish(cpu_fallback.library.load(fastest))
    except cpu_fallback.library.LibraryError:
        return None


def _numpy() -> Backend:
    import cpu_fallback.numpy_backend

    return cpu_fallback.numpy_backend.NumpyBackend()


def _native() -> Backend:
    import cpu_fallback.library
    import cpu_fallback.native_backend

    try:
        return cpu_fallback.native_backend.NativeBackend()
    except cpu_fallback.library.LibraryError as error:
        raise BackendError(f"The native back end is not available: {error}.") from error


def _checked_devices(devices: Devices) -> list[int] | str | None:
    if devices is None:
        return None
    if isinstance(devices, str):
        return checked_choice("devices", devices, ["all"])
    listed = [devices] if isinstance(devices, int | numbers.Number) else list(devices)
    checked = [checked_count("a device", device, 0, 1023) for device in listed]
    if not checked or len(set(checked)) < len(checked):
        raise InputError(f"devices is {checked}, but must name at least one, and none twice.")
    return checked
