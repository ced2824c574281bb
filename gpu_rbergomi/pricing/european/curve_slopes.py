"""The slopes of prices by all the segments of a curve, from one run.

`estimators/pathwise.py` gives them by each cell's level. A segment moves the levels of the cells
that it overlaps, and through `rho_damping` the ρ of each grid.
"""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.protocol import ShowsItsPaths
from gpu_rbergomi.backends.simulation import UNEVEN_LOGNORMAL, Noise, Simulation
from gpu_rbergomi.backends.steps import step_summands, volterra_matrix
from gpu_rbergomi.backends.sums import SCRAMBLES, Sums, Totals
from gpu_rbergomi.backends.workload import BLOCK_PATHS, Poll, Workload, blocks_in
from gpu_rbergomi.common.arrays import Array, Floats, Integers, ranges, slices, to_host
from gpu_rbergomi.engine.fingerprint import reference_worklist
from gpu_rbergomi.engine.pricer import Errors, Sampler, StepsAndPaths
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.estimators import controls, formulas
from gpu_rbergomi.estimators.pathwise import GridFormulas, GridPaths, level_slopes, means_and_errors
from gpu_rbergomi.estimators.sample import sampling_of
from gpu_rbergomi.pricing.job import Method
from gpu_rbergomi.schemes import breakpoints, extrapolation, maps
from gpu_rbergomi.schemes.discretisation import discretise, rho_damping
from gpu_rbergomi.schemes.drivers import Grids
from gpu_rbergomi.schemes.scenarios import Scenarios
from gpu_rbergomi.schemes.sobol import sobol_design

_NUDGE = 1e-6  # as a share, for the slopes of what the host works out in float64
_TILE_NUMBERS, _OPTIONS_AT_ONCE = 2**18, 64
_RICHARDSON_WEIGHTS = 2


class CurveSlopes(NamedTuple):
    """Of unit prices, for each option and segment."""

    slope: Floats
    stderr: Floats
    bias: Floats


@dataclass(frozen=True)
class CurveSlopePricer:
    """Implements `Pricer`, which documents each member. It takes fixed paths in continuous time,
    and curves of at most so many `segments`."""

    method: Method
    segments: int
    has_drift: bool = False
    revision, order = 1, 1.0

    @property
    def identity(self) -> Mapping[str, object]:
        return {"product": "curve slopes", "aimed": self.has_drift, **asdict(self.method)}

    def reference_run(self) -> tuple["CurveSlopePricer", Worklist, int]:
        fixed = replace(self, method=replace(self.method, dtype="float64", seed=0), segments=2)
        return fixed, reference_worklist([-0.1, 0.1], self.has_drift), 64

    def workload(self, steps: int) -> Workload:
        grids = len(extrapolation.grid_steps(steps))
        dtype = self.method.dtype
        return Workload(
            steps, grids, BLOCK_PATHS // 2, "recursive", dtype, controls.COMMON_SUMMANDS
        )

    def forms(self, scenarios: Scenarios) -> Integers:
        return maps.forms(scenarios)

    def sampler(self, scenarios: Scenarios, steps: int) -> Sampler:
        return _Sampler(self, scenarios, steps)

    def estimate(
        self, backend: Backend, totals: Totals, worklist: Worklist, spent: StepsAndPaths
    ) -> CurveSlopes:
        shape = _RICHARDSON_WEIGHTS, self.segments, SCRAMBLES
        by_option = to_host(totals.sums.options)[totals.options].reshape(-1, *shape)
        by_scenario = to_host(totals.sums.scenarios)[totals.scenarios]
        estimates = self.blank(len(by_option))
        for row, of_controls in enumerate(by_scenario.reshape(len(by_scenario), -1, *shape)):
            options = worklist.span(slice(row, row + 1))
            paths = spent.paths[row] / SCRAMBLES
            segments = slice(
                np.flatnonzero(by_option[options, 0, :, 0].any(axis=0)).max(initial=0) + 1
            )
            sums = by_option[options, :, segments]
            correction = None
            if not self.has_drift:  # importance-sampled paths say nothing of the controls' means
                correction = of_controls[:, :, segments]
            for column, values in zip(estimates, means_and_errors(sums, correction), strict=True):
                column[options, segments] = values / paths
        return estimates

    def blank(self, options: int) -> CurveSlopes:
        return CurveSlopes._make(np.zeros((3, options, self.segments)))

    def errors(self, estimates: CurveSlopes, worklist: Worklist, spent: StepsAndPaths) -> Errors:
        raise NotImplementedError("slopes are found on fixed paths, and never to a tolerance")


