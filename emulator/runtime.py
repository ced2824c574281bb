"""The CUDA runtime's devices, streams and events. All work is done by the time a call returns."""

import ctypes
from importlib import metadata

from emulator.api import INVALID_DEVICE, CudaError, provides, write
from emulator.machine import COMPUTE_CAPABILITY, NAME, machine

CUDA_MAJOR = 13 if any(metadata.distributions(name="cupy-cuda13x")) else 12
SHARED_BYTES, MOST_THREADS = 49152, 1024
_BLOCK_LIMITS = (MOST_THREADS, 1024, 1024, 64)
_GRID_LIMITS = (2**31 - 1, 65535, 65535)

_ATTRIBUTES = {  # by their numbers in cudaDeviceAttr
    **dict(enumerate((*_BLOCK_LIMITS, *_GRID_LIMITS), start=1)),
    8: SHARED_BYTES,
    9: 65536,  # constant memory
    10: 32,  # warp size
    12: 65536,  # registers a block
    39: 2048,  # threads a multiprocessor
    41: 1,  # unified addressing
    75: COMPUTE_CAPABILITY[0],
    76: COMPUTE_CAPABILITY[1],
    97: SHARED_BYTES,
}


@provides("", "cudaDeviceSynchronize", "cudaStreamSynchronize", "cudaEventSynchronize")
def synchronise():
    machine.calls["synchronisations"] += 1


@provides("", "cudaEventQuery", "cudaStreamQuery", "cudaEventRecord", "cudaStreamWaitEvent")
@provides("", "cudaStreamDestroy", "cudaEventDestroy", "cudaGetLastError")
def nothing_to_do():
    pass


@provides("p", "cudaStreamCreate", "cudaStreamCreateWithFlags", "cudaStreamCreateWithPriority")
@provides("p", "cudaEventCreate", "cudaEventCreateWithFlags")
def create(out):
    write(out, "Q", machine.new_handle())


@provides("p", "cudaEventElapsedTime")
def elapsed_time(out):
    write(out, "f", float("nan"))  # an emulator has no honest timings


@provides("pp", "cudaStreamIsCapturing")
def is_capturing(stream, out):
    write(out, "i", 0)


@provides("p", "cudaGetDeviceCount")
def device_count(out):
    write(out, "i", machine.devices)


@provides("p", "cudaGetDevice", "cuCtxGetDevice")
def get_device(out):
    write(out, "i", machine.device)


@provides("i", "cudaSetDevice")
def set_device(device):
    if not 0 <= device < machine.devices:
        raise CudaError(INVALID_DEVICE, f"there is no device {device}")
    machine.device = device
    machine.started.add(device)  # as CUDA 12 does


@provides("p", "cudaDriverGetVersion")
def driver_version(out):
    write(out, "i", CUDA_MAJOR * 1000 + 90)


@provides("pi", "cudaDeviceGetAttribute")
def attribute(out, number):
    settings = {16: machine.processors, 17: machine.has_watchdog, 87: machine.fp64_ratio}
    write(out, "i", (_ATTRIBUTES | settings).get(number, 0))


@provides("p", "cudaGetDeviceProperties", "cudaGetDeviceProperties_v2")
def properties(out):
    """The offsets are those of cudaDeviceProp, which lost a member in CUDA 13."""
    ctypes.memset(out, 0, 1000)
    sizes = machine.memory, SHARED_BYTES, 65536, 32, 2**31 - 1
    write(out, "288sQQiiQ7i", NAME.encode(), *sizes, *_BLOCK_LIMITS, *_GRID_LIMITS)
    write(out + 352, "Qii", 65536, *COMPUTE_CAPABILITY)
    write(out + (384 if CUDA_MAJOR == 13 else 388), "i", machine.processors)
