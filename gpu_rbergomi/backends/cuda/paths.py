"""The host's side of paths.cu, and the convolution by cuFFT."""

from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from gpu_rbergomi.arrays import Array, Floats, ranges
from gpu_rbergomi.backends.cuda.draws import Draws
from gpu_rbergomi.backends.cuda.launch import launch, struct
from gpu_rbergomi.backends.cuda.source import REAL, TEAMS, instance
from gpu_rbergomi.backends.types import SCRAMBLES, Functionals, Poll, Process, Simulation

FFT_TILE = 2**21
"""Numbers in one call of cuFFT. It is fixed, as cuFFT's rounding can change with the batch."""


def path_functionals(simulation: Simulation, samples: range, poll: Poll) -> Functionals:
    integrals = cupy.empty(
        (simulation.integrals, simulation.scenarios, len(simulation.grids), 2, len(samples))
    )
    terminal = cupy.zeros(len(samples))
    for place, grid in enumerate(simulation.grids):
        draws = Draws(simulation, grid.steps, samples, None if place else terminal)
        if simulation.is_recursive:
            teams = _Teams(simulation, simulation.processes, place)
            teams.run(draws, range(len(samples)), integrals)
        else:
            _by_fft(simulation, place, draws, integrals, poll)
    return Functionals(integrals, terminal)


def _by_fft(simulation: Simulation, grid: int, draws: Draws, integrals: Array, poll: Poll) -> None:
    steps, dtype, samples = simulation.grids[grid].steps, simulation.dtype, integrals.shape[-1]
    size = 1 << (2 * steps - 1).bit_length()  # any shorter than twice, and the path would wrap
    tile = min(max(FFT_TILE // size, SCRAMBLES), 2**13)  # which divides a block
    kernels = np.zeros((len(simulation.processes), size))
    kernels[:, 1:steps] = [process.weights[1:steps] for process in simulation.processes]
    spectra = cupy.asarray(np.fft.rfft(kernels).astype(np.result_type(np.dtype(dtype), 1j)))
    teams = [_Teams(simulation, [process], grid) for process in simulation.processes]
    name = instance("increments", REAL[dtype], draws.source)
    for part in ranges(0, samples, tile):
        poll()
        increments = cupy.zeros((len(part), size), dtype)
        launch("draws.cu", name, len(part), draws.argument(part), size, increments)
        transformed = cupy.fft.rfft(increments)
        for team, spectrum in zip(teams, spectra, strict=True):
            team.run(draws, part, integrals, cupy.fft.irfft(transformed * spectrum, size))


class _Teams:
    """The scenarios of some processes on one grid, packed for a single launch."""

    def __init__(self, simulation: Simulation, processes: Sequence[Process], grid: int) -> None:
        self._grid, self._real = grid, REAL[simulation.dtype]
        self._kind = simulation.integrals
        self._size = size = TEAMS[self._kind] if any(len(p.scenarios) > 1 for p in processes) else 1
        owners = [(p, start) for p in processes for start in p.scenarios[::size]]
        scenarios = np.array([start for _, start in owners])[:, None] + np.arange(size)
        scenarios[scenarios >= np.array([[p.scenarios.stop] for p, _ in owners])] = -1

        # Rounded up to an even count, so that fewer variants of the kernel are compiled.
        counts = [max(len(p.exponentials.decays), 1) if p.exponentials else 0 for p in processes]
        self._factors = max(counts) + max(counts) % 2
        coefficients = np.zeros((len(owners), self._factors + 2, 2))
        for row, (process, _) in zip(coefficients, owners, strict=True):
            row[self._factors] = process.weights[0], process.residual_weight
            if process.exponentials:
                row[: len(process.exponentials.decays)] = np.transpose(process.exponentials)

        def by_pair(by_step: Floats) -> Array:
            padded = np.pad(by_step, ((0, 0), (0, by_step.shape[1] % 2)))[scenarios]
            return padded.reshape(len(owners), size, -1, 2).swapaxes(1, 2)

        scales, levels, drifts = simulation.grids[grid]
        with np.errstate(divide="ignore"):
            levels = np.log2(by_pair(levels)) if simulation.dtype == "float32" else by_pair(levels)
        reals = (
            coefficients,
            scales[scenarios] * np.log2(np.e),
            levels,
            None if drifts is None else by_pair(drifts),
        )
        self._arrays: list[Any] = [
            None if array is None else cupy.asarray(np.ascontiguousarray(array, simulation.dtype))
            for array in reals
        ]
        self._arrays.append(cupy.asarray(scenarios.astype(np.int32)))

    def run(self, draws: Draws, part: range, integrals: Array, convolved: Array = None) -> None:
        strides = [integrals.strides[axis] // integrals.itemsize for axis in (0, 1, 3)]
        out = integrals[0, 0, self._grid, 0, part.start :]
        row_length = 0 if convolved is None else convolved.shape[1]
        teams = struct(*self._arrays, convolved, row_length, out, *strides)
        name = instance("paths", self._real, draws.source, self._kind, self._factors, self._size)
        arguments = draws.argument(part), teams
        launch("paths.cu", name, len(part), *arguments, rows=len(self._arrays[0]))
