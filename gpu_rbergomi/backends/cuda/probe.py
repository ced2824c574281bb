"""Whether a GPU really works. Importing this does not import CuPy."""

import ctypes
import os
import sys
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec

from gpu_rbergomi.backends.cuda.failures import FORKED, INSTALL, explain
from gpu_rbergomi.backends.protocol import Backend
from gpu_rbergomi.common.errors import BackendError, InputError

_user: int | None = None
"""The process that has called CUDA. A fork inherits this, and the driver's broken state."""
_opened: set[int] = set()


def gpu_is_expected() -> bool:
    """Whether there is CuPy, and a driver or a container that is meant to have one, and no device
    is hidden on purpose. This does not import CuPy."""
    return _is_equipped() and os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1")


def gpu_is_present() -> bool:
    """Whether there is CuPy and a card for it. A cluster's login node has the driver alone."""
    if not gpu_is_expected() or not _has_driver():
        return False
    try:
        return device_count() > 0
    except BackendError as error:
        return "NoDevice" not in str(error)


@cache
def _is_equipped() -> bool:
    """Asked once, as the search takes longer than a small pricing."""
    return find_spec("cupy") is not None and ("NVIDIA_REQUIRE_CUDA" in os.environ or _has_driver())


def open_backend(devices: Sequence[int] | str | None) -> Backend:
    """The back end on these devices, `"all"` of them, or CuPy's current one."""
    count = device_count()
    import cupy

    from gpu_rbergomi.backends.cuda.backend import CupyBackend

    if devices is None:
        devices = [cupy.cuda.Device().id]
    elif isinstance(devices, str):
        devices = range(count)
    for device in devices:
        if device >= count:
            raise InputError(f"devices has {device}, but this machine's are 0 to {count - 1}.")
        _try_kernel(device)
        _opened.add(device)
    return CupyBackend(devices)


def release_memory() -> None:
    """Hand the GPU memory that CuPy keeps for reuse back to the driver, for PyTorch or another
    process to have. Arrays that you still hold stay as they are. With no GPU it does nothing."""
    if _opened and _user == os.getpid():
        from gpu_rbergomi.backends.cuda.backend import CupyBackend

        CupyBackend(sorted(_opened)).release_memory()


def device_count() -> int:
    """At least 1, or an error that says why there is none."""
    global _user
    if find_spec("cupy") is None:
        raise _unavailable(f"CuPy is not installed. {INSTALL}")
    if not _has_driver():
        raise _unavailable("there is no NVIDIA driver. In Docker, add --gpus all.")
    if _user not in (None, os.getpid()):
        raise _unavailable(FORKED)
    _user = os.getpid()
    try:
        import cupy

        return int(cupy.cuda.runtime.getDeviceCount())
    except Exception as error:  # CuPy's own errors cannot be named until it has been imported
        raise _unavailable(explain(error)) from error


def _unavailable(why: str) -> BackendError:
    return BackendError(f"The cupy back end is not available: {why}")


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


@cache
def _try_kernel(device: int) -> None:
    """Only a compiled kernel that has run shows that everything is there. Successes are kept."""
    from gpu_rbergomi.backends.cuda import draws, launch

    try:
        with launch.on_device(device):
            words = draws.philox((0, 0, 0, 0), 0)
    except Exception as error:
        raise _unavailable(explain(error)) from error
    if words != [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]:
        raise _unavailable(f"device {device} gave a wrong answer to a known sum: {words}.")
