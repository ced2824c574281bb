"""European options as the engine sees them. An option's term is its log-strike."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.types import (
    BLOCK_PATHS,
    SCRAMBLES,
    Poll,
    Simulation,
    Sums,
    Terms,
    Workload,
)
from gpu_rbergomi.engine.accuracy import Effort
from gpu_rbergomi.engine.fingerprint import specimen_plan
from gpu_rbergomi.engine.plan import Plan
from gpu_rbergomi.engine.pricer import Errors, Sampler
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.estimators import ESTIMATORS, Sample, controls
from gpu_rbergomi.estimators.european import EuropeanEstimates, estimate
from gpu_rbergomi.estimators.moments import Moments
from gpu_rbergomi.estimators.wings import is_pinned_wing
from gpu_rbergomi.pricing.settings import Method
from gpu_rbergomi.products.black import unit_vega
from gpu_rbergomi.products.status import STATUS_DTYPE
from gpu_rbergomi.schemes import extrapolation
from gpu_rbergomi.schemes.base import Scenario, Scheme
from gpu_rbergomi.schemes.discretisation import discretise
from gpu_rbergomi.schemes.hybrid import HYBRID
from gpu_rbergomi.schemes.smoothed import SMOOTHED
from gpu_rbergomi.schemes.sobol import sobol_design


@dataclass(frozen=True)
class EuropeanPricer:
    """Implements `Pricer`, which documents each member. `tol` is in implied vol."""

    method: Method
    keeps_replicates: bool = False
    revision = 1

    @property
    def identity(self) -> Mapping[str, object]:
        return {"product": "european", "replicates": self.keeps_replicates, **asdict(self.method)}

    @property
    def _scheme(self) -> Scheme:
        return SMOOTHED if self.method.continuous else HYBRID

    def specimen(self) -> Sampler:
        method = replace(self.method, convolution="fft", dtype="float64", seed=0)
        return EuropeanPricer(method).sampler(specimen_plan(terms=[-0.1, 0.1]), steps=32)

    def workload(self, steps: int) -> Workload:
        method, grids = self.method, len(self._scheme.grid_steps(steps))
        samples = BLOCK_PATHS // ESTIMATORS[method.estimator].legs
        return Workload(steps, grids, samples, method.convolution, method.dtype)

    def sampler(self, plan: Plan, steps: int) -> Sampler:
        method, scheme, estimator = self.method, self._scheme, ESTIMATORS[self.method.estimator]
        grids = discretise(plan.scenarios, scheme, steps, method.convolution, method.dtype)
        blends = estimator.blends(scheme.blends(plan.scenarios, steps))
        if estimator.quasi_random:
            plain, sobol = controls.every(grids), sobol_design(steps, scheme.has_residual)
        else:
            plain, sobol = controls.forward(grids), None
        simulation = Simulation(method.seed, method.dtype, grids.processes, grids.grids, sobol)

        def block_sums(backend: Backend, paths: range, poll: Poll) -> Sums:
            legs, blocks = estimator.legs, -(-len(paths) // BLOCK_PATHS)
            samples = range(paths.start // legs, paths.stop // legs)
            sample = Sample(backend, simulation, grids, samples, blocks, legs, poll)
            terms = Terms(
                black=[term(sample) for term in (estimator.x, *estimator.y)],
                plain=plain,
                integrals=sample.integrals,
                likelihood=sample.likelihood,
                blends=blends,
                dtype=method.dtype,
            )
            return backend.sums(terms, plan.option_scenario, plan.term, poll)

        return block_sums

    def estimate(self, sums: Sums, plan: Plan, spent: Effort) -> EuropeanEstimates:
        moments = Moments.split(sums.options, sums.scenarios, plan.option_scenario)
        estimator = ESTIMATORS[self.method.estimator]
        return estimate(moments, estimator, plan.maturity, plan.term, self.keeps_replicates)

    def blank(self, options: int) -> EuropeanEstimates:
        replicates = np.zeros((options, SCRAMBLES * self.keeps_replicates))
        numbers, status = np.zeros((6, options)), np.zeros(options, STATUS_DTYPE)
        return EuropeanEstimates._make([*numbers, status, replicates])

    def errors(self, found: EuropeanEstimates, plan: Plan, spent: Effort) -> Errors:
        price_bias = np.nan_to_num(found.vol_bias * unit_vega(found.vol, plan.maturity, plan.term))
        price_error = Z_95 * found.price_stderr + price_bias
        return Errors(
            stderr=found.vol_stderr,
            bias=np.nan_to_num(found.vol_bias),
            bias_stderr=np.nan_to_num(found.vol_bias_stderr),
            status=found.status,
            is_pinned=is_pinned_wing(plan.term, plan.maturity, found.vol, price_error),
        )

    def order(self, scenario: Scenario, steps: int) -> float:
        return extrapolation.order(scenario, steps)
