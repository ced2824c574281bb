"""The Volterra process and the vol, as whole arrays."""

import math

import numpy as np

from gpu_rbergomi.arrays import Array, Precision
from gpu_rbergomi.backends.types import Process

# As in paths.h, which gives the reason.
_EXPONENT_LIMIT = 80


class Volterra:
    """Gives the Y of every step, by FFT, from normals of shape (samples, steps)."""

    def __init__(
        self, process: Process, steps: int, dtype: Precision, by_cells: bool = False
    ) -> None:
        import scipy.fft  # slow to import, and the compiled back ends price without it

        self._process, self._by_cells = process, by_cells
        self._fft = scipy.fft  # NumPy's own is slow in float32
        # Any shorter, and the end of the path would wrap round into its beginning.
        self._size = scipy.fft.next_fast_len(max(2 * steps - 2 + by_cells, 1), real=True)
        spectrum = scipy.fft.rfft(process.weights[:steps], self._size)
        self._spectrum = spectrum.astype(np.result_type(np.dtype(dtype), 1j))

    def __call__(self, increments: Array, residuals: Array) -> Array:
        if self._by_cells:
            return self._convolve(increments)
        volterra, earlier = np.zeros_like(increments), increments[:, :-1]
        if not earlier.size:
            return volterra
        if residual_weight := self._process.residual_weight:
            np.multiply(residuals[:, :-1], residual_weight, out=volterra[:, 1:])
        volterra[:, 1:] += self._convolve(earlier)
        return volterra

    def _convolve(self, increments: Array) -> Array:
        spectrum = self._fft.rfft(increments, self._size)
        spectrum *= self._spectrum
        return self._fft.irfft(spectrum, self._size)[:, : increments.shape[1]]


class RecursiveVolterra(Volterra):
    def _convolve(self, increments: Array) -> Array:
        from scipy.signal import lfilter  # takes half a second to import

        assert self._process.exponentials is not None
        total = float(self._process.weights[0]) * increments
        for decay, loading in zip(*self._process.exponentials, strict=True):
            total += lfilter([0, loading], [1, -decay], increments)
        return total


def exponential(exponent: Array) -> Array:
    """It stops growing short of overflow, as its twin in shapes.h does."""
    return np.exp(np.minimum(exponent, (np.finfo(exponent.dtype).maxexp - 17) * math.log(2)))


def vol_factors(scale: float | Array, volterra: Array) -> Array:
    """√(V dt) is a step's level times this on a path, and over this on its mirror image."""
    return np.exp(np.clip(scale * volterra, -_EXPONENT_LIMIT, _EXPONENT_LIMIT))
