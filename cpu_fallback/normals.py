"""Normals from Philox's words and from Sobol points. The twin of normals.h and sobol.h."""

from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from gpu_rbergomi.backends.philox import philox
from gpu_rbergomi.backends.simulation import SCRAMBLE_STREAM, SobolDesign
from gpu_rbergomi.backends.sums import SCRAMBLES
from gpu_rbergomi.common.arrays import Array, Precision, reverse_bits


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


class SobolNormals:
    """Draws the z and u of any samples."""

    def __init__(self, design: SobolDesign, seed: int, dtype: Precision) -> None:
        self._design, self._dtype = design, dtype
        coordinates = np.arange(design.directions.shape[1])
        keys = philox((np.arange(SCRAMBLES)[:, None], SCRAMBLE_STREAM, coordinates, 0), seed)
        self._keys = keys[0], keys[1] | 1, keys[2] << 1

    def words(self, samples: range) -> Array:
        """The scrambled points, of shape (samples, coordinates)."""
        points, scrambles = np.divmod(np.arange(samples.start, samples.stop), SCRAMBLES)
        distinct = np.arange(points[0], points[-1] + 1)
        common = np.zeros((len(distinct), self._design.directions.shape[1]), np.uint32)
        for bit in range(int(points[-1]).bit_length()):
            common[distinct >> bit & 1 == 1] ^= self._design.directions[bit]
        words = common[points - points[0]]
        words += self._keys[0][scrambles]
        words *= self._keys[1][scrambles]
        words ^= words * self._keys[2][scrambles]
        return reverse_bits(words) | 1

    def __call__(self, samples: range) -> tuple[Array, Array, Array]:
        """z and u, of shape (samples, steps), and Σ z. u is empty if the design has none."""
        design = self._design
        steps = len(self._design.lefts)
        normals = ndtri(self.words(samples) * 2.0**-32)
        # Steps go first here, so that each level of the bridge moves whole rows.
        fresh = design.spreads[:, None] * normals[:, :steps].T
        increments = np.empty_like(fresh, order="C")
        increments[0] = fresh[0]
        for start, stop in pairwise(design.generations):
            level = slice(start, stop)
            sums = increments[design.lefts[level]]
            left = design.shares[level, None] * sums + fresh[level]
            increments[design.lefts[level]] = left
            increments[design.rights[level]] = sums - left
        z = np.ascontiguousarray(increments.T, self._dtype)
        return z, normals[:, steps:].astype(self._dtype), fresh[0]
