"""The host's side of paths.cu and dates.cu, and the convolution by cuFFT."""

from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from gpu_rbergomi.backends.cuda.draws import Draws, by_grid, draws_by_grid
from gpu_rbergomi.backends.cuda.launch import kernels, struct, upload
from gpu_rbergomi.backends.cuda.source import (
    ONE_PROCESS,
    REAL,
    SAME_DECAYS,
    TEAMS,
    THREADS,
    UNEVEN,
    instance,
)
from gpu_rbergomi.backends.dated import DatedPaths, DatedSimulation
from gpu_rbergomi.backends.types import SCRAMBLES, Functionals, Poll, Simulation
from gpu_rbergomi.common.arrays import Array, Floats, Integers, ranges, spans

FFT_TILE = 2**21
"""Numbers in one call of cuFFT. It is fixed, as cuFFT's rounding can change with the batch."""
_FACTOR_UNIT = 4  # the factors are rounded up to a multiple, so that fewer variants are compiled


def path_functionals(simulation: Simulation, samples: range, poll: Poll) -> Functionals:
    integrals = cupy.empty(simulation.integrals_shape(len(samples)))
    terminal = (cupy.empty if simulation.noise.sobol else cupy.zeros)(len(samples))
    draws = draws_by_grid(simulation.noise, simulation.dtype, samples, terminal)
    if simulation.weights is None:
        teams = _Teams(simulation, simulation.process_edges, draws)
        teams.run(range(len(draws)), range(len(samples)), integrals)
    else:
        _by_fft(simulation, simulation.weights, draws, integrals, poll)
    return Functionals(integrals, terminal)


def _by_fft(
    simulation: Simulation, by_step: Floats, draws: Sequence[Draws], integrals: Array, poll: Poll
) -> None:
    dtype, samples = simulation.dtype, integrals.shape[-1]
    edges = simulation.process_edges
    teams = [_Teams(simulation, edges[i : i + 2], draws) for i in range(len(edges) - 1)]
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


class _Teams:
    """The scenarios of some processes, packed in one upload for a single launch."""

    def __init__(self, simulation: Simulation, edges: Integers, draws: Sequence[Draws]) -> None:
        self._simulation, self._draws = simulation, draws
        dtype, vol_map = simulation.dtype, simulation.vol_map
        sharing, scenarios = _form_teams(simulation, edges)
        self._count = len(scenarios)
        leaders = scenarios if sharing == SAME_DECAYS else scenarios[:, :1]
        coefficients = _coefficients(simulation, leaders)

        def by_pair(by_step: Floats) -> Array:
            own = by_step[scenarios]
            if own.shape[2] % 2:
                own = np.pad(own, [(0, 0), (0, 0), (0, 1)])
            return own.reshape(*scenarios.shape, -1, 2).swapaxes(1, 2)

        levels, drifts = by_pair(simulation.levels), None
        if vol_map:
            scales = vol_map.constants[scenarios[:, 0]].swapaxes(0, 1)
            drifts = by_pair(vol_map.variances)
        else:
            scales = simulation.scales[scenarios].transpose(2, 0, 1) * np.log2(np.e)
            drifts = None if simulation.drifts is None else by_pair(simulation.drifts)
            with np.errstate(divide="ignore"):
                levels = np.log2(levels) if dtype == "float32" else levels
        reals = [
            a if a is None else a.astype(dtype) for a in (coefficients, scales, levels, drifts)
        ]
        step_rows = np.int32(simulation.step_rows * len(scenarios)) if sharing == UNEVEN else None
        *tables, sent_scenarios = upload(*reals, step_rows, scenarios.astype(np.int32))
        self._fields = *tables, levels.shape[1], sent_scenarios
        variant = simulation.integrals, coefficients.shape[3] - 2, scenarios.shape[1], sharing
        form = vol_map[:2] if vol_map else ()
        name = instance("paths", REAL[dtype], draws[0].source, *variant, *form)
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


