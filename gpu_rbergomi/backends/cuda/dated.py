"""The host's side of dates.cu, forecasts.cu and payoffs.cu: paths on dates, and what follows."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import cupy
import numpy as np

from gpu_rbergomi.backends.cuda.draws import Draws, by_grid, draws_by_grid
from gpu_rbergomi.backends.cuda.launch import current_stream, kernels, struct, upload
from gpu_rbergomi.backends.cuda.paths import increments
from gpu_rbergomi.backends.cuda.source import REAL, THREADS, instance
from gpu_rbergomi.backends.cuda.sums import matmul
from gpu_rbergomi.backends.dated import DatedGrid, DatedPaths, DatedSimulation
from gpu_rbergomi.backends.forecasts import Forecasted, Forecasts
from gpu_rbergomi.backends.programs import PAYOFF_ENTRIES, PAYOFF_SUMMANDS, Evaluation, Payoffs
from gpu_rbergomi.backends.sums import SCRAMBLES, Sums
from gpu_rbergomi.backends.workload import Poll
from gpu_rbergomi.common.arrays import Array, Precision, slices

_FACTOR_UNIT = 4  # the factors are rounded up to a multiple, so that fewer variants are compiled
_MOST_STORED = 2**25  # of a basket's normals at a time
_GENERATIONS = 24  # of the bridge over all a basket's streams
_MOST_ROWS = 2**15  # in one launch


class _Rows(NamedTuple):
    """Those that one variant of the kernel takes."""

    size: int
    variant: tuple[int, ...]
    tables: Sequence[Sequence[Any]]
    """For each grid, the fields of the structure Dates from `tables` to `leverage_of`."""


def dated_paths(simulation: DatedSimulation, samples: range, out: DatedPaths, poll: Poll) -> None:
    key = current_stream()
    if key not in simulation.kept:
        simulation.kept[key] = _uploaded(simulation)
    size = len(samples)
    if simulation.streams:
        size = max(_MOST_STORED // sum(simulation.noise.steps) // THREADS, 1) * THREADS
    for part in slices(len(samples), size):
        _launch(simulation, simulation.kept[key], samples[part], out.of_samples(part))


def _launch(
    simulation: DatedSimulation, groups: Sequence[_Rows], samples: range, out: DatedPaths
) -> None:
    dtype = simulation.dtype
    real = REAL[simulation.dtype]
    orthogonal = simulation.orthogonal
    draws = draws_by_grid(simulation.noise, dtype, samples)
    if simulation.streams:
        source = instance("StoredSource", real)
        normals = _stored(simulation, draws, len(samples))
    else:
        source = draws[0].source
        normals = [increments(orthogonal, dtype, samples) if orthogonal.sobol else None] * len(
            draws
        )
    has_rows = any(array is not None and array.strides[3] < array.strides[4] for array in out)
    stores = instance("RowStores" if has_rows else "DirectStores", real)
    threads = len(samples) + (-len(samples) % THREADS if has_rows else 0)
    for rows in groups:
        (kernel,) = kernels(
            "dates.cu", instance("dated_paths", real, source, stores, *rows.variant)
        )
        fields = [
            (
                *draws[place].fields(range(len(samples))),
                *(simulation.dates, out.legs, grid.steps, simulation.streams),
                *rows.tables[place],
                *(orthogonal.seed, orthogonal.stream, normals[place]),
                *(field for array, strides in out.strides(place) for field in (array, *strides)),
            )
            for place, grid in enumerate(simulation.grids)
        ]
        kernel(threads, by_grid(fields), rows=rows.size, layers=len(draws))


def _stored(simulation: DatedSimulation, draws: Sequence[Draws], samples: int) -> list[Array]:
    """A basket's normals on each grid."""
    real = REAL[simulation.dtype]
    source = draws[0].source
    if simulation.noise.sobol:
        source = instance("SobolSource", real, False, _GENERATIONS)
    (kernel,) = kernels("draws.cu", instance("stored_normals", real, source))
    normals = [cupy.empty((steps, samples), simulation.dtype) for steps in simulation.noise.steps]
    fields = [(*draw.fields(range(samples)), out) for draw, out in zip(draws, normals, strict=True)]
    kernel(samples, by_grid(fields), layers=len(draws))
    return normals


def _uploaded(simulation: DatedSimulation) -> list[_Rows]:
    by_form = defaultdict(list)
    for row, (grid, *_) in enumerate(simulation.rows):
        by_form[grid.vol_map[:2] if grid.vol_map else (0, 0)].append(row)
    return [
        _rows(simulation, rows[some], form)
        for form, rows in by_form.items()
        for some in slices(len(rows), _MOST_ROWS)
    ]


