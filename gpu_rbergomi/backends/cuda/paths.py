"""The host's side of paths.cu, and the convolution by cuFFT."""

from collections.abc import Sequence

import cupy
import numpy as np

from gpu_rbergomi.arrays import Array, Floats, ranges, slices
from gpu_rbergomi.backends.cuda.draws import Draws, draws_by_grid
from gpu_rbergomi.backends.cuda.launch import kernels, struct, upload
from gpu_rbergomi.backends.cuda.source import REAL, TEAMS, instance
from gpu_rbergomi.backends.types import SCRAMBLES, Functionals, Poll, Process, Simulation

FFT_TILE = 2**21
"""Numbers in one call of cuFFT. It is fixed, as cuFFT's rounding can change with the batch."""


def path_functionals(simulation: Simulation, samples: range, poll: Poll) -> Functionals:
    integrals = cupy.empty(simulation.integrals_shape(len(samples)))
    terminal = (cupy.empty if simulation.sobol else cupy.zeros)(len(samples))
    draws = draws_by_grid(simulation.noise, simulation.dtype, samples, terminal)
    if simulation.is_recursive:
        teams = _Teams(simulation, slice(None), draws)
        for grid in range(len(draws)):
            teams.run(grid, range(len(samples)), integrals)
    else:
        _by_fft(simulation, draws, integrals, poll)
    return Functionals(integrals, terminal)


def _by_fft(simulation: Simulation, draws: Sequence[Draws], integrals: Array, poll: Poll) -> None:
    dtype, samples = simulation.dtype, integrals.shape[-1]
    teams = [_Teams(simulation, one, draws) for one in slices(len(simulation.processes), 1)]
    fillers = kernels("draws.cu", *(instance("increments", REAL[dtype], d.source) for d in draws))
    for grid, fill in enumerate(fillers):
        steps = simulation.grids[grid].steps
        size = 1 << (2 * steps - 1).bit_length()  # any shorter than twice, and the path would wrap
        tile = min(max(FFT_TILE // size, SCRAMBLES), 2**13)  # which divides a block
        weights = np.zeros((len(simulation.processes), size))
        processes = simulation.processes_on(simulation.grids[grid])
        weights[:, 1:steps] = [process.weights[1:steps] for process in processes]
        spectra = cupy.asarray(np.fft.rfft(weights).astype(np.result_type(np.dtype(dtype), 1j)))
        for part in ranges(0, samples, tile):
            poll()
            increments = cupy.zeros((len(part), size), dtype)
            fill(len(part), draws[grid].argument(part), size, increments)
            transformed = cupy.fft.rfft(increments)
            for team, spectrum in zip(teams, spectra, strict=True):
                team.run(grid, part, integrals, cupy.fft.irfft(transformed * spectrum, size))


class _Teams:
    """The scenarios of some processes, packed in one upload for a single launch on each grid."""

    def __init__(self, simulation: Simulation, which: slice, draws: Sequence[Draws]) -> None:
        kind, dtype, processes = simulation.integrals, simulation.dtype, simulation.processes[which]
        form = shape[:2] if (shape := simulation.grids[0].shape) else ()
        size = TEAMS[kind] if not form and any(len(p.scenarios) > 1 for p in processes) else 1
        owners, firsts, stops = np.array(
            [
                (owner, first, process.scenarios.stop)
                for owner, process in enumerate(processes)
                for first in process.scenarios[::size]
            ]
        ).T
        scenarios = firsts[:, None] + np.arange(size)
        scenarios[scenarios >= stops[:, None]] = -1
        by_grid = [
            each for grid in simulation.grids for each in simulation.processes_on(grid)[which]
        ]
        shared = _coefficients(by_grid if form else processes).astype(dtype)
        coefficients = shared.reshape(-1, len(processes), *shared.shape[1:])[:, owners]

        def by_pair(by_step: Floats) -> Array:
            if by_step.shape[1] % 2:
                by_step = np.column_stack([by_step, np.zeros(len(by_step))])
            return by_step[scenarios].reshape(*scenarios.shape, -1, 2).swapaxes(1, 2)

        reals = []
        for scales, levels, drifts, shape, _ in simulation.grids:
            if shape:
                own = shape.constants[scenarios], by_pair(levels), by_pair(shape.variances)
                reals += [each.astype(dtype) for each in own]
                continue
            with np.errstate(divide="ignore"):
                levels = np.log2(by_pair(levels)) if dtype == "float32" else by_pair(levels)
            reals += [(scales[scenarios] * np.log2(np.e)).astype(dtype), levels.astype(dtype)]
            reals.append(None if drifts is None else by_pair(drifts).astype(dtype))
        self._scenarios, *sent = upload(scenarios.astype(np.int32), *reals, *coefficients)
        self._reals, self._coefficients = sent[: len(reals)], sent[len(reals) :]
        factors, self._count, self._draws = coefficients.shape[2] - 2, len(owners), draws
        names = (
            instance("paths", REAL[dtype], d.source, kind, factors, size, *form) for d in draws
        )
        self._kernels = kernels("paths.cu", *names)

    def run(self, grid: int, part: range, integrals: Array, convolved: Array = None) -> None:
        strides = [integrals.strides[axis] // integrals.itemsize for axis in (0, 1, 3)]
        out = integrals[0, 0, grid, 0, part.start :]
        row_length = 0 if convolved is None else convolved.shape[1]
        coefficients = self._coefficients[grid % len(self._coefficients)]
        arrays = coefficients, *self._reals[3 * grid : 3 * grid + 3], self._scenarios
        teams = struct(*arrays, convolved, row_length, out, *strides)
        self._kernels[grid](len(part), self._draws[grid].argument(part), teams, rows=self._count)


def _coefficients(processes: Sequence[Process]) -> Floats:
    """Teams::coefficients, for each process. The factors are rounded up to an even count, so that
    fewer variants of the kernel are compiled."""
    most = max(max(len(p.exponentials.decays), 1) if p.exponentials else 0 for p in processes)
    factors = most + most % 2
    table = np.zeros((len(processes), 2, factors + 2))
    table[:, :, factors] = [(p.weights[0], p.residual_weight) for p in processes]
    for row, process in zip(table, processes, strict=True):
        if process.exponentials:
            row[:, : len(process.exponentials.decays)] = process.exponentials
    return table.swapaxes(1, 2)
