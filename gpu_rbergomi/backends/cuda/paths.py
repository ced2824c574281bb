"""The host's side of paths.cu, and the convolution by cuFFT."""

from collections.abc import Sequence

import cupy
import numpy as np

from gpu_rbergomi.backends.cuda.draws import Draws, by_grid, draws_by_grid
from gpu_rbergomi.backends.cuda.launch import kernels, struct, upload
from gpu_rbergomi.backends.cuda.source import (
    REAL,
    instance,
)
from gpu_rbergomi.backends.cuda.teams import numbers_of, pack_teams
from gpu_rbergomi.backends.simulation import Functionals, Noise, Simulation
from gpu_rbergomi.backends.sums import SCRAMBLES
from gpu_rbergomi.backends.workload import Poll
from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision, ranges

FFT_TILE = 2**21
"""Numbers in one call of cuFFT. It is fixed, as cuFFT's rounding can change with the batch."""


def path_functionals(simulation: Simulation, samples: range, poll: Poll) -> Functionals:
    integrals = cupy.empty(simulation.integrals_shape(len(samples)))
    terminal = (cupy.empty if simulation.noise.sobol else cupy.zeros)(len(samples))
    draws = draws_by_grid(simulation.noise, simulation.dtype, samples, terminal)
    if simulation.weights is None:
        kernel = _PathKernel(simulation, simulation.process_edges, draws, numbers_of(simulation))
        kernel.run(range(len(draws)), range(len(samples)), integrals)
    else:
        _by_fft(simulation, simulation.weights, draws, integrals, poll)
    return Functionals(integrals, terminal)


def _by_fft(
    simulation: Simulation, by_step: Floats, draws: Sequence[Draws], integrals: Array, poll: Poll
) -> None:
    dtype = simulation.dtype
    samples = integrals.shape[-1]
    edges = simulation.process_edges
    numbers = list(upload(*numbers_of(simulation)))
    teams = [
        _PathKernel(simulation, edges[i : i + 2], draws, numbers) for i in range(len(edges) - 1)
    ]
    (fill,) = kernels("draws.cu", instance("increments", REAL[dtype], draws[0].source))
    for grid, steps in enumerate(simulation.noise.steps):
        size = 1 << (2 * steps - 1).bit_length()  # any shorter than twice, and the path would wrap
        tile = min(max(FFT_TILE // size, SCRAMBLES), 2**13)  # which divides a block
        weights = np.zeros((len(teams), size))
        weights[:, 1:steps] = by_step[edges[:-1], simulation.grids[grid]][:, 1:]
        spectra = cupy.asarray(np.fft.rfft(weights).astype(np.result_type(np.dtype(dtype), 1j)))
        for part in ranges(0, samples, tile):
            poll()
            increments = cupy.zeros((len(part), size), dtype)
            fill(len(part), struct(*draws[grid].fields(part)), size, increments)
            transformed = cupy.fft.rfft(increments)
            for team, spectrum in zip(teams, spectra, strict=True):
                team.run([grid], part, integrals, cupy.fft.irfft(transformed * spectrum, size))


class _PathKernel:
    """For the scenarios of some processes, which one launch simulates."""

    def __init__(
        self, simulation: Simulation, edges: Integers, draws: Sequence[Draws], numbers: list[Array]
    ) -> None:
        self._simulation, self._draws = simulation, draws
        self._fields, self._count, variant = pack_teams(simulation, edges, numbers)
        form = simulation.vol_map[:2] if simulation.vol_map else ()
        real = REAL[simulation.dtype]
        source = draws[0].source
        name = instance("paths", real, source, simulation.integral_count, *variant, *form)
        (self._kernel,) = kernels("paths.cu", name)

    def run(
        self, grids: Sequence[int], part: range, integrals: Array, convolved: Array = None
    ) -> None:
        strides = [stride // integrals.itemsize for stride in integrals.strides[:4]]
        row_length = 0 if convolved is None else convolved.shape[1]
        out = integrals[0, 0, 0, 0, part.start :]
        teams = struct(*self._fields, convolved, row_length, out, *strides)
        launch = by_grid([(*self._draws[grid].fields(part), *self._place(grid)) for grid in grids])
        self._kernel(len(part), launch, teams, rows=self._count, layers=len(grids))

    def _place(self, grid: int) -> tuple[int, int, int, int]:
        """The structure GridPlace."""
        simulation = self._simulation
        first = simulation.grids[grid].start
        row = 0 if simulation.is_uneven else int(simulation.step_rows[first])
        return grid, first // 2, row, row if simulation.vol_map else grid


def increments(noise: Noise, dtype: Precision, samples: range) -> Array:
    draws, steps = draws_by_grid(noise, dtype, samples)[0], noise.steps[0]
    (fill,) = kernels("draws.cu", instance("increments", REAL[dtype], draws.source))
    normals = cupy.empty((len(samples), steps), dtype)
    fill(len(samples), struct(*draws.fields(range(len(samples)))), steps, normals)
    return normals
