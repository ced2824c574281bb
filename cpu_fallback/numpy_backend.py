"""The back end that runs wherever NumPy does."""

from collections.abc import Sequence
from types import ModuleType

import numpy as np
from scipy.special import ndtr

from cpu_fallback import philox
from cpu_fallback.inputs import (
    PATH_STREAM,
    Array,
    BlackTerm,
    Convolution,
    Floats,
    Functionals,
    Integers,
    Poll,
    Precision,
    Simulation,
)
from cpu_fallback.volterra import Volterra

# Numbers in one array of a tile: few enough for the cache, and enough that threads seldom wait
# for the GIL.
_TILE_SIZE = 1 << 17

# As in paths.h, which gives the reason.
_EXPONENT_LIMIT = 80


class NumpyBackend:
    """Implements `gpu_rbergomi.backends.Backend`, which documents each member."""

    name: str = "numpy"
    xp: ModuleType = np
    default_convolution: Convolution = "fft"

    def __init__(self, *, batch_blocks: int = 1) -> None:
        self.batch_blocks = batch_blocks

    def to_host(self, array: Array) -> Floats:
        return np.asarray(array)

    def normals(
        self, seed: int, stream: int, samples: range, steps: int, dtype: Precision
    ) -> Array:
        return philox.normals(seed, stream, samples, steps, dtype)

    def path_functionals(self, simulation: Simulation, samples: range, poll: Poll) -> Functionals:
        shape = (len(simulation.scales), 2, len(samples))
        martingale, integrated_variance = np.empty(shape), np.empty(shape)
        levels = simulation.levels.astype(simulation.dtype)
        convolve = Volterra(simulation)
        # A power of two, so that a sample has the same place in its tile whatever the batch.
        tile = 1 << max((_TILE_SIZE // simulation.steps).bit_length() - 1, 0)
        for start in range(0, len(samples), tile):
            poll()
            part = slice(start, start + tile)
            increments, residuals = self.normals(
                simulation.seed, PATH_STREAM, samples[part], simulation.steps, simulation.dtype
            )
            volterra = convolve(increments, residuals)
            for scenario, scale in enumerate(simulation.scales.tolist()):
                factor = np.exp(np.clip(scale * volterra, -_EXPONENT_LIMIT, _EXPONENT_LIMIT))
                for leg, vol in enumerate([levels[scenario] * factor, levels[scenario] / factor]):
                    # NumPy adds a row pairwise, so float32 keeps its precision on any grid.
                    martingale[scenario, leg, part] = (vol * increments).sum(axis=1)
                    integrated_variance[scenario, leg, part] = (vol * vol).sum(axis=1)
        martingale[:, 1] *= -1
        return Functionals(martingale, integrated_variance)

    def black_sums(
        self,
        terms: Sequence[BlackTerm],
        scenarios: Integers,
        log_strikes: Floats,
        dtype: Precision,
        poll: Poll,
    ) -> Array:
        _, _, blocks, samples = terms[0].log_spot.shape
        sums = np.empty((blocks, len(log_strikes), len(terms) + 1, len(terms) + 1))
        values = np.ones((len(terms) + 1, blocks, samples))
        for scenario in np.unique(scenarios):
            paths = [_Lognormal(t.log_spot[scenario], t.variance[scenario]) for t in terms]
            centres = [_Lognormal(0.0, t.centre_variance[scenario, :, None]) for t in terms]
            for option in np.flatnonzero(scenarios == scenario):
                poll()
                k = log_strikes[option]
                for value, path, centre in zip(values[1:], paths, centres, strict=True):
                    value[:] = path.black(k).mean(axis=0) - centre.black(k)
                for i, j in zip(*np.triu_indices(len(values)), strict=True):
                    sums[:, option, i, j] = sums[:, option, j, i] = (values[i] * values[j]).sum(1)
        return sums


class _Lognormal:
    """What the Black prices of many paths need that no strike changes. Always float64."""

    def __init__(self, log_spot: Array, variance: Array) -> None:
        self._log_spot, self._spot = log_spot, np.exp(log_spot)
        self._deviation = np.sqrt(variance)
        self._is_payoff = not variance.any()

    def black(self, log_strike: float) -> Array:
        side, strike = (1.0 if log_strike > 0 else -1.0), np.exp(log_strike)
        if self._is_payoff:
            return np.maximum(side * (self._spot - strike), 0.0)
        deviation = self._deviation
        d = (self._log_spot - log_strike) / np.maximum(deviation, 1e-150) + deviation / 2
        return side * (self._spot * ndtr(side * d) - strike * ndtr(side * (d - deviation)))
