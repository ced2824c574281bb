"""The Volterra process by the recursive convolution, as whole arrays."""

from gpu_rbergomi.arrays import Array
from gpu_rbergomi.backends.array_paths import Volterra


class RecursiveVolterra(Volterra):
    def _convolve(self, increments: Array) -> Array:
        from scipy.signal import lfilter  # takes half a second to import

        assert self._process.exponentials is not None
        total = float(self._process.weights[0]) * increments
        for decay, loading in zip(*self._process.exponentials, strict=True):
            total += lfilter([0, loading], [1, -decay], increments)
        return total
