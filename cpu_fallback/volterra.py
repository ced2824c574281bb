"""The Volterra process from its normals, as whole arrays."""

import numpy as np
from scipy import fft

from cpu_fallback.inputs import Array, Exponentials, Simulation


class Volterra:
    """Gives Y at the start of every step, from normals of shape (samples, steps)."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        # Any shorter, and the end of the path would wrap round into its beginning.
        self._size = fft.next_fast_len(max(2 * simulation.steps - 2, 1), real=True)
        self._spectrum = fft.rfft(simulation.weights, self._size).astype(
            np.result_type(simulation.dtype, np.complex64)
        )

    def __call__(self, increments: Array, residuals: Array) -> Array:
        simulation = self._simulation
        volterra = np.zeros_like(increments)
        if simulation.steps > 1:
            earlier = increments[:, :-1]
            np.multiply(residuals[:, :-1], simulation.residual_weight, out=volterra[:, 1:])
            if simulation.exponentials is None:
                volterra[:, 1:] += self._by_fft(earlier)
            else:
                volterra[:, 1:] += self._by_recursion(earlier, simulation.exponentials)
        return volterra

    def _by_fft(self, increments: Array) -> Array:
        spectrum = fft.rfft(increments, self._size)
        spectrum *= self._spectrum
        return fft.irfft(spectrum, self._size, overwrite_x=True)[:, : increments.shape[1]]

    def _by_recursion(self, increments: Array, exponentials: Exponentials) -> Array:
        from scipy.signal import lfilter  # takes half a second to import

        total = float(self._simulation.weights[0]) * increments
        for decay, loading in zip(*exponentials, strict=True):
            total += lfilter([0, loading], [1, -decay], increments)
        return total
