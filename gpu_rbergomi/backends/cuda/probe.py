"""Whether a GPU really works, and what CUDA's errors mean. Importing this does not import CuPy."""

import ctypes
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec

from gpu_rbergomi.backends.protocol import Backend
from gpu_rbergomi.common.errors import BackendError, InputError

INSTALL = 'Install the extra for your driver: pip install ".[cuda13]", or ".[cuda12]" before 580.'
FORKED = (
    "CUDA does not work in a process that was forked after a CUDA call. Give the pool "
    'mp_context=multiprocessing.get_context("spawn").'
)

# As the runtime, the driver, cuFFT and NVRTC say it.
_OUT_OF_MEMORY = "MemoryAllocation", "_OUT_OF_MEMORY", "CUFFT_ALLOC_FAILED"
_user: int | None = None
"""The process that has called CUDA. A fork inherits this, and the driver's broken state."""


@contextmanager
def translated() -> Iterator[None]:
    """CUDA's errors leave as a `MemoryError`, which calls for less work, or a `BackendError`."""
    try:
        yield
    except Exception as error:
        if isinstance(error, MemoryError) or not type(error).__module__.startswith("cupy"):
            raise
        if _is_out_of_memory(error):
            raise MemoryError(f"The GPU's driver is out of memory. ({_said(error)})") from error
        raise BackendError(f"The GPU failed: {explain(error)}") from error


def explain(error: Exception) -> str:
    """The likely cause and its cure, followed by what CuPy said."""
    said = _said(error)
    if "InsufficientDriver" in said or "UNSUPPORTED_PTX" in said:
        cause = "the NVIDIA driver is too old for this CuPy. CUDA 13 needs 580, and CUDA 12 525."
    elif "NoDevice" in said:
        cause = "the driver shows no device. See CUDA_VISIBLE_DEVICES."
    elif "InitializationError" in said or "NOT_INITIALIZED" in said:
        cause = f"the driver would not start. {FORKED}"
    elif _is_out_of_memory(error):
        cause = "the device has no free memory."
    elif "gpu-architecture" in said or "NO_BINARY_FOR_GPU" in said:
        cause = "this CUDA does not support the card. One older than Turing needs the cuda12 extra."
    elif "libnvrtc" in said.lower() or "nvrtc64" in said or "headers" in said:
        cause = f"NVRTC or the CUDA headers are missing. {INSTALL}"
    elif isinstance(error, OSError) and error.filename:
        cause = "CuPy cannot write its kernel cache. Set CUPY_CACHE_DIR to a folder that it can."
    else:
        cause = 'CuPy does not work here. `rbergomi check` tests it; backend="native" avoids it.'
    return f"{cause} ({said})"


def _is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in _OUT_OF_MEMORY)


def _said(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"


def gpu_is_expected() -> bool:
    """Whether there is CuPy, and a driver with devices on view. This does not import CuPy."""
    return _is_equipped() and os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1")


def gpu_is_present() -> bool:
    """Whether there is CuPy and a card for it. A cluster's login node has the driver alone."""
    if not gpu_is_expected():
        return False
    try:
        return device_count() > 0
    except BackendError as error:
        return "NoDevice" not in str(error)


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
    import cupy

    from gpu_rbergomi.backends.cuda import draws

    try:
        with cupy.cuda.Device(device):
            words = draws.philox((0, 0, 0, 0), 0)
    except Exception as error:
        raise _unavailable(explain(error)) from error
    if words != [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]:
        raise _unavailable(f"device {device} gave a wrong answer to a known sum: {words}.")