class _Sampler:
    """Each scenario is discretised twice, the second time with a slightly smaller ρ."""

    def __init__(self, pricer: CurveSlopePricer, scenarios: Scenarios, steps: int) -> None:
        self._pricer, self._scenarios, method = pricer, scenarios, pricer.method
        self._noise = Noise(
            method.seed, extrapolation.grid_steps(steps), sobol_design(steps, False)
        )
        self._recipes = controls.FORWARD if pricer.has_drift else controls.EVERY
        models = scenarios.models.only(np.tile(scenarios.model, 2))
        count = len(scenarios)
        models.rho[count:] *= 1 - _NUDGE
        both = scenarios.only(np.tile(np.arange(count), 2))
        both = replace(both, models=models, model=np.arange(2 * count))
        self._grids = grids = discretise(
            both, self._noise, Grids(self._noise.steps, True, method.dtype)
        )
        recipes = [formulas.LOG_PARALLEL_SPOT, formulas.LEFT_VARIANCE, *self._recipes]
        filled = formulas.filled(recipes, grids)
        correction = grids.coupling.correction
        correction = np.zeros((*filled.shape[1:3], 3)) if correction is None else correction
        every = filled[0], filled[1], correction, np.moveaxis(filled[2:], 0, 2)
        self._formulas = [each[:count] for each in every]
        self._by_rho = [(each[:count] - each[count:]) / _NUDGE for each in every]
        self._last_matrices: tuple[int, list[Array]] = -1, []
        self._edges = breakpoints.edges(scenarios, most_intervals=self._noise.steps[-1])

    def __call__(
        self, backend: Backend, rows: Integers, worklist: Worklist, paths: range, poll: Poll
    ) -> Sums:
        assert isinstance(backend, ShowsItsPaths)
        xp = backend.xp
        shape = (blocks_in(paths), _RICHARDSON_WEIGHTS * self._pricer.segments, SCRAMBLES)
        dtype = self._pricer.method.dtype
        options = xp.empty((len(worklist.strike), *shape))
        of_controls = xp.empty((len(rows), shape[0], len(self._recipes), *shape[1:]))
        for block, samples in enumerate(
            ranges(paths.start // 2, paths.stop // 2, BLOCK_PATHS // 2)
        ):
            normals = backend.increments(self._noise, dtype, samples)
            # By cell, scramble and point.
            normals = xp.ascontiguousarray(normals.reshape(-1, SCRAMBLES, normals.shape[1]).T)
            for place, row in enumerate(rows.tolist()):
                span = worklist.span(slice(place, place + 1))
                chain = self._chain(row).astype(dtype)
                strikes = worklist.strike[span]
                for some in slices(len(strikes), _OPTIONS_AT_ONCE):
                    poll()
                    by_cell = self._by_cell(backend, row, normals, strikes[some])
                    products = backend.matmul(chain[None], by_cell.transpose(1, 2, 0))
                    options[span][some, block] = products[: -len(self._recipes)]
                of_controls[place, block] = products[-len(self._recipes) :]
        return Sums(options, of_controls)

    def _by_cell(self, backend: Backend, row: int, normals: Array, strikes: Floats) -> Array:
        """As `level_slopes` gives them, with the grids side by side."""
        xp = backend.xp
        simulation = self._grids.simulation.only(slice(row, row + 1))
        exponential = controls.are_exponential(self._recipes)
        points = normals.shape[2]
        by_grid = [
            xp.zeros((SCRAMBLES, len(strikes) + len(exponential), steps + 1), simulation.dtype)
            for steps in self._noise.steps
        ]
        matrices = self._volterra_matrices(simulation)
        for tile in slices(points, _TILE_NUMBERS // (2 * SCRAMBLES * len(normals))):
            for grid, paths in enumerate(_paths(backend, simulation, matrices, normals[..., tile])):
                formulas, by_rho = (
                    GridFormulas(*(array[row, grid] for array in arrays))
                    for arrays in (self._formulas, self._by_rho)
                )
                by_grid[grid] += level_slopes(
                    backend, paths, formulas, by_rho, exponential, strikes
                )
        for grid, columns in enumerate(simulation.grids):
            means = self._linear_means(row, grid, columns)
            by_grid[grid][:, len(strikes) :, :-1] -= xp.asarray(
                2 * points * means, simulation.dtype
            )
        return xp.concatenate(by_grid, axis=2)

    def _volterra_matrices(self, simulation: Simulation) -> list[Array]:
        """For each grid. Neighbouring scenarios often share a process, so the last are kept."""
        process, matrices = self._last_matrices
        if process != simulation.process[0]:
            grids = range(len(self._noise.steps))
            matrices = [
                volterra_matrix(simulation, grid).astype(simulation.dtype) for grid in grids
            ]
            self._last_matrices = int(simulation.process[0]), matrices
        return matrices

    def _linear_means(self, row: int, grid: int, columns: slice) -> Floats:
        """For each control and cell, the mean of its slope, which only a centred integral has."""
        linear = self._formulas[3][row, grid]
        variance, vol = self._grids.step_means[:, row, columns]
        means = np.outer(linear[:, formulas.ON_VARIANCE], 2 * variance)
        if not self._grids.coupling.has_vol_map:
            means += np.outer(linear[:, formulas.ON_VOL], vol)
        means[controls.are_exponential(self._recipes)] = 0
        return means

    def _chain(self, row: int) -> Floats:
        """From the columns of `_by_cell` to each combination's slope by each segment."""
        scenarios, steps = self._scenarios, self._noise.steps
        curve = scenarios.models[scenarios.model[row]].curve
        values = curve.values[:, None]
        knots = np.concatenate([[0], curve.times[:-1], [np.inf]])
        power = scenarios.skew_power[row]
        edges = breakpoints.cell_edges(self._edges[row], steps[0])
        within = np.minimum(np.maximum(edges, knots[:-1, None]), knots[1:, None])
        chain = np.zeros((_RICHARDSON_WEIGHTS, self._pricer.segments, sum(steps) + len(steps)))
        first = 0
        for grid, count in enumerate(steps):
            ends = within[:, :: steps[0] // count]
            overlaps = ends[:, 1:] - ends[:, :-1]
            # The integrals of ξ and of √ξ over each cell: as they are, and with each segment
            # nudged.
            shares = np.array([values * overlaps, np.sqrt(values) * overlaps])
            integrals = shares.sum(axis=1, keepdims=True).repeat(1 + len(values), axis=1)
            integrals[:, 1:] += shares * [[[_NUDGE]], [[_NUDGE / 2]]]
            damping = rho_damping(integrals[0], integrals[1], overlaps.sum(axis=0), power)
            of_grid = chain[:, : len(values), first : first + count + 1]
            first += count + 1
            of_grid[..., :-1] = overlaps / (2 * integrals[0, 0])
            of_grid[..., -1] = np.log(damping[1:] / damping[0]) / (_NUDGE * values[:, 0])
            of_grid *= self._grids.richardson_weights[row, :, grid, None, None]
        return chain.reshape(-1, chain.shape[-1])


def _paths(
    backend: Backend, simulation: Simulation, matrices: list[Array], normals: Array
) -> Iterator[GridPaths]:
    """Of its one scenario, on each grid. The mirror images follow the paths in the last axis."""
    xp, vol_map, dtype = backend.xp, simulation.vol_map, simulation.dtype
    z = xp.concatenate([normals, -normals], axis=2)
    sampling = sampling_of(simulation, z.sum(axis=0))
    exponent = -sampling.rate * sampling.terminal * sampling.terminal
    if simulation.drifts is not None and sampling.energies is not None:
        drifts = xp.asarray(simulation.drifts[0, : len(z), None, None], dtype)
        exponent -= (drifts * z).sum(axis=0) + float(sampling.energies[0])
    likelihood = sampling.spread * np.exp(exponent)
    powers = 1, 2, 2 if vol_map else 1, 3, 1 if vol_map and vol_map.form != UNEVEN_LOGNORMAL else 2
    for grid, steps in enumerate(simulation.noise.steps):
        if merged := len(z) // steps - 1:
            z = z.reshape(steps, merged + 1, *z.shape[1:]).sum(axis=1) * (merged + 1) ** -0.5
        volterra = backend.matmul(matrices[grid][None], z.reshape(1, steps, -1))
        volterra = volterra.reshape(z.shape).astype(dtype, copy=False)
        yield GridPaths(step_summands(simulation, grid, volterra, z, xp), powers, likelihood)
