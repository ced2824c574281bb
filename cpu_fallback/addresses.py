"""How the native library is told where an array is."""

import ctypes

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gpu_rbergomi.backends import recording
from gpu_rbergomi.common.arrays import Array


class Addresses:
    """Gives the address of an array's packed values, and keeps them alive as long as it lives, or
    as the recording does that is being made."""

    def __init__(self) -> None:
        self._kept: list[Array] = []
        self._is_recorded = recording.is_recording()

    def __call__(self, values: ArrayLike | None, dtype: DTypeLike = np.float64) -> int:
        if values is None:
            return 0
        array: Array = np.ascontiguousarray(values, dtype)
        self._kept.append(array)
        if self._is_recorded:
            recording.hold(array)
        try:
            return ctypes.addressof(ctypes.c_char.from_buffer(array))
        except (TypeError, ValueError):  # it is read-only or empty, and this way is slower
            return int(array.ctypes.data)

    def of_all(self, structures: list[ctypes.Structure]) -> int:
        packed = (type(structures[0]) * len(structures))(*structures)
        self._kept.append(packed)
        return ctypes.addressof(packed)
