"""The CUDA driver's modules and launches."""

import ctypes
import math
from typing import NamedTuple

from emulator.api import (
    INVALID_HANDLE,
    INVALID_VALUE,
    NOT_FOUND,
    CudaError,
    provides,
    write,
)
from emulator.build import build, scheduler
from emulator.machine import machine
from emulator.ptx.translate import Kernel, translate
from emulator.runtime import SHARED_BYTES


class Module(NamedTuple):
    library: ctypes.CDLL
    kernels: dict[str, Kernel]
    device: int


class Function(NamedTuple):
    name: str
    module: Module


@provides("p", "cuCtxGetCurrent")
def current_context(out):
    write(out, "Q", (1 + machine.device) * (machine.device in machine.started))


_ERROR_NAMES = {2: "OUT_OF_MEMORY", 999: "UNKNOWN"}


@provides("ip", "cuGetErrorName")
def error_name(code, out):
    write(out, "Q", _lasting(f"CUDA_ERROR_{_ERROR_NAMES.get(code, code)}"))


@provides("ip", "cuGetErrorString")
def error_string(code, out):
    write(out, "Q", _lasting(machine.last_error))


def _lasting(text):
    buffer = machine.objects.setdefault(text, ctypes.create_string_buffer(text.encode()))
    return ctypes.addressof(buffer)


@provides("pp", "cuModuleLoadData")
def load_module(out, image):
    text, kernels = translate(ctypes.string_at(image).decode())
    scheduler()
    library = build(text)
    library.map_globals()
    write(out, "Q", machine.new_handle(Module(library, kernels, machine.device)))


@provides("", "cuModuleUnload")
def unload_module():
    pass


@provides("ppp", "cuModuleGetFunction")
def get_function(out, handle, name):
    module, name = machine.objects[handle], ctypes.string_at(name).decode()
    if name not in module.kernels:
        raise CudaError(NOT_FOUND, f"there is no kernel {name}")
    write(out, "Q", machine.new_handle(Function(name, module)))


@provides("pip", "cuFuncGetAttribute")
def function_attribute(out, number, handle):
    name, module = machine.objects[handle]
    kernel = module.kernels[name]
    write(out, "i", {0: kernel.most_threads, 1: kernel.shared_bytes}.get(number, 0))


@provides("piiiiiiipp", "cuLaunchKernel")
def launch(handle, *configuration):
    name, module = machine.objects[handle]
    kernel, grid, block = module.kernels[name], configuration[:3], configuration[3:6]
    dynamic_bytes, _stream, arguments = configuration[6:]
    shared_bytes = kernel.shared_bytes + dynamic_bytes
    if module.device != machine.device:
        raise CudaError(INVALID_HANDLE, f"{name} was loaded on device {module.device}")
    if (
        min(*grid, *block) < 1
        or max(grid[1:]) > 65535
        or block[2] > 64
        or math.prod(block) > kernel.most_threads
        or shared_bytes > SHARED_BYTES
    ):
        raise CudaError(INVALID_VALUE, f"{name}: bad launch configuration {grid} {block}")
    machine.launches.append((machine.device, name, grid))
    shape = (ctypes.c_uint32 * 6)(*grid, *block)
    scheduler().sim_configure(shape, shared_bytes, machine.device, machine.reverse, machine.inexact)
    if code := module.library[kernel.launcher](ctypes.c_void_p(arguments)):
        raise CudaError(code, f"{name}: {scheduler().sim_last_error().decode()}")