def _form_teams(simulation: Simulation, edges: Integers) -> tuple[int, Integers]:
    """What they share, and a row of scenarios for each team, with -1 in an empty place."""
    sizes, sharing = np.diff(edges), UNEVEN if simulation.is_uneven else ONE_PROCESS
    size = TEAMS[simulation.integrals] if sizes.sum() > 1 and not simulation.vol_map else 1
    counts = -(-sizes // size)
    # A loading of its own costs a scenario far less than its own normals would.
    leaves_many_places_empty = size * counts.sum() > 1.3 * sizes.sum() + size
    if size > 1 and len(simulation.recursion.decays) == 1 and leaves_many_places_empty:
        sharing, edges, counts = SAME_DECAYS, edges[[0, -1]], -(-sizes.sum(keepdims=True) // size)
    elif sizes.max() == 1:
        size = 1
    firsts = edges[:-1].repeat(counts) + size * spans(0 * counts, counts)
    scenarios = firsts[:, None] + np.arange(size)
    return sharing, np.where(scenarios < edges[1:].repeat(counts)[:, None], scenarios, -1)


def _coefficients(simulation: Simulation, scenarios: Integers) -> Floats:
    """Teams::coefficients. The factors are rounded up to an even count, so that fewer variants of
    the kernel are compiled."""
    nearest, loadings, decays = simulation.recursion
    _, rows, most = loadings.shape
    factors = max(most + most % 2, 2) if simulation.weights is None else 0
    table = np.zeros((*scenarios.shape, rows, factors + 2, 2))
    table[..., factors, :] = nearest[scenarios]
    if factors:
        table[..., :most, 0] = decays if len(decays) == 1 else decays[scenarios]
        table[..., :most, 1] = loadings[scenarios]
    return table.transpose(2, 0, 1, 3, 4)


def dated_paths(simulation: DatedSimulation, samples: range, out: DatedPaths, poll: Poll) -> None:
    dtype, dates, everything = simulation.dtype, simulation.dates, range(len(samples))
    draws = draws_by_grid(simulation.noise, dtype, samples)
    most = max(max(grid.factors.shape[-1] for grid in simulation.grids), 1)
    factors = most + -most % _FACTOR_UNIT
    vol_map = simulation.grids[0].vol_map
    variant = simulation.kind, factors, *(vol_map[:2] if vol_map else (0, 0))
    has_rows = any(array is not None and array.strides[2] < array.strides[3] for array in out)
    stores = instance("RowStores" if has_rows else "DirectStores", REAL[dtype])
    name = instance("dated_paths", REAL[dtype], draws[0].source, stores, *variant)
    (kernel,) = kernels("dates.cu", name)
    arrays: list[Array] = []
    for counts, levels, terms, table, vol_map in simulation.grids:
        padded = np.zeros((*table.shape[:2], factors))
        padded[..., : table.shape[2]] = table
        of_map = vol_map[2:] if vol_map else [np.zeros(1)] * 2
        reals = levels, np.transpose(terms), padded, *of_map
        arrays += [counts.astype(np.int32), *(each.astype(dtype) for each in reals)]
    sent, own = upload(*arrays), simulation.orthogonal
    normals = _sobol_normals(simulation, samples) if own.sobol else None

    def fields(place: int) -> tuple[object, ...]:
        table = arrays[6 * place + 3]
        return (
            *draws[place].fields(everything),
            dates,
            out.legs,
            *sent[6 * place : 6 * place + 4],
            table[0].size * (len(table) > 1),
            *sent[6 * place + 4 : 6 * place + 6],
            own.seed,
            own.stream,
            normals,
            *(field for array in out for field in _strided(array, place)),
        )

    threads = len(samples) + (-len(samples) % THREADS if has_rows else 0)
    kernel(threads, by_grid([fields(place) for place in range(len(draws))]), layers=len(draws))


def _sobol_normals(simulation: DatedSimulation, samples: range) -> Array:
    (draws,) = draws_by_grid(simulation.orthogonal, simulation.dtype, samples)
    (fill,) = kernels("draws.cu", instance("increments", REAL[simulation.dtype], draws.source))
    normals = cupy.empty((len(samples), simulation.dates), simulation.dtype)
    fill(len(samples), struct(*draws.fields(range(len(samples)))), simulation.dates, normals)
    return normals


def _strided(array: Array, grid: int) -> list[Any]:
    if array is None:
        return [None] * 4
    return [array[grid], *(stride // array.itemsize for stride in array.strides[1:])]
