"""The back end that runs wherever NumPy does."""

from collections.abc import Callable, Iterable
from itertools import pairwise, starmap
from types import ModuleType

import numpy as np

from cpu_fallback import numpy_dates, numpy_payoffs
from cpu_fallback.host import HostMemory, ThreadScheduling
from cpu_fallback.normals import SobolNormals, normals
from cpu_fallback.numpy_sums import add_blocks, add_up, summarise
from cpu_fallback.volterra import RecursiveVolterra, Volterra
from gpu_rbergomi.backends.dated import DatedPaths, DatedSimulation
from gpu_rbergomi.backends.forecasts import Forecasted, Forecasts
from gpu_rbergomi.backends.philox import philox
from gpu_rbergomi.backends.programs import Evaluation, Payoffs
from gpu_rbergomi.backends.simulation import Functionals, Integral, Noise, Simulation
from gpu_rbergomi.backends.steps import centre, lognormal_summands, mapped_summands, vol_factors
from gpu_rbergomi.backends.summands import Summands
from gpu_rbergomi.backends.sums import CrossFit, Summary, Sums, Totals
from gpu_rbergomi.backends.threads import processor_name
from gpu_rbergomi.backends.workload import Convolution, Poll
from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision, slices

# Numbers in one array of a tile: few enough for the cache, and enough that threads seldom wait
# for the GIL.
_TILE_SIZE = 1 << 17
_SHORT_SUM = 512


