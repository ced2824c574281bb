"""What CUDA's errors mean. Importing this does not import CuPy."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from gpu_rbergomi.common.errors import BackendError
from gpu_rbergomi.common.wording import listed

INSTALL = 'Install the extra for your driver: pip install ".[cuda13]", or ".[cuda12]" before 580.'
FORKED = (
    "CUDA does not work in a process that was forked after a CUDA call. Give the pool "
    'mp_context=multiprocessing.get_context("spawn").'
)

# As the runtime, the driver, cuFFT and NVRTC say it.
_OUT_OF_MEMORY = "MemoryAllocation", "_OUT_OF_MEMORY", "CUFFT_ALLOC_FAILED"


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
    if "NoDevice" in said:
        cause = "the driver shows no device. See CUDA_VISIBLE_DEVICES."
    elif "InitializationError" in said or "NOT_INITIALIZED" in said:
        cause = f"the driver would not start. {FORKED}"
    elif _is_out_of_memory(error):
        cause = "the device has no free memory."
    elif clash := _clash():
        cause = clash
    elif "InsufficientDriver" in said or "UNSUPPORTED_PTX" in said:
        cause = "the NVIDIA driver is too old for this CuPy. CUDA 13 needs 580, and CUDA 12 525."
    elif "gpu-architecture" in said or "NO_BINARY_FOR_GPU" in said:
        cause = "this CUDA does not support the card. One older than Turing needs the cuda12 extra."
    elif "libnvrtc" in said.lower() or "nvrtc64" in said or "headers" in said:
        cause = f"NVRTC or the CUDA headers are missing. {INSTALL}"
    elif isinstance(error, OSError) and error.filename:
        cause = "CuPy cannot write its kernel cache. Set CUPY_CACHE_DIR to a folder that it can."
    else:
        cause = 'CuPy does not work here. `rbergomi check` tests it; backend="native" avoids it.'
    return f"{cause} ({said})"


def _clash() -> str:
    """What is wrong, if another package has brought another CuPy or another CUDA."""
    from importlib import metadata  # slow to import

    own_environment = "Or install gpu-rbergomi in a virtual environment of its own."
    builds = [f"cupy-cuda{major}x" for major in (11, 12, 13)]
    builds = [name for name in builds if any(metadata.distributions(name=name))]
    if len(builds) > 1:
        return (
            f"{listed(builds)} are both installed, and overwrite each other. Uninstall both, and "
            f"install one. {own_environment}"
        )
    with suppress(Exception):  # whatever stops these is a fault of another kind
        cuda = sys.modules["cupy"].cuda
        built = cuda.runtime.runtimeGetVersion() // 1000
        loaded, _ = cuda.nvrtc.getVersion()
        if built != loaded:
            return (
                f"this CuPy is for CUDA {built}, but has loaded NVRTC {loaded}, which another "
                f"package such as PyTorch has brought. Uninstall cupy-cuda{built}x and take the "
                f"extra cuda{loaded}, if your driver and card allow. {own_environment}"
            )
    return ""


def _is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in _OUT_OF_MEMORY)


def _said(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
