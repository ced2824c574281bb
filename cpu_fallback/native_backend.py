"""The compiled CPU back end: the GPU's kernel headers, vectorised."""

import ctypes
import math
from collections.abc import Callable, Sequence

import numpy as np

from cpu_fallback import library
from cpu_fallback.addresses import Addresses
from cpu_fallback.host import NativeScheduling
from cpu_fallback.numpy_backend import NumpyBackend
from gpu_rbergomi.backends import recording
from gpu_rbergomi.backends.compiled import CellCoefficients, CellScenarios, CellScheme
from gpu_rbergomi.backends.dated import DatedPaths, DatedSimulation
from gpu_rbergomi.backends.forecasts import Forecasted, Forecasts
from gpu_rbergomi.backends.programs import Evaluation, Payoffs
from gpu_rbergomi.backends.simulation import Functionals, Noise, Simulation, VolMap
from gpu_rbergomi.backends.summands import BlackSummand, Summands, values_or_formula
from gpu_rbergomi.backends.sums import SCRAMBLES, CrossFit, Summary, Sums, Totals
from gpu_rbergomi.backends.threads import in_order, own_threads, processor_name
from gpu_rbergomi.backends.workload import Convolution, Poll
from gpu_rbergomi.common.arrays import (
    Array,
    Floats,
    Integers,
    Precision,
    aligned_empty,
    ranges,
    slices,
)

# A call cannot be interrupted, so each is kept to some tens of milliseconds.
_STEPS_PER_CALL = 1 << 25
_PRICES_PER_CALL = 1 << 24
_LANES = 64
_MOST_KEPT_NORMALS = 1 << 20  # any more would come from beyond the caches, which saves little
_STEPS_A_PAYOFF, _PATHS_A_CHUNK = 4, 1 << 12
_STEPS_PER_START = 1 << 15  # take about as long as starting a thread


