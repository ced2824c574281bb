"""The compiled CPU back end: the GPU's kernel headers, vectorised."""

import ctypes
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from cpu_fallback import library
from cpu_fallback.numpy_backend import NumpyBackend
from gpu_rbergomi.arrays import Array, Floats, Integers, Precision, ranges, slices
from gpu_rbergomi.backends.dated import DatedGrid, DatedPaths, DatedSimulation
from gpu_rbergomi.backends.machine import processor_name
from gpu_rbergomi.backends.threads import in_order, own_threads
from gpu_rbergomi.backends.types import (
    SCRAMBLES,
    BatchSize,
    BlackTerm,
    Convolution,
    Functionals,
    Noise,
    Poll,
    Process,
    Shape,
    Simulation,
    Sums,
    Terms,
    Workload,
    values_or_formula,
)

# A call cannot be interrupted, so each is kept to some tens of milliseconds.
_STEPS_PER_CALL = 1 << 25
_PRICES_PER_CALL = 1 << 24
_LANES = 64
_STEPS_PER_START = 1 << 14  # take about as long as starting a thread


class NativeBackend(NumpyBackend):
    """Implements `gpu_rbergomi.backends.Backend`. Raises `LibraryError` if it cannot run.

    The FFT convolution is the NumPy back end's, with compiled Philox normals and sums.
    """

    name: str = "native"
    default_convolution: Convolution = "recursive"

    def __init__(self, instruction_set: str | None = None) -> None:
        self.instruction_set = instruction_set or library.instruction_sets()[-1]
        self.library = library.load(self.instruction_set)

    def describe(self) -> str:
        return f"{self.instruction_set} build on {processor_name()}"

    def batch_size(self, workload: Workload) -> BatchSize:
        # Threads take turns in Python once a batch, so a run that is long enough for them to
        # finish together anyway has larger ones. Larger still would show in the peak memory.
        blocks = 2 if workload.blocks_a_thread >= 16 and workload.grids == 1 else 1
        size = super().batch_size(workload)
        return size._replace(scenario_blocks=blocks, option_blocks=size.options)

    def in_tiles(self, work: Callable[[slice], None], rows: int, width: int, threads: int) -> None:
        """One tile, which the library's own threads share more evenly and start on sooner."""
        for _ in in_order(lambda tile, _: work(tile), [slice(0, rows)], threads):
            pass

    def philox(self, counter: tuple[int, int, int, int], key: int) -> list[int]:
        words = (ctypes.c_uint32 * 4)()
        self.library.rb_philox((ctypes.c_uint32 * 4)(*counter), key, words)
        return list(words)

    def normals(
        self, seed: int, stream: int, samples: range, steps: int, dtype: Precision
    ) -> Array:
        out = np.empty((2, len(samples), steps), dtype)
        self.library.rb_normals(
            out.itemsize, seed, stream, samples.start, len(samples), steps, out.ctypes.data
        )
        return out

    def path_functionals(self, simulation: Simulation, samples: range, poll: Poll) -> Functionals:
        grids, scenarios = simulation.grids, simulation.scenarios
        if not simulation.is_recursive:
            return super().path_functionals(simulation, samples, poll)
        integrals = np.empty(simulation.integrals_shape(len(samples)))
        terminal = np.zeros(len(samples))
        address = _Addresses()
        task = library.PathTask(
            noise=_noise_task(simulation.noise, address),
            scenarios=scenarios,
            grids=len(grids),
            stride=len(samples),
            kind=len(integrals),
            processes=len(simulation.processes),
            grid=address.of_all(_grid_tasks(simulation, address)),
        )
        per_call, task.threads = _call_size(len(samples), scenarios * simulation.steps)
        for part in ranges(0, len(samples), per_call):
            poll()
            task.first_sample, task.samples = samples[part.start], len(part)
            task.integrals = address(integrals) + part.start * integrals.itemsize
            task.terminal = address(terminal[part.start :])
            _call(self.library.rb_path_functionals, simulation.dtype, task)
        return Functionals(integrals, terminal)

    def dated_paths(
        self, simulation: DatedSimulation, samples: range, out: DatedPaths, poll: Poll
    ) -> None:
        address, dtype = _Addresses(), simulation.dtype
        grids = [_dated_grid_task(grid, dtype, address) for grid in simulation.grids]
        task = library.DatedTask(
            noise=_noise_task(simulation.noise, address),
            orthogonal=_noise_task(simulation.orthogonal, address),
            grids=len(grids),
            dates=simulation.dates,
            legs=out.legs,
            kind=simulation.kind,
        )
        per_call, task.threads = _call_size(len(samples), sum(simulation.noise.steps))
        for part in slices(len(samples), per_call):
            poll()
            for place, grid in enumerate(grids):
                grid.out = address([_strided(a, place) for a in out.of_samples(part)], np.int64)
            task.grid = address.of_all(grids)
            task.first_sample, task.samples = samples[part.start], len(samples[part])
            _call(self.library.rb_dated_paths, dtype, task)

    def sums(self, terms: Terms, scenarios: Integers, log_strikes: Floats, poll: Poll) -> Sums:
        scenario_count, grids, legs, blocks, samples = terms.shape
        blends, black = terms.blends.shape[1], len(terms.black)
        plain = 2 + len(terms.plain.exponential)
        found = Sums(
            np.zeros((len(log_strikes), blocks, blends, black, plain + black, SCRAMBLES)),
            np.zeros((scenario_count, blocks, blends, plain, plain, SCRAMBLES)),
        )
        address, ratios = _Addresses(), terms.likelihood
        by_leg = (ratios.ndim > 2) * blocks * samples
        task = library.SumTask(
            black_terms=black,
            plain_terms=len(terms.plain.exponential),
            scenarios=scenario_count,
            grids=grids,
            blends=blends,
            legs=legs,
            blocks=blocks,
            samples=samples,
            kind=len(terms.integrals),
            black=address(
                [address(part) for term in terms.black for part in _fields(term)], np.uintp
            ),
            coefficients=address(terms.plain.coefficients),
            exponential=address(terms.plain.exponential, np.int64),
            integrals=address(terms.integrals),
            likelihood=address(ratios),
            likelihood_scenario_stride=legs * by_leg,
            likelihood_leg_stride=by_leg,
            blend_weights=address(terms.blends),
            scenario_sums=address(found.scenarios),
        )
        prices = black * grids * legs * blocks * samples  # for each option
        per_call = max(_PRICES_PER_CALL // prices, 1)
        for part in ranges(0, len(log_strikes), per_call):
            poll()
            task.options = len(part)
            task.threads = min(_threads_for(len(part) * prices), scenario_count + len(part) // 16)
            task.option_scenarios = address(scenarios[part.start :], np.int64)
            task.log_strikes = address(log_strikes[part.start :])
            task.option_sums = address(found.options[part.start :])
            _call(self.library.rb_sums, terms.dtype, task)
        return found


def _call_size(samples: int, sample_steps: int) -> tuple[int, int]:
    """The samples in one call of the path kernel, and the threads that share them."""
    threads, tile_steps = own_threads(), sample_steps * _LANES
    tiles = min(threads * max(_STEPS_PER_CALL // tile_steps, 1), samples // _LANES + 1)
    return tiles * _LANES, min(tiles, _threads_for(tiles * tile_steps))


def _threads_for(steps: int) -> int:
    """Starting n threads takes n times as long as one, and leaves each 1 / n of the work."""
    return min(own_threads(), math.isqrt(steps // _STEPS_PER_START))


class _Addresses:
    """Gives the address of an array's packed values, and keeps them alive as long as it lives."""

    def __init__(self) -> None:
        self._kept: list[Array] = []

    def __call__(self, values: ArrayLike | None, dtype: DTypeLike = np.float64) -> int:
        if values is None:
            return 0
        array: Array = np.ascontiguousarray(values, dtype)
        self._kept.append(array)
        try:
            return ctypes.addressof(ctypes.c_char.from_buffer(array))
        except (TypeError, ValueError):  # it is read-only or empty, and this way is slower
            return int(array.ctypes.data)

    def of_all(self, structures: list[ctypes.Structure]) -> int:
        packed = (type(structures[0]) * len(structures))(*structures)
        self._kept.append(packed)
        return ctypes.addressof(packed)


def _grid_tasks(simulation: Simulation, address: _Addresses) -> list[ctypes.Structure]:
    tasks, process = [], 0
    for grid in simulation.grids:
        if grid.processes or not process:
            own = simulation.processes_on(grid)
            process = address.of_all([_process_task(each, address) for each in own])
        arrays = map(address, (grid.scales, grid.levels, grid.drifts))
        tasks.append(
            library.GridTask(grid.steps, *arrays, process, _shape_task(grid.shape, address))
        )
    return tasks


def _shape_task(shape: Shape | None, address: _Addresses) -> ctypes.Structure:
    if not shape:
        return library.ShapeTask()
    form, size, constants, variances = shape
    return library.ShapeTask(form, size, constants.shape[1], address(constants), address(variances))


def _noise_task(noise: Noise, address: _Addresses) -> ctypes.Structure:
    task = library.NoiseTask(noise.seed, noise.stream, noise.steps[0])
    if sobol := noise.sobol:
        task.coordinates = sobol.directions.shape[1]
        task.directions = address(sobol.directions, np.uint32)
        task.lefts, task.rights = address(sobol.lefts, np.int64), address(sobol.rights, np.int64)
        task.shares, task.spreads = address(sobol.shares), address(sobol.spreads)
    return task


def _dated_grid_task(grid: DatedGrid, dtype: Precision, address: _Addresses) -> ctypes.Structure:
    return library.DatedGridTask(
        steps=grid.steps,
        factor_count=grid.factors.shape[-1],
        factor_stride=grid.factors[0].size * (len(grid.factors) > 1),
        counts=address(grid.counts, np.int64),
        levels=address(grid.levels),
        terms=address(np.transpose(grid.terms), dtype),
        factors=address(grid.factors, dtype),
        shape=_shape_task(grid.shape, address),
    )


def _strided(array: Array, grid: int) -> list[int]:
    """As `Strided` in dates.h."""
    if array is None:
        return [0] * 4
    return [array[grid].ctypes.data, *(stride // array.itemsize for stride in array.strides[1:])]


def _process_task(process: Process, address: _Addresses) -> ctypes.Structure:
    assert process.exponentials is not None
    return library.ProcessTask(
        factors=len(process.exponentials.decays),
        first_scenario=process.scenarios[0],
        last_scenario=process.scenarios[-1],
        first_weight=process.weights[0],
        residual_weight=process.residual_weight,
        decays=address(process.exponentials.decays),
        loadings=address(process.exponentials.loadings),
    )


def _fields(term: BlackTerm) -> list[Array]:
    """As BlackTerm in tasks.h has them."""
    return [*values_or_formula(term.log_spot), *values_or_formula(term.variance), *term[2:]]


def _call(function: Callable[..., int], dtype: Precision, task: ctypes.Structure) -> None:
    if code := function(np.dtype(dtype).itemsize, task):
        raise MemoryError if code == 2 else ValueError("the task exceeds the kernel's limits")
