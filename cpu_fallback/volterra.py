"""The Volterra process from its normals, as whole arrays."""

import numpy as np
from scipy import fft

from cpu_fallback.inputs import Array, Exponentials, Precision, Process


class Volterra:
    """Gives Y at the start of every step, from normals of shape (samples, steps)."""

    def __init__(self, process: Process, steps: int, dtype: Precision) -> None:
        self._process = process
        # Any shorter, and the end of the path would wrap round into its beginning.
        self._size = fft.next_fast_len(max(2 * steps - 2, 1), real=True)
        spectrum = fft.rfft(process.weights[:steps], self._size)
        self._spectrum = spectrum.astype(np.result_type(np.dtype(dtype), 1j))

    def __call__(self, increments: Array, residuals: Array) -> Array:
        process, earlier = self._process, increments[:, :-1]
        volterra = np.zeros_like(increments)
        if not earlier.size:
            return volterra
        if process.residual_weight:
            np.multiply(residuals[:, :-1], process.residual_weight, out=volterra[:, 1:])
        if process.exponentials is None:
            volterra[:, 1:] += self._by_fft(earlier)
        else:
            volterra[:, 1:] += self._by_recursion(earlier, process.exponentials)
        return volterra

    def _by_fft(self, increments: Array) -> Array:
        spectrum = fft.rfft(increments, self._size)
        spectrum *= self._spectrum
        return fft.irfft(spectrum, self._size, overwrite_x=True)[:, : increments.shape[1]]

    def _by_recursion(self, increments: Array, exponentials: Exponentials) -> Array:
        from scipy.signal import lfilter  # takes half a second to import

        total = float(self._process.weights[0]) * increments
        for decay, loading in zip(*exponentials, strict=True):
            total += lfilter([0, loading], [1, -decay], increments)
        return total
