"""Batched one-dimensional real transforms. The plans are CuPy's, and the arithmetic is NumPy's."""

import ctypes

import numpy as np

from emulator.api import provides, write
from emulator.machine import machine
from emulator.memory import require_on_device


@provides("", "cufftSetAutoAllocation", "cufftSetStream", "cufftSetWorkArea", "cufftDestroy")
def nothing_to_do():
    pass


@provides("p", "cufftGetVersion")
def version(out):
    write(out, "i", 12000)


@provides("p", "cufftCreate")
def create(out):
    write(out, "i", machine.new_handle())


@provides("iiiip", "cufftMakePlan1d")
def make_plan(handle, size, kind, batch, work_bytes_out):
    machine.objects[handle] = size, batch
    write(work_bytes_out, "Q", 8 * size * batch)


def _rows(address, dtype, batch, length):
    size = batch * length * np.dtype(dtype).itemsize
    require_on_device(address, size)
    return np.ndarray((batch, length), dtype, (ctypes.c_char * size).from_address(address))


def _provide_transforms(real, complex_, forward_name, backward_name):
    @provides("ipp", forward_name)
    def forward(handle, source, target):
        size, batch = machine.objects[handle]
        _rows(target, complex_, batch, size // 2 + 1)[:] = np.fft.rfft(
            _rows(source, real, batch, size)
        )

    @provides("ipp", backward_name)
    def backward(handle, source, target):
        size, batch = machine.objects[handle]
        spectrum = _rows(source, complex_, batch, size // 2 + 1)
        values = np.fft.irfft(spectrum, size, norm="forward")
        spectrum[:] = np.nan  # cuFFT may destroy this input
        _rows(target, real, batch, size)[:] = values


_provide_transforms(np.float32, np.complex64, "cufftExecR2C", "cufftExecC2R")
_provide_transforms(np.float64, np.complex128, "cufftExecD2Z", "cufftExecZ2D")