class NativeBackend(NativeScheduling, NumpyBackend):
    """Implements `gpu_rbergomi.backends.Backend`. Raises `LibraryError` if it cannot run.

    The FFT convolution is the NumPy back end's, with compiled Philox normals and sums.
    """

    name: str = "native"
    default_convolution: Convolution = "recursive"

    def __init__(self, instruction_set: str | None = None) -> None:
        self.instruction_set = instruction_set or library.instruction_sets()[-1]
        self.library = library.load(self.instruction_set)
        self.compiled = self

    def describe(self) -> str:
        return f"{self.instruction_set} build on {processor_name()}"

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

    def increments(self, noise: Noise, dtype: Precision, samples: range) -> Array:
        address = Addresses()
        out = np.empty((len(samples), noise.steps[0]), dtype)
        task = _noise_task(noise, address)
        first = samples.start
        _check(self.library.rb_increments(out.itemsize, task, first, len(out), out.ctypes.data))
        return out

    def discretise(self, scheme: CellScheme, scenarios: CellScenarios) -> CellCoefficients:
        address = Addresses()
        count = len(scenarios.rows)
        steps = scheme.noise.steps
        out = CellCoefficients._make(map(np.empty, CellCoefficients.shapes(scheme, count)))
        words = [count, len(steps), sum(steps), len(scheme.decays), len(scheme.recipes)]
        words.append(address(steps, np.int64))
        for series in scheme.weights, scheme.subgrid:
            words += address(series), *series.shape
        words += map(address, (scheme.recipes, *scenarios, *out))
        _start(self.library.rb_discretise, address(words, np.uint64))
        return out

    def record(
        self, work: Callable[[Sequence[Array]], Summary], inputs: Sequence[Floats], threads: int
    ) -> tuple[recording.Recording, Summary]:
        copies = [np.array(each, order="C") for each in inputs]

        def load(new: Sequence[Floats]) -> None:
            for place, values in zip(copies, new, strict=True):
                place[...] = values

        made = recording.Recording(load)
        with made.listening():
            ((_, summary),) = in_order(lambda arrays, _: work(arrays), [copies], threads)
        return made, summary

    def path_functionals(self, simulation: Simulation, samples: range, poll: Poll) -> Functionals:
        if simulation.weights is not None:
            return super().path_functionals(simulation, samples, poll)
        integrals = np.empty(simulation.integrals_shape(len(samples)))
        terminal = np.zeros(len(samples))
        address = Addresses()
        nearest, loadings, decays = simulation.recursion
        edges = simulation.process_edges
        task = library.PathTask(
            noise=_noise_task(simulation.noise, address),
            stride=len(samples),
            integral_count=len(integrals),
            scenarios=simulation.scenarios,
            processes=len(edges) - 1,
            grids=len(simulation.noise.steps),
            all_steps=len(simulation.step_rows),
            rows=loadings.shape[1],
            factors=loadings.shape[2],
            shares_decays=len(decays) == 1,
            is_uneven=simulation.is_uneven,
            steps=address(simulation.noise.steps, np.int64),
            step_rows=address(simulation.step_rows, np.int64),
            process_edges=address(edges, np.int64),
            nearest=address(nearest),
            loadings=address(loadings),
            decays=address(decays),
            scales=address(simulation.scales),
            levels=address(simulation.levels),
            drifts=address(simulation.drifts),
            vol_map=_vol_map_task(simulation.vol_map, address),
        )
        steps = simulation.scenarios * simulation.noise.steps[0]
        per_call, task.threads = _call_size(len(samples), steps)
        kept_shape = -(-len(samples) // _LANES), task.all_steps, _LANES
        keeps_normals = recording.is_recording() and math.prod(kept_shape) <= _MOST_KEPT_NORMALS
        kept = aligned_empty(kept_shape, simulation.dtype, np) if keeps_normals else None
        for part in ranges(0, len(samples), per_call):
            poll()
            task.first_sample = samples[part.start]
            task.samples = len(part)
            task.integrals = address(integrals) + part.start * integrals.itemsize
            task.terminal = address(terminal[part.start :])
            if kept is not None:
                task.kept_normals = address(kept[part.start // _LANES :], kept.dtype)
            started = _call(self.library.rb_path_functionals, simulation.dtype, task)
            started.are_kept = keeps_normals  # for when a recording repeats the call
        return Functionals(integrals, terminal)

    def dated_paths(
        self, simulation: DatedSimulation, samples: range, out: DatedPaths, poll: Poll
    ) -> None:
        if "native" not in simulation.kept:
            simulation.kept.setdefault("native", _dated_task(simulation))
        task = library.DatedTask.from_buffer_copy(simulation.kept["native"][0])
        address = Addresses()
        steps = len(simulation.rows) * sum(grid.steps for grid in simulation.grids)
        per_call, task.threads = _call_size(len(samples), steps)
        task.legs = out.legs
        for part in slices(len(samples), per_call):
            poll()
            of_chunk = out.of_samples(part)
            strided = [
                [0 if array is None else array.ctypes.data, *strides]
                for grid in range(task.grids)
                for array, strides in of_chunk.strides(grid)
            ]
            task.out = address(strided, np.int64)
            task.first_sample = samples[part.start]
            task.samples = len(samples[part])
            _call(self.library.rb_dated_paths, simulation.dtype, task)

    def forecasts(self, task: Forecasts, samples: range, out: Forecasted, poll: Poll) -> None:
        address = Addresses()
        noise = _noise_task(task.noise, address)
        counts = address(task.counts, np.int32)
        tables = [counts, *(address(table, task.dtype) for table in task.tables())]
        per_call, threads = _call_size(len(samples), task.noise.steps[0])
        for chunk in slices(len(samples), per_call):
            poll()
            words = [*task.sizes(out.legs), *tables]
            for array, strides in out.of_samples(chunk).strides():
                words += 0 if array is None else array.ctypes.data, *strides
            arguments = address(words, np.int64), noise, samples[chunk.start], len(samples[chunk])
            _check(self.library.rb_forecasts(np.dtype(task.dtype).itemsize, *arguments, threads))

    def sums(
        self, summands: Summands, scenarios: Integers, log_strikes: Floats, poll: Poll
    ) -> Sums:
        scenario_count, grids, legs, blocks, samples = summands.shape
        combinations = summands.richardson_weights.shape[1]
        black = len(summands.black)
        # One allocation, which the C library then keeps for the next batch.
        by_option, by_scenario = summands.layout.entries
        middle = len(log_strikes) * by_option
        both = np.empty((middle + scenario_count * by_scenario, blocks, SCRAMBLES))
        sums = Sums(
            both[:middle].reshape(-1, blocks, by_option, SCRAMBLES),
            both[middle:].reshape(-1, blocks, by_scenario, SCRAMBLES),
        )
        address = Addresses()
        ratios = summands.likelihood
        by_leg = blocks * samples if ratios.ndim > 2 else 0
        task = library.SumTask(
            black_summands=black,
            common_summands=len(summands.common.exponential),
            scenarios=scenario_count,
            grids=grids,
            combinations=combinations,
            paired=summands.paired,
            legs=legs,
            blocks=blocks,
            samples=samples,
            integral_count=len(summands.integrals),
            black=address(
                [address(part) for summand in summands.black for part in _fields(summand)], np.uintp
            ),
            coefficients=address(summands.common.coefficients),
            exponential=address(summands.common.exponential, np.int64),
            integrals=address(summands.integrals),
            likelihood=address(ratios),
            likelihood_scenario_stride=legs * by_leg,
            likelihood_leg_stride=by_leg,
            richardson_weights=address(summands.richardson_weights),
            scenario_sums=address(sums.scenarios),
        )
        prices = black * grids * legs * blocks * samples  # for each option
        per_call = max(_PRICES_PER_CALL // prices, 1)
        for part in ranges(0, len(log_strikes), per_call):
            poll()
            task.options = len(part)
            task.threads = min(_threads_for(len(part) * prices), scenario_count + len(part) // 16)
            task.option_scenarios = address(scenarios[part.start :], np.int64)
            task.log_strikes = address(log_strikes[part.start :])
            task.option_sums = address(sums.options[part.start :])
            _call(self.library.rb_sums, summands.dtype, task)
        return sums

    def add_payoffs(self, payoffs: Payoffs, planes: Array, paid: Array, out: Sums) -> None:
        if "native" not in payoffs.kept:
            address = Addresses()
            tables = [address(each, each.dtype) for each in payoffs.arrays(planes.dtype)]
            payoffs.kept.setdefault("native", (tables, address))
        arrays = (0 if each is None else each.ctypes.data for each in (planes, paid, *out))
        words = [*payoffs.words(planes, *out), *payoffs.kept["native"][0], *arrays]
        task = np.array(words, np.uint64)
        work = len(payoffs.calls) * planes[0, 0].size
        threads = min(_threads_for(work * _STEPS_A_PAYOFF), len(payoffs.calls))
        _check(self.library.rb_add_payoffs(planes.itemsize, task.ctypes.data, threads))

    def evaluate(self, task: Evaluation, out: Array) -> None:
        self._evaluate(task, out.ctypes.data, 0)

    def output_products(self, task: Evaluation) -> Array:
        chunks = -(-task.planes.shape[-1] // _PATHS_A_CHUNK)
        outputs = task.program.outputs
        products = np.empty((chunks, outputs, outputs))
        self._evaluate(task, 0, products.ctypes.data)
        return products.sum(axis=0)

    def _evaluate(self, task: Evaluation, out: int, products: int) -> None:
        program, planes, numbers, factors = task
        address = Addresses()
        words = [len(program.code), program.outputs, *planes.shape[1:]]
        words.append(address(program.code, np.int32))
        words += (address(each, planes.dtype) for each in (numbers, factors, planes))
        threads = _threads_for(planes.shape[-1] * len(program.code) // 32)
        how = out, products, _PATHS_A_CHUNK, threads
        _check(self.library.rb_evaluate(planes.itemsize, address(words, np.uint64), *how))

    def add_blocks(self, totals: Array, rows: Integers, blocks: Array, afresh: bool) -> None:
        address = Addresses()
        sizes = (len(rows), blocks.shape[1], totals.shape[1])
        arrays = address(rows, np.int64), address(blocks), address(totals)
        self.library.rb_add_blocks(*sizes, afresh, *arrays)

    def summarise(self, totals: Totals, fit: CrossFit | None) -> Summary:
        address = Addresses()
        rows = []
        summaries = []
        for sums, places, more in zip(totals.sums, totals[1:3], (fit, None), strict=True):
            entries = sums.shape[1] // SCRAMBLES
            out = np.empty((len(places), entries + (more.size if more else 0)))
            summaries.append(out)
            arrays = address(places, np.int64), address(sums), address(out)
            rows.append(library.SummaryRows(len(out), entries, out.shape[1], *arrays))
        common = fit.common if fit else 0
        scenarios = address(totals.option_scenario, np.int64)
        task = library.SummaryTask(*rows, common, scenarios, address(fit and fit.trust))
        _start(self.library.rb_summarise, task)
        return recording.start(lambda: Summary.unpack(summaries[0], summaries[1], rows[0].entries))


def _call_size(samples: int, sample_steps: int) -> tuple[int, int]:
    """The samples in one call of the path kernel, and the threads that share them."""
    threads = own_threads()
    tile_steps = sample_steps * _LANES
    tiles = min(threads * max(_STEPS_PER_CALL // tile_steps, 1), samples // _LANES + 1)
    return tiles * _LANES, min(tiles, _threads_for(tiles * tile_steps))


def _threads_for(steps: int) -> int:
    """Starting n threads takes n times as long as one, and leaves each 1 / n of the work."""
    return min(own_threads(), math.isqrt(steps // _STEPS_PER_START))


def _vol_map_task(vol_map: VolMap | None, address: Addresses) -> ctypes.Structure:
    if not vol_map:
        return library.VolMapTask()
    form, size, constants, variances = vol_map
    return library.VolMapTask(
        form, size, constants.shape[-1], address(constants), address(variances)
    )


def _noise_task(noise: Noise, address: Addresses) -> ctypes.Structure:
    task = library.NoiseTask(noise.seed, noise.stream, noise.steps[0])
    if sobol := noise.sobol:
        task.coordinates = sobol.directions.shape[1]
        task.directions = address(sobol.directions, np.uint32)
        task.lefts, task.rights = address(sobol.lefts, np.int64), address(sobol.rights, np.int64)
        task.shares, task.spreads = address(sobol.shares), address(sobol.spreads)
    return task


def _dated_task(simulation: DatedSimulation) -> tuple[ctypes.Structure, Addresses]:
    """With what keeps its arrays alive. It lacks the samples and the outputs."""
    address = Addresses()
    dtype = simulation.dtype
    grids: list[ctypes.Structure] = []
    for row, of_row in enumerate(simulation.rows):
        for place, grid in enumerate(of_row):
            shares_process = simulation.shares_process(row, place)
            leader = grids[-len(of_row)] if shares_process else None
            task = library.DatedGridTask(
                shares_process=shares_process,
                factor_count=grid.factors.shape[-1],
                factor_stride=grid.factors[0].size if len(grid.factors) > 1 else 0,
                counts=leader.counts if leader else address(grid.counts, np.int64),
                levels=address(grid.levels),
                coefficients=address(np.array(grid.coefficients).T, dtype),
                factors=leader.factors if leader else address(grid.factors, dtype),
                mixing=leader.mixing if leader else address(grid.mixing, dtype),
                leverage=address(grid.leverage, dtype),
                vol_map=_vol_map_task(grid.vol_map, address),
            )
            grids.append(task)
    whole = library.DatedTask(
        noise=_noise_task(simulation.noise, address),
        orthogonal=_noise_task(simulation.orthogonal, address),
        rows=len(simulation.rows),
        grids=len(simulation.grids),
        dates=simulation.dates,
        by_cells=simulation.by_cells,
        streams=simulation.streams,
        normals=address(simulation.noise.steps, np.int64),
        grid=address.of_all(grids),
    )
    return whole, address


def _fields(summand: BlackSummand) -> list[Array]:
    """As BlackSummand in tasks.h has them."""
    return [
        *values_or_formula(summand.log_spot),
        *values_or_formula(summand.variance),
        *summand[2:],
    ]


def _call(
    function: Callable[..., int], dtype: Precision, task: ctypes.Structure
) -> ctypes.Structure:
    """On a copy of the task, which it gives back."""
    copied = type(task).from_buffer_copy(task)
    _start(function, np.dtype(dtype).itemsize, copied)
    return copied


def _start(function: Callable[..., int], *arguments: object) -> None:
    recording.start(lambda: _check(function(*arguments)))


def _check(code: int) -> None:
    if code:
        raise MemoryError if code == 2 else ValueError("the task exceeds the kernel's limits")
