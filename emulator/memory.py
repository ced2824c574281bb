"""Device memory: host memory whose bounds and owner the scheduler knows."""

import ctypes

from emulator.api import INVALID_VALUE, OUT_OF_MEMORY, CudaError, provides, write
from emulator.build import scheduler
from emulator.machine import machine

_ALIGNMENT = 512
_DIRECTIONS = ("host to host", "host to device", "device to host", "device to device", "inferred")

_libc = ctypes.CDLL(None)
_libc.aligned_alloc.argtypes = [ctypes.c_size_t, ctypes.c_size_t]
_libc.aligned_alloc.restype = ctypes.c_uint64
_libc.free.argtypes = [ctypes.c_void_p]


def require_on_device(address, size):
    if size and not scheduler().sim_owns(address, size):
        raise CudaError(INVALID_VALUE, f"{size} bytes at {address:#x} are outside device memory")


def _allocate(size):
    """With a gap after it, so that an overrun does not land in the next allocation."""
    return _libc.aligned_alloc(_ALIGNMENT, size + -size % _ALIGNMENT + _ALIGNMENT)


@provides("pp", "cudaMalloc")
def malloc(out, size):
    if size > machine.free_memory():
        machine.calls["refused allocations"] += 1
        raise CudaError(OUT_OF_MEMORY, f"{size} bytes are not free")
    address = _allocate(size)
    ctypes.memset(address, 0xFF, size)  # fresh memory reads as NaN
    machine.allocations[address] = machine.device, size
    scheduler().sim_map(address, size, machine.device)
    write(out, "Q", address)


@provides("p", "cudaFree")
def free(address):
    if address:
        del machine.allocations[address]
        scheduler().sim_map(address, 0, 0)
        _libc.free(address)


@provides("pp", "cudaHostAlloc")
def host_alloc(out, size):
    write(out, "Q", _allocate(size))


@provides("p", "cudaFreeHost")
def host_free(address):
    _libc.free(address)


@provides("pp", "cudaMemGetInfo")
def memory_info(free_out, total_out):
    write(free_out, "Q", machine.free_memory())
    write(total_out, "Q", machine.memory)


@provides("pp", "cudaPointerGetAttributes")
def pointer_attributes(out, address):
    """The kind of memory, its device, and its device and host addresses."""
    if scheduler().sim_owns(address, 1):
        write(out, "iiQQ", 2, machine.device, address, 0)
    else:
        write(out, "iiQQ", 0, -2, 0, address)


@provides("pip", "cudaMemset", "cudaMemsetAsync")
def memset(address, value, size):
    require_on_device(address, size)
    ctypes.memset(address, value, size)


@provides("pppi", "cudaMemcpy", "cudaMemcpyAsync")
def memcpy(target, source, size, kind):
    direction = _DIRECTIONS[kind]
    if direction.startswith("device"):
        require_on_device(source, size)
    if direction.endswith("device"):
        require_on_device(target, size)
    machine.calls[direction] += 1
    machine.calls[f"bytes {direction}"] += size
    ctypes.memmove(target, source, size)
