"""From some scenarios to the sums of their European options, on one set of grids."""

from collections.abc import Sequence

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.compiled import CellScenarios, Recipe, compiled_part
from gpu_rbergomi.backends.simulation import Noise
from gpu_rbergomi.backends.summands import CommonSummands, Summands
from gpu_rbergomi.backends.sums import Sums
from gpu_rbergomi.backends.workload import Poll, blocks_in
from gpu_rbergomi.common.arrays import Array, Integers, as_slice, changes
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.estimators import ESTIMATORS, Sample, formulas
from gpu_rbergomi.estimators.controls import are_exponential
from gpu_rbergomi.estimators.sample import CompiledSample
from gpu_rbergomi.pricing.job import Method
from gpu_rbergomi.schemes import extrapolation
from gpu_rbergomi.schemes.compiled import cell_scenarios, cell_scheme
from gpu_rbergomi.schemes.discretisation import (
    Discretisation,
    discretise,
    path_owners,
    shared_paths,
)
from gpu_rbergomi.schemes.drivers import Grids
from gpu_rbergomi.schemes.scenarios import Scenarios
from gpu_rbergomi.schemes.sobol import sobol_design


def grid_steps(method: Method, finest: int) -> tuple[int, ...]:
    return extrapolation.grid_steps(finest) if method.continuous else (finest,)


class EuropeanSampler:
    """Implements `Sampler`. The scenarios must all have one of the `forms`."""

    def __init__(
        self, method: Method, controls: Sequence[Recipe], scenarios: Scenarios, steps: int
    ) -> None:
        self._method, self._controls, self._scenarios = method, controls, scenarios
        self._estimator = estimator = ESTIMATORS[method.estimator]
        sobol = sobol_design(steps, not method.continuous) if estimator.quasi_random else None
        self._noise = Noise(method.seed, grid_steps(method, steps), sobol)
        self._in_numpy: tuple[Discretisation, Array] | None = None
        self.can_be_compiled = bool(
            estimator.recipes
            and method.continuous
            and method.convolution == "recursive"
            and scenarios.has_closed_forms[0]
            and not scenarios.drift_to[0]
        )
        """Whether a compiled back end discretises them itself."""
        if self.can_be_compiled:
            self._scheme = cell_scheme(self._noise, method.dtype, [*estimator.recipes, *controls])
            self._numbers = cell_scenarios(scenarios.models, scenarios.model, scenarios.maturity)
            shares_a_process = not changes(scenarios.hurst).all()
            self._owners = path_owners(scenarios, scenarios.maturity) if shares_a_process else None
        else:
            self._discretised()  # now, while other threads simulate

    def __call__(
        self, backend: Backend, rows: Integers, worklist: Worklist, paths: range, poll: Poll
    ) -> Sums:
        if self.can_be_compiled and compiled_part(backend):
            numbers = self._numbers._replace(rows=self._numbers.rows[rows])
            simulated, path_of = shared_paths(self._owners, rows, sum(self._noise.steps))
            of_owners = None if path_of is None else (self._numbers.rows[simulated], path_of)
            process = changes(self._scenarios.hurst[simulated]).cumsum()
            summands = self.compiled_summands(backend, numbers, process, paths, poll, of_owners)
        else:
            summands = self.summands(backend, rows, paths, poll)
        return backend.sums(summands, worklist.option_scenario, worklist.strike, poll)

    def summands(self, backend: Backend, rows: Integers, paths: range, poll: Poll) -> Summands:
        """With the scenarios discretised in NumPy."""
        grids, common = self._discretised()
        span = as_slice(rows)
        legs = self._estimator.legs
        simulation, path_of = grids.paths_of(rows)
        samples = range(paths.start // legs, paths.stop // legs)
        blocks = blocks_in(paths)
        coupling = grids.coupling.only(span)
        sample = Sample(backend, simulation, coupling, path_of, samples, blocks, legs, poll)
        richardson_weights = self._estimator.richardson_weights(grids.richardson_weights[span])
        return self._summands(sample, common[:, span], richardson_weights)

    def compiled_summands(
        self,
        backend: Backend,
        numbers: CellScenarios,
        process: Integers,
        paths: range,
        poll: Poll,
        owners: tuple[Array, Integers] | None = None,
    ) -> Summands:
        """For any scenarios that are like its own. If some share their paths, `owners` has the rows
        to simulate, and the place of each scenario among those."""
        compiled = compiled_part(backend)
        assert compiled
        scheme, recipes = self._scheme, self._estimator.recipes
        coefficients = simulated = compiled.discretise(scheme, numbers)
        if owners:
            simulated = compiled.discretise(scheme, numbers._replace(rows=owners[0]))
        simulation = simulated.simulation(scheme, process)
        samples = paths.start // 2
        sample = CompiledSample(
            backend,
            simulation,
            dict(zip(recipes, coefficients.formulas[: len(recipes)], strict=True)),
            coefficients.correction,
            owners[1] if owners else None,
            range(samples, paths.stop // 2),
            blocks_in(paths),
            poll,
        )
        return self._summands(
            sample, coefficients.formulas[len(recipes) :], coefficients.richardson_weights
        )

    def _summands(self, sample: Sample, common: Array, richardson_weights: Array) -> Summands:
        estimator = self._estimator
        return Summands(
            black=[summand(sample) for summand in (estimator.x, *estimator.y)],
            common=CommonSummands(common, are_exponential(self._controls)),
            integrals=sample.integrals,
            sampling=sample.sampling,
            richardson_weights=richardson_weights,
            dtype=self._method.dtype,
            paired=1 if estimator.quasi_random else richardson_weights.shape[1],
        )

    def _discretised(self) -> tuple[Discretisation, Array]:
        """With the coefficients of the controls."""
        if self._in_numpy is None:
            method = self._method
            grids = Grids(
                self._noise.steps, method.continuous, method.dtype, method.convolution == "fft"
            )
            discretisation = discretise(self._scenarios, self._noise, grids)
            self._in_numpy = discretisation, formulas.filled(self._controls, discretisation)
        return self._in_numpy
