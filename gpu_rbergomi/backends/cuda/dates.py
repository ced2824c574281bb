"""The host's side of dates.cu."""

from typing import Any

import cupy
import numpy as np

from gpu_rbergomi.backends.cuda.draws import draws_by_grid
from gpu_rbergomi.backends.cuda.launch import kernels, struct, upload
from gpu_rbergomi.backends.cuda.source import REAL, instance
from gpu_rbergomi.backends.dated import DatedPaths, DatedSimulation
from gpu_rbergomi.common.arrays import Array

_FACTOR_UNIT = 4  # the factors are rounded up to a multiple, so that fewer variants are compiled


def dated_paths(simulation: DatedSimulation, samples: range, out: DatedPaths) -> None:
    dtype, dates, everything = simulation.dtype, simulation.dates, range(len(samples))
    draws = draws_by_grid(simulation.noise, dtype, samples)
    most = max(max(grid.factors.shape[-1] for grid in simulation.grids), 1)
    factors = most + -most % _FACTOR_UNIT
    shape = simulation.grids[0].shape
    variant = simulation.kind, factors, *(shape[:2] if shape else (0, 0))
    names = (instance("dated_paths", REAL[dtype], each.source, *variant) for each in draws)
    arrays: list[Array] = []
    for counts, levels, terms, table, shape in simulation.grids:
        padded = np.pad(table, [(0, 0), (0, 0), (0, factors - table.shape[-1])])
        reals = levels, np.column_stack(terms), padded, *(shape[2:] if shape else [np.zeros(1)] * 2)
        arrays += [counts.astype(np.int32), *(each.astype(dtype) for each in reals)]
    sent, own = upload(*arrays), simulation.orthogonal
    normals = _sobol_normals(simulation, samples) if own.sobol else None
    for place, kernel in enumerate(kernels("dates.cu", *names)):
        table = arrays[6 * place + 3]
        grid = struct(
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
        kernel(len(samples), draws[place].argument(everything), grid)


def _sobol_normals(simulation: DatedSimulation, samples: range) -> Array:
    (draws,) = draws_by_grid(simulation.orthogonal, simulation.dtype, samples)
    (fill,) = kernels("draws.cu", instance("increments", REAL[simulation.dtype], draws.source))
    normals = cupy.empty((len(samples), simulation.dates), simulation.dtype)
    fill(len(samples), draws.argument(range(len(samples))), simulation.dates, normals)
    return normals


def _strided(array: Array, grid: int) -> list[Any]:
    if array is None:
        return [None] * 4
    return [array[grid], *(stride // array.itemsize for stride in array.strides[1:])]
