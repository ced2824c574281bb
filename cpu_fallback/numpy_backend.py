"""The back end that runs wherever NumPy does."""

from collections.abc import Callable, Generator, Iterable
from types import ModuleType

import numpy as np

from cpu_fallback.normals import normals
from cpu_fallback.numpy_sums import sum_terms
from cpu_fallback.sobol import SobolNormals
from cpu_fallback.volterra import RecursiveVolterra
from gpu_rbergomi.arrays import Array, Floats, Integers, Precision, slices
from gpu_rbergomi.backends.array_paths import Volterra, vol_factors
from gpu_rbergomi.backends.machine import processor_name
from gpu_rbergomi.backends.philox import philox
from gpu_rbergomi.backends.threads import Item, in_order
from gpu_rbergomi.backends.types import (
    ALONG_DRIFT,
    CUBES,
    LEVERAGE,
    MARTINGALE,
    PATH_STREAM,
    VARIANCE,
    VOL,
    BatchSize,
    Convolution,
    Functionals,
    Grid,
    Poll,
    Simulation,
    Sums,
    Terms,
    Workload,
)

# Numbers in one array of a tile: few enough for the cache, and enough that threads seldom wait
# for the GIL.
_TILE_SIZE = 1 << 17


class NumpyBackend:
    """Implements `gpu_rbergomi.backends.Backend`, which documents each member."""

    name: str = "numpy"
    xp: ModuleType = np
    default_convolution: Convolution = "fft"

    def describe(self) -> str:
        return f"NumPy {np.__version__} on {processor_name()}"

    def batch_size(self, workload: Workload) -> BatchSize:
        # More scenarios would share the random numbers better, and take more memory a thread.
        return BatchSize(24 // workload.grids, options=1024, scenario_blocks=1, option_blocks=1)

    def run(
        self, work: Callable[[Item, Poll], Sums], items: Iterable[Item], threads: int
    ) -> Generator[tuple[Item, Sums], None, None]:
        return in_order(work, items, threads)

    def in_tiles(self, work: Callable[[slice], None], rows: int, width: int, threads: int) -> None:
        tiles = slices(rows, 2 * _TILE_SIZE // width)
        for _ in in_order(lambda tile, _: work(tile), tiles, threads):
            pass

    def release_memory(self) -> None:
        """Nothing is cached."""

    def philox(self, counter: tuple[int, int, int, int], key: int) -> list[int]:
        return [int(words[0]) for words in philox(counter, key)]

    def normals(
        self, seed: int, stream: int, samples: range, steps: int, dtype: Precision
    ) -> Array:
        return normals(seed, stream, samples, steps, dtype)

    def path_functionals(self, simulation: Simulation, samples: range, poll: Poll) -> Functionals:
        seed, dtype, grids = simulation.seed, simulation.dtype, simulation.grids
        integrals = empty_integrals(simulation, samples)
        terminal = np.zeros(len(samples))
        kind = RecursiveVolterra if simulation.is_recursive else Volterra
        convolutions = [
            [kind(p, g.steps, dtype, by_cells=simulation.by_cells) for p in simulation.processes]
            for g in grids
        ]
        sobol = SobolNormals(simulation.sobol, seed, dtype) if simulation.sobol else None
        # A power of two, so that a sample has the same place in its tile whatever the batch.
        tile = 1 << max((_TILE_SIZE // simulation.steps).bit_length() - 1, 0)
        for part in slices(len(samples), tile):
            poll()
            if sobol:
                z, u, terminal[part] = sobol(samples[part])
            else:
                z, u = self.normals(seed, PATH_STREAM, samples[part], simulation.steps, dtype)
            for place, grid in enumerate(grids):
                if (merged := z.shape[1] // grid.steps) > 1:
                    z = sum(z[:, offset::merged] for offset in range(merged)) * merged**-0.5
                for process, convolve in zip(
                    simulation.processes, convolutions[place], strict=True
                ):
                    volterra = convolve(z, u)
                    for scenario in process.scenarios:
                        out = integrals[:, scenario, place, :, part]
                        _integrate(grid, scenario, volterra, z, out)
                        if simulation.by_cells:
                            _centre(out, grid.scales[scenario] * process.weights[0])
        return Functionals(integrals, terminal)

    def sums(self, terms: Terms, scenarios: Integers, log_strikes: Floats, poll: Poll) -> Sums:
        return sum_terms(terms, scenarios, log_strikes, poll)


def empty_integrals(simulation: Simulation, samples: range) -> Floats:
    grids = len(simulation.grids)
    return np.empty((simulation.integrals, simulation.scenarios, grids, 2, len(samples)))


def _integrate(grid: Grid, scenario: int, volterra: Array, normals: Array, out: Floats) -> None:
    levels, factor = vol_factors(grid, scenario, volterra)
    for leg, (vol, z) in enumerate([(levels * factor, normals), (levels / factor, -normals)]):
        # NumPy adds a row pairwise, so float32 keeps its precision on any grid.
        if grid.drifts is not None:
            drifts = grid.drifts[scenario].astype(z.dtype)
            out[ALONG_DRIFT, leg], z = (drifts * z).sum(axis=1), z + drifts
        variance = vol * vol
        out[MARTINGALE, leg] = (vol * z).sum(axis=1)
        out[VARIANCE, leg] = variance.sum(axis=1)
        out[VOL, leg] = vol.sum(axis=1)
        if len(out) > CUBES:
            out[CUBES, leg] = (variance * vol).sum(axis=1)
            out[LEVERAGE, leg] = (variance * z).sum(axis=1)


def _centre(out: Floats, slope: float) -> None:
    """Takes off the means that come of a cell's vol rising with its own normal."""
    out[MARTINGALE] = (out[MARTINGALE] - slope * out[VOL]) / np.hypot(1, slope)
    out[LEVERAGE] -= 2 * slope * out[VARIANCE]
