"""Compiles kernels on first use, sends them their arrays, and launches them."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import cupy
import numpy as np

from gpu_rbergomi.backends import recording
from gpu_rbergomi.backends.cuda.source import NVRTC_OPTIONS, THREADS, source
from gpu_rbergomi.common.arrays import Array

_LOAD_ALIGNMENT = 16  # of the widest load


class CudaKernel:
    """A raw kernel checks none of its arguments. So every integer in the source is 64 bits wide,
    and every array must be packed."""

    def __init__(self, module: Any, name: str) -> None:
        self.name = name
        self._function = module.get_function(name)

    def __call__(self, threads: int, *arguments: object, rows: int = 1, layers: int = 1) -> None:
        """Run `threads` threads for each row and layer, which are blockIdx.y and blockIdx.z."""
        if threads and rows:  # a grid of 0 would run one block
            recording.hold(
                *(argument for argument in arguments if isinstance(argument, cupy.ndarray))
            )
            recording.start(partial(self.launch, threads, arguments, rows, layers))

    def launch(self, threads: int, arguments: Sequence[object], rows: int, layers: int) -> None:
        grid, block = (-(-threads // THREADS), rows, layers), (min(threads, THREADS),)
        self._function(grid, block, tuple(map(_argument, arguments)))


@contextmanager
def on_device(device: int) -> Iterator[None]:
    """CuPy's own block would go back to device 0 at its end, and CUDA would then start on that
    card. So a thread that was using no card stays on this one."""
    before = cupy.cuda.runtime.getDevice() if cupy.cuda.driver.ctxGetCurrent() else device
    cupy.cuda.runtime.setDevice(device)
    try:
        yield
    finally:
        cupy.cuda.runtime.setDevice(before)


def current_stream() -> tuple[int, int, int]:
    """A key for what is kept on a device. A table is safe to read only on the stream that fills it,
    and a thread may have a default stream of its own."""
    return cupy.cuda.runtime.getDevice(), threading.get_ident(), cupy.cuda.get_current_stream().ptr


def kernels(file: str, *names: str) -> list[CudaKernel]:
    """For the current device. They are compiled together, as one module."""
    return _kernels(file, names, cupy.cuda.runtime.getDevice())


def upload(*arrays: Array) -> Sequence[Array]:
    """The arrays on the device, as bytes. Those of NumPy go up in one copy. None stays None."""
    places = {}
    size = 0
    for number, array in enumerate(arrays):
        if isinstance(array, np.ndarray):
            places[number] = slice(size, size + array.nbytes)
            size += array.nbytes + -array.nbytes % _LOAD_ALIGNMENT
    if not places:
        return [_packed(array) for array in arrays]
    parcel = np.empty(size, np.uint8)
    for number, place in places.items():
        array = arrays[number]
        parcel[place].view(array.dtype).reshape(array.shape)[...] = array
    sent = cupy.asarray(parcel)
    return [
        sent[places[number]] if number in places else _packed(array)
        for number, array in enumerate(arrays)
    ]


def struct(*fields: object) -> Any:
    """A C structure of 64-bit integers and pointers, in this order. None is a null pointer.

    An array need live only until the launch: its memory is reused in the order of the stream.
    """
    if recording.is_recording():
        recording.hold(*(field for field in fields if isinstance(field, cupy.ndarray)))
    words = [field.data.ptr if isinstance(field, cupy.ndarray) else field or 0 for field in fields]
    return np.array(words, np.uint64).view(_words(len(words)))


@cache
def _words(count: int) -> np.dtype[np.void]:
    return np.dtype([("words", np.uint64, (count,))])


def _packed(array: Array) -> Array:
    return None if array is None else cupy.ascontiguousarray(array)


def _argument(value: object) -> object:
    if isinstance(value, cupy.ndarray) and not value.flags.c_contiguous:
        raise ValueError("a raw kernel would ignore this array's strides")
    return np.uint64(value) if isinstance(value, int) else value


@cache
def _kernels(file: str, names: tuple[str, ...], device: int) -> list[CudaKernel]:
    """A kernel belongs to the device that was current when it was loaded."""
    module = cupy.RawModule(
        code=source(file), options=NVRTC_OPTIONS, name_expressions=sorted({*names})
    )
    return [CudaKernel(module, name) for name in names]