def _rows(simulation: DatedSimulation, rows: list[int], form: tuple[int, int]) -> _Rows:
    grids = list(zip(*(simulation.rows[row] for row in rows), strict=True))
    most = max(1, *(grid.factors.shape[-1] for of_grid in grids for grid in of_grid))
    factors = most + -most % _FACTOR_UNIT
    arrays = [_tables(grid, rows, factors, simulation.dtype) for grid in grids]
    sent = iter(upload(*(array for of_grid in arrays for array in of_grid)))
    tables = [[len(grids[0][0].factors), *(next(sent) for _ in array)] for array in arrays]
    return _Rows(len(rows), (simulation.by_cells, factors, *form), tables)


def _tables(
    grids: Sequence[DatedGrid], rows: list[int], factors: int, dtype: Precision
) -> list[Array]:
    """Of several rows on one grid."""
    padded = np.zeros((len(grids), *grids[0].factors.shape[:2], factors), dtype)
    for out, grid in zip(padded, grids, strict=True):
        out[..., : grid.factors.shape[-1]] = grid.factors
    vol_maps = [grid.vol_map for grid in grids if grid.vol_map]
    by_row = (
        [vol_map.constants for vol_map in vol_maps],
        [vol_map.variances for vol_map in vol_maps],
        [grid.mixing for grid in grids if grid.mixing is not None],
    )
    leverages = {id(grid.leverage): grid.leverage for grid in grids if grid.leverage is not None}
    places = {key: place for place, key in enumerate(leverages)}
    return [
        grids[0].counts.astype(np.int32),
        np.array(rows, np.int32),
        np.array([grid.levels for grid in grids], dtype),
        np.array([grid.coefficients for grid in grids], dtype).swapaxes(1, 2),
        padded,
        *(np.array(each, dtype) if each else None for each in by_row),
        np.array(list(leverages.values())) if leverages else None,
        np.array([places.get(id(grid.leverage), -1) for grid in grids], np.int32),
    ]


def forecasts(task: Forecasts, samples: range, out: Forecasted, poll: Poll) -> None:
    stream = current_stream()
    if stream not in task.kept:
        task.kept[stream] = upload(task.counts.astype(np.int32), *task.tables())
    factors = task.decays.shape[1]
    registers = factors + -factors % (2 * _FACTOR_UNIT)
    (kernel,) = kernels("forecasts.cu", instance("forecasts", REAL[task.dtype], registers))
    (draws,) = draws_by_grid(task.noise, task.dtype, samples)
    arrays = (field for array, strides in out.strides() for field in (array, *strides))
    work = struct(*task.sizes(out.legs), *task.kept[stream], *arrays)
    kernel(len(samples), struct(*draws.fields(range(len(samples)))), work)


def add_payoffs(payoffs: Payoffs, planes: Array, paid: Array, out: Sums) -> None:
    """Three launches, however many the scenarios and the deals."""
    names = "payoff_controls", "payoff_programs", "payoff_products"
    controls, programs, products = kernels(
        "payoffs.cu", *(instance(name, REAL[planes.dtype.name]) for name in names)
    )
    key = current_stream()
    if key not in payoffs.kept:
        payoffs.kept[key] = upload(*payoffs.arrays(planes.dtype))
    scenarios, _, _, blocks, samples, options, calls, *_ = words = payoffs.words(planes, *out)
    task = struct(*words, *payoffs.kept[key], planes, paid, *out)
    table = cupy.empty((scenarios, 2 * PAYOFF_SUMMANDS + 1, samples))
    richardson_weights = cupy.empty((options, 2, samples))
    controls(samples, task, table, rows=scenarios)
    programs(samples, task, richardson_weights, rows=calls)
    warps = (options + scenarios * PAYOFF_SUMMANDS) * PAYOFF_ENTRIES
    products(warps * SCRAMBLES, task, table, richardson_weights, rows=blocks)


def evaluate(task: Evaluation, out: Array) -> None:
    program, planes, numbers, factors = task
    (kernel,) = kernels("payoffs.cu", instance("evaluate_program", REAL[planes.dtype.name]))
    sent = upload(program.code, numbers.astype(planes.dtype), factors.astype(planes.dtype))
    sizes = len(program.code), program.outputs, *planes.shape[1:]
    kernel(planes.shape[-1], struct(*sizes, *sent, planes), out)


def output_products(task: Evaluation) -> Array:
    rows = cupy.empty((task.program.outputs, task.planes.shape[-1]), task.planes.dtype)
    evaluate(task, rows)
    rows = rows.astype(np.float64, copy=False)
    return matmul(rows[None], rows.T[None])[0]