class NumpyBackend(ThreadScheduling, HostMemory):
    """Its own members are the `Kernels`, which backends/protocol.py documents."""

    name: str = "numpy"
    xp: ModuleType = np
    default_convolution: Convolution = "fft"
    tile_size: int = 8 * _TILE_SIZE

    def describe(self) -> str:
        return f"NumPy {np.__version__} on {processor_name()}"

    def philox(self, counter: tuple[int, int, int, int], key: int) -> list[int]:
        return [int(words[0]) for words in philox(counter, key)]

    def normals(
        self, seed: int, stream: int, samples: range, steps: int, dtype: Precision
    ) -> Array:
        return normals(seed, stream, samples, steps, dtype)

    def increments(self, noise: Noise, dtype: Precision, samples: range) -> Array:
        return self._drawer(noise, dtype)(samples)[0]

    def path_functionals(self, simulation: Simulation, samples: range, poll: Poll) -> Functionals:
        integrals = np.empty(simulation.integrals_shape(len(samples)))
        terminal = np.zeros(len(samples))
        steps = simulation.noise.steps
        processes = list(starmap(range, pairwise(simulation.process_edges.tolist())))
        convolutions = [
            [_convolution(simulation, process[0], grid) for process in processes]
            for grid in simulation.grids
        ]
        draw = self._drawer(simulation.noise, simulation.dtype)
        integrate = _integrate_mapped if simulation.vol_map else _integrate
        for part in _tiles(len(samples), _TILE_SIZE // steps[0]):
            poll()
            z, u, terminal[part] = draw(samples[part])
            for place, count in enumerate(steps):
                z = numpy_dates.merged(z, count)
                for scenarios, convolve in zip(processes, convolutions[place], strict=True):
                    volterra = convolve(z, u)
                    for scenario in scenarios:
                        out = integrals[:, scenario, place, :, part]
                        integrate(simulation, scenario, place, volterra, z, out)
        return Functionals(integrals, terminal)

    def dated_paths(
        self, simulation: DatedSimulation, samples: range, out: DatedPaths, poll: Poll
    ) -> None:
        noises = simulation.noise, simulation.orthogonal
        draws = [self._drawer(noise, simulation.dtype) for noise in noises]
        # Cells are taken one at a time, so a tile needs more samples to pay for the calls.
        size = self.tile_size if simulation.weights is None else _TILE_SIZE
        for part in _tiles(len(samples), size // simulation.noise.steps[0]):
            poll()
            by_step, by_date = (draw(samples[part])[:2] for draw in draws)
            numpy_dates.fill(simulation, by_step, by_date, out.of_samples(part))

    def forecasts(self, task: Forecasts, samples: range, out: Forecasted, poll: Poll) -> None:
        draw = self._drawer(task.noise, task.dtype)
        for tile in _tiles(len(samples), self.tile_size // task.noise.steps[0]):
            poll()
            numpy_dates.forecast(task, draw(samples[tile])[0], out.of_samples(tile))

    def sums(
        self, summands: Summands, scenarios: Integers, log_strikes: Floats, poll: Poll
    ) -> Sums:
        return add_up(summands, scenarios, log_strikes, poll)

    def add_payoffs(self, payoffs: Payoffs, planes: Array, paid: Array, out: Sums) -> None:
        numpy_payoffs.add_payoffs(payoffs, planes, paid, out)

    def evaluate(self, task: Evaluation, out: Array) -> None:
        numpy_payoffs.evaluate(task, out)

    def output_products(self, task: Evaluation) -> Array:
        rows = np.empty((task.program.outputs, task.planes.shape[-1]))
        numpy_payoffs.evaluate(task, rows)
        return rows @ rows.T

    def matmul(self, left: Array, right: Array) -> Array:
        """In float64 BLAS is for long sums alone, as its last bits could depend on a matrix's
        neighbours."""
        if left.shape[2] > _SHORT_SUM or left.dtype == np.float32:
            return left @ right
        return np.einsum("nik,nkj->nij", left, right)

    def add_blocks(self, totals: Array, rows: Integers, blocks: Array, afresh: bool) -> None:
        add_blocks(totals, rows, blocks, afresh)

    def summarise(self, totals: Totals, fit: CrossFit | None) -> Summary:
        return summarise(totals, fit)

    def _drawer(self, noise: Noise, dtype: Precision) -> Callable[[range], tuple[Array, ...]]:
        """What gives the z, the u and the `terminal` of some samples."""
        if noise.sobol:
            return SobolNormals(noise.sobol, noise.seed, dtype)
        seed, steps, _, stream = noise
        return lambda samples: (*self.normals(seed, stream, samples, steps[0], dtype), 0.0)


def _tiles(samples: int, most: int) -> Iterable[slice]:
    """A power of two each, so that a sample has the same place in its tile whatever the batch."""
    return slices(samples, 1 << max(most.bit_length() - 1, 0))


def _convolution(simulation: Simulation, scenario: int, grid: slice) -> Volterra:
    alone = simulation.only(slice(scenario, scenario + 1))
    rows = simulation.step_rows[grid]
    if alone.weights is None:
        return RecursiveVolterra([each[0] for each in alone.recursion], rows, alone.by_cells)
    residual_weight = float(alone.recursion.nearest[0, rows[0], 1])
    return Volterra(alone.weights[0, grid], residual_weight, alone.dtype, alone.by_cells)


def _integrate(
    simulation: Simulation, scenario: int, place: int, volterra: Array, normals: Array, out: Floats
) -> None:
    steps = simulation.grids[place]
    scale = float(simulation.scales[scenario, place])
    levels = simulation.levels[scenario, steps].astype(volterra.dtype)
    factor = vol_factors(scale, volterra)
    for leg, (vol, z) in enumerate([(levels * factor, normals), (levels / factor, -normals)]):
        # NumPy adds a row pairwise, so float32 keeps its precision on any grid.
        if simulation.drifts is not None:
            drifts = simulation.drifts[scenario, steps].astype(z.dtype)
            out[Integral.ALONG_DRIFT, leg] = (drifts * z).sum(axis=1)
            z = z + drifts
        for row, summands in enumerate(lognormal_summands(vol, z, simulation.by_cells)):
            out[row, leg] = summands.sum(axis=1)
    if simulation.by_cells:
        row = simulation.step_rows[steps.start]
        centre(out, scale * simulation.recursion.nearest[scenario, row, 0])


def _integrate_mapped(
    simulation: Simulation, scenario: int, place: int, volterra: Array, normals: Array, out: Floats
) -> None:
    steps = simulation.grids[place]
    vol_map = simulation.vol_map
    assert vol_map is not None
    rows = simulation.step_rows[steps if simulation.is_uneven else steps.start]
    arrays = vol_map.constants[scenario, rows].T, simulation.levels[scenario, steps]
    typed = [each.astype(volterra.dtype) for each in (*arrays, vol_map.variances[scenario, steps])]
    for leg, side in enumerate([1, -1]):
        summands = mapped_summands(
            vol_map, typed[0], typed[1], typed[2], side * volterra, side * normals
        )
        out[:, leg] = [summand.sum(axis=1) for summand in summands[: len(out)]]
