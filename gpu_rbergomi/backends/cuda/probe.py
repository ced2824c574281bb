"""Finds out whether a GPU really works, and if not, what to do about it."""

import ctypes
import os
import sys
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec

from gpu_rbergomi.backends.protocol import Backend
from gpu_rbergomi.errors import BackendError, InputError

_INSTALL = 'Install the extra for your driver: pip install ".[cuda13]", or ".[cuda12]" before 580.'


def gpu_is_expected() -> bool:
    """Whether there is CuPy, and a driver with devices on view. This does not import CuPy."""
    return _is_equipped() and os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1")


@cache
def _is_equipped() -> bool:
    """Asked once, as the search takes longer than a small pricing."""
    return find_spec("cupy") is not None and _has_driver()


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
    return CupyBackend(devices)


def device_count() -> int:
    """At least 1, or an error that says why there is none."""
    if find_spec("cupy") is None:
        raise _unavailable(f"CuPy is not installed. {_INSTALL}")
    if not _has_driver():
        raise _unavailable("there is no NVIDIA driver. In Docker, add --gpus all.")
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
    import cupy

    from gpu_rbergomi.backends.cuda import draws

    try:
        with cupy.cuda.Device(device):
            # CuPy's own kernels need the runtime's headers, which ours do not.
            words = draws.philox((0, 0, 0, 0), 0), (cupy.ones(1) + 1).get().tolist()
    except Exception as error:
        raise _unavailable(explain(error)) from error
    if words != ([0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8], [2.0]):
        raise _unavailable(f"device {device} gave a wrong answer to a known sum: {words}.")


def explain(error: Exception) -> str:
    """The likely cause and its cure, followed by what CuPy said."""
    said = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
    if "InsufficientDriver" in said or "UNSUPPORTED_PTX" in said:
        cause = "the NVIDIA driver is too old for this CuPy. CUDA 13 needs 580, and CUDA 12 525."
    elif "NoDevice" in said:
        cause = "the driver shows no device. See CUDA_VISIBLE_DEVICES."
    elif isinstance(error, MemoryError) or "MemoryAllocation" in said:
        cause = "the device has no free memory."
    elif "gpu-architecture" in said or "NO_BINARY_FOR_GPU" in said:
        cause = "this CUDA does not support the card. One older than Turing needs the cuda12 extra."
    elif "libnvrtc" in said.lower() or "nvrtc64" in said or "headers" in said:
        cause = f"NVRTC or the CUDA headers are missing. {_INSTALL}"
    elif isinstance(error, OSError) and error.filename:
        cause = "CuPy cannot write its kernel cache. Set CUPY_CACHE_DIR to a folder that it can."
    else:
        cause = "CuPy does not work here."
    return f"{cause} ({said})"
