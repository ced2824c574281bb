"""Paths of the vol as whole arrays, in any array namespace.

The NumPy back end adds these up, and `simulate` hands them out.
"""

from types import ModuleType

import numpy as np

from gpu_rbergomi.arrays import Array, Precision
from gpu_rbergomi.backends.types import Grid, Process

# As in paths.h, which gives the reason.
_EXPONENT_LIMIT = 80


class Volterra:
    """Gives the Y of every step, by FFT, from normals of shape (samples, steps)."""

    def __init__(
        self,
        process: Process,
        steps: int,
        dtype: Precision,
        xp: ModuleType = np,
        by_cells: bool = False,
    ) -> None:
        import scipy.fft  # slow to import, and the compiled back ends price without it

        self._process, self._xp, self._by_cells = process, xp, by_cells
        self._fft = scipy.fft if xp is np else xp.fft  # NumPy's own is slow in float32
        # Any shorter, and the end of the path would wrap round into its beginning.
        self.size = scipy.fft.next_fast_len(max(2 * steps - 2 + by_cells, 1), real=True)
        spectrum = scipy.fft.rfft(process.weights[:steps], self.size)
        self._spectrum = xp.asarray(spectrum.astype(np.result_type(np.dtype(dtype), 1j)))

    def __call__(self, increments: Array, residuals: Array) -> Array:
        if self._by_cells:
            return self._convolve(increments)
        xp, earlier = self._xp, increments[:, :-1]
        volterra = xp.zeros_like(increments)
        if not earlier.size:
            return volterra
        if residual_weight := self._process.residual_weight:
            xp.multiply(residuals[:, :-1], residual_weight, out=volterra[:, 1:])
        volterra[:, 1:] += self._convolve(earlier)
        return volterra

    def _convolve(self, increments: Array) -> Array:
        spectrum = self._fft.rfft(increments, self.size)
        spectrum *= self._spectrum
        return self._fft.irfft(spectrum, self.size)[:, : increments.shape[1]]


def vol_factors(
    grid: Grid, scenario: int, volterra: Array, xp: ModuleType = np
) -> tuple[Array, Array]:
    """Levels and factors. √(V dt) is their product on a path, and their ratio on its mirror."""
    levels, scale = xp.asarray(grid.levels[scenario], volterra.dtype), float(grid.scales[scenario])
    return levels, xp.exp(xp.clip(scale * volterra, -_EXPONENT_LIMIT, _EXPONENT_LIMIT))
