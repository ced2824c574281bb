"""The Volterra process and each step's vol, in NumPy. `step_terms` is the twin of vol_maps.h."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gpu_rbergomi.backends.types import MIXTURE, UNEVEN_LOGNORMAL, VolMap
from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision

# As in paths.h, which gives the reason.
_EXPONENT_LIMIT = 80


class Volterra:
    """Gives the Y of every step, by FFT, from normals of shape (samples, steps)."""

    def __init__(
        self, weights: Floats, residual_weight: float, dtype: Precision, by_cells: bool = False
    ) -> None:
        import scipy.fft  # slow to import, and the compiled back ends price without it

        self._residual_weight, self._by_cells = residual_weight, by_cells
        self._fft = scipy.fft  # NumPy's own is slow in float32
        # Any shorter, and the end of the path would wrap round into its beginning.
        self._size = scipy.fft.next_fast_len(max(2 * len(weights) - 2 + by_cells, 1), real=True)
        spectrum = scipy.fft.rfft(weights, self._size)
        self._spectrum = spectrum.astype(np.result_type(np.dtype(dtype), 1j))

    def __call__(self, increments: Array, residuals: Array) -> Array:
        if self._by_cells:
            return self._convolve(increments)
        volterra, earlier = np.zeros_like(increments), increments[:, :-1]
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

        (nearest, loadings, decays), rows = self._recursion, self._rows[: increments.shape[1]]
        total = nearest[rows, 0].astype(increments.dtype) * increments
        factors = np.zeros((decays.shape[1], len(increments), 1))
        starts = np.flatnonzero(np.diff(rows, prepend=-1)).tolist()
        for start, stop in pairwise([*starts, len(rows)]):
            run, row = slice(start, stop), rows[start]
            for factor, loading, decay in zip(factors, loadings[row], decays[row], strict=True):
                before, factor[...] = lfilter([0, 1], [1, -decay], increments[:, run], zi=factor)
                total[:, run] += loading * before
        return total


def exponential(exponent: Array) -> Array:
    """It stops growing short of overflow, as its twin in elementary.h does."""
    return np.exp(np.minimum(exponent, (np.finfo(exponent.dtype).maxexp - 17) * math.log(2)))


def vol_factors(scale: float | Array, volterra: Array) -> Array:
    """√(V dt) is a step's level times this on a path, and over this on its mirror image."""
    return np.exp(np.clip(scale * volterra, -_EXPONENT_LIMIT, _EXPONENT_LIMIT))


def step_terms(
    vol_map: VolMap, constants: Array, levels: Array, variances: Array, volterra: Array, z: Array
) -> list[Array]:
    """What each step of one leg adds to each integral. `constants` has them in its first axis. All
    broadcast together, and have one dtype."""
    if vol_map.form == MIXTURE:
        mean, slope, hidden = _mixture(np.split(constants, vol_map.size), variances, volterra)
    elif vol_map.form == UNEVEN_LOGNORMAL:
        scale, damping, own, left = constants
        factor = np.exp(np.clip(scale * volterra, -40, 40))
        mean, slope, hidden = damping * factor, damping * own * factor, left * factor * factor
    else:
        parts = np.split(constants, [vol_map.size, 2 * vol_map.size - 1])
        mean, slope, hidden = (_horner(each, volterra) for each in parts)
    vol, slope, hidden = levels * mean, levels * slope, levels * (levels * np.maximum(hidden, 0))
    squared = slope * slope
    last = squared * (z - 2 * constants[2]) if vol_map.form == UNEVEN_LOGNORMAL else vol
    return [vol * z - slope, vol * vol + squared, hidden, squared * slope, last]


def _mixture(rows: list[Array], variances: Array, volterra: Array) -> tuple[Array, Array, Array]:
    terms = [(row, exponential(row[0] * volterra + (row[1] * variances + row[2]))) for row in rows]
    mean: Array = 0
    slope: Array = 0
    for node in range(4, len(rows[0])):
        root = np.sqrt(sum(row[node] * term for row, term in terms) + 1e-30)
        mean = mean + root
        slope = slope + sum(row[node] * row[3] * term for row, term in terms) / root
    return mean, slope, sum(term for _, term in terms) - mean * mean - slope * slope


def _horner(coefficients: Array, x: Array) -> Array:
    total = np.zeros_like(x)
    for coefficient in coefficients[::-1]:
        total *= x
        total += coefficient
    return total
