"""The Volterra process, in NumPy."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision


class Volterra:
    """Gives the Y of every step, by FFT, from normals of shape (samples, steps)."""

    def __init__(
        self, weights: Floats, residual_weight: float, dtype: Precision, by_cells: bool = False
    ) -> None:
        import scipy.fft  # slow to import, and the compiled back ends price without it

        self._residual_weight, self._by_cells = residual_weight, by_cells
        self._fft = scipy.fft  # NumPy's own is slow in float32
        # Any shorter, and the end of the path would wrap round into its beginning.
        self._size = scipy.fft.next_fast_len(
            max(2 * len(weights) - (1 if by_cells else 2), 1), real=True
        )
        spectrum = scipy.fft.rfft(weights, self._size)
        self._spectrum = spectrum.astype(np.result_type(np.dtype(dtype), 1j))

    def __call__(self, increments: Array, residuals: Array) -> Array:
        if self._by_cells:
            return self._convolve(increments)
        volterra = np.zeros_like(increments)
        earlier = increments[:, :-1]
        if not earlier.size:
            return volterra
        if self._residual_weight:
            np.multiply(residuals[:, :-1], self._residual_weight, out=volterra[:, 1:])
        volterra[:, 1:] += self._convolve(earlier)
        return volterra

    def _convolve(self, increments: Array) -> Array:
        spectrum = self._fft.rfft(increments, self._size)
        spectrum *= self._spectrum
        return self._fft.irfft(spectrum, self._size)[:, : increments.shape[1]]


class RecursiveVolterra(Volterra):
    """From the rows of a `Recursion`, and the row of each step."""

    def __init__(self, recursion: Sequence[Floats], rows: Integers, by_cells: bool) -> None:
        self._recursion, self._rows, self._by_cells = recursion, rows, by_cells
        self._residual_weight = float(recursion[0][rows[0], 1])

    def _convolve(self, increments: Array) -> Array:
        from scipy.signal import lfilter  # takes half a second to import

        nearest, loadings, decays = self._recursion
        rows = self._rows[: increments.shape[1]]
        total = nearest[rows, 0].astype(increments.dtype) * increments
        factors = np.zeros((decays.shape[1], len(increments), 1))
        starts = np.flatnonzero(np.diff(rows, prepend=-1)).tolist()
        for start, stop in pairwise([*starts, len(rows)]):
            run = slice(start, stop)
            row = rows[start]
            for factor, loading, decay in zip(factors, loadings[row], decays[row], strict=True):
                before, factor[...] = lfilter([0, 1], [1, -decay], increments[:, run], zi=factor)
                total[:, run] += loading * before
        return total
