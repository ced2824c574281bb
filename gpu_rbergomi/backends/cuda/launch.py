"""Compiles kernels on first use, and launches them with arguments of the right width."""

from functools import cache
from typing import Any

import cupy
import numpy as np

from gpu_rbergomi.backends.cuda.source import OPTIONS, source

_THREADS = 128  # as in draws.cu


def launch(file: str, name: str, threads: int, *arguments: object, rows: int = 1) -> None:
    """Run `threads` threads, `rows` times over. A raw kernel checks none of its arguments, so
    every integer in the source is 64 bits wide, and every array must be packed."""
    if threads and rows:  # a grid of 0 would run one block
        grid, block = (-(-threads // _THREADS), rows), (min(threads, _THREADS),)
        kernel = _kernel(file, name, cupy.cuda.Device().id)
        kernel(grid, block, tuple(map(_argument, arguments)))


def struct(*fields: object) -> Any:
    """A C structure of 64-bit integers and pointers, in this order. None is a null pointer.

    An array need live only until the launch: its memory is reused in the order of the stream.
    """
    words = [field.data.ptr if isinstance(field, cupy.ndarray) else field or 0 for field in fields]
    return np.array([(words,)], [("words", np.uint64, len(words))])


def _argument(value: object) -> object:
    if isinstance(value, cupy.ndarray) and not value.flags.c_contiguous:
        raise ValueError("a raw kernel would ignore this array's strides")
    return np.uint64(value) if isinstance(value, int) else value


@cache
def _kernel(file: str, name: str, device: int) -> Any:
    """A kernel belongs to the device that was current when it was loaded."""
    module = cupy.RawModule(code=source(file), options=OPTIONS, name_expressions=[name])
    return module.get_function(name)
