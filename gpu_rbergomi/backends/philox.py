"""Philox4x32-10 in NumPy: the random words that every back end must give. The twin of philox.h."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rbergomi.common.arrays import Array

_LOW = 0xFFFFFFFF
_MULTIPLIERS = (np.uint64(0xD2511F53), np.uint64(0xCD9E8D57))
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)


def philox(counter: tuple[ArrayLike, ...], key: int) -> list[NDArray[np.uint32]]:
    """The four words for each counter, whose four parts are broadcast together."""
    w0, w1, w2, w3 = (np.atleast_1d(np.asarray(part, np.uint32)) for part in counter)
    key0, key1 = key & _LOW, key >> 32
    for _ in range(10):
        high0, low0 = _multiply(w0, _MULTIPLIERS[0])
        high1, low1 = _multiply(w2, _MULTIPLIERS[1])
        w0 = _mix(high1, w1, key0)
        w1 = low1
        w2 = _mix(high0, w3, key1)
        w3 = low0
        key0, key1 = (key0 + _KEY_STEPS[0]) & _LOW, (key1 + _KEY_STEPS[1]) & _LOW
    return [w0, w1, w2, w3]


def _multiply(words: Array, factor: np.uint64) -> tuple[Array, Array]:
    product = words.astype(np.uint64)
    product *= factor
    low = product.astype(np.uint32)
    product >>= np.uint64(32)
    return product.astype(np.uint32), low


def _mix(high: Array, word: Array, key: int) -> Array:
    high ^= np.uint32(key)
    return np.bitwise_xor(high, word, out=high if high.shape == word.shape else None)
