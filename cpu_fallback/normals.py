"""Normals from Philox's words, in NumPy. The twin of normals.h."""

import numpy as np

from gpu_rbergomi.backends.philox import philox
from gpu_rbergomi.common.arrays import Array, Precision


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
    low, high = sample & 0xFFFFFFFF, sample >> 32
    words = philox((low, stream, np.arange(step_pairs)[None, :], high), seed)
    drawn = np.empty((2, len(samples), 2 * step_pairs), dtype)
    drawn[0, :, 0::2], drawn[1, :, 0::2] = normal_pair(words[0], words[1], dtype)
    drawn[0, :, 1::2], drawn[1, :, 1::2] = normal_pair(words[2], words[3], dtype)
    return drawn[:, :, :steps]
