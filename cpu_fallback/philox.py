"""Philox4x32-10 and the map to normals, in NumPy. The twin of philox.h and normals.h."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpu_fallback.inputs import Array, Precision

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
        w0, w1, w2, w3 = _mix(high1, w1, key0), low1, _mix(high0, w3, key1), low0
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


def normal_pair(radius_word: Array, angle_word: Array, dtype: Precision) -> tuple[Array, Array]:
    """Box and Muller's map. The uniform is never 0, so no normal is infinite."""
    radius = (radius_word >> 1).view(np.int32).astype(dtype)
    radius *= 2.0**-31
    radius += 2.0**-32
    np.log(radius, out=radius)
    radius *= -2
    np.sqrt(radius, out=radius)
    angle = angle_word.view(np.int32).astype(dtype)
    if dtype == "float32":
        angle *= np.pi * 2.0**-31
        return radius * np.cos(angle), radius * np.sin(angle)
    # NumPy's float64 sine and cosine are not vectorised. Half the angle's tangent gives both.
    angle *= np.pi * 2.0**-32
    tangent = np.tan(angle, out=angle)
    scaled = 2 * radius / (1 + tangent * tangent)
    return scaled - radius, scaled * tangent


def normals(seed: int, stream: int, samples: range, steps: int, dtype: Precision) -> Array:
    """Two normals for each sample and step, in an array of shape (2, samples, steps)."""
    sample = np.arange(samples.start, samples.stop, dtype=np.uint64)[:, None]
    step_pairs = (steps + 1) // 2
    # The early rounds work on a row or a column alone, until broadcasting joins them.
    words = philox((sample & _LOW, stream, np.arange(step_pairs)[None, :], sample >> 32), seed)
    drawn = np.empty((2, len(samples), 2 * step_pairs), dtype)
    drawn[0, :, 0::2], drawn[1, :, 0::2] = normal_pair(words[0], words[1], dtype)
    drawn[0, :, 1::2], drawn[1, :, 1::2] = normal_pair(words[2], words[3], dtype)
    return drawn[:, :, :steps]
