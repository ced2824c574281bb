"""European options as the engine sees them. An option's term is its log-strike."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from itertools import groupby

import numpy as np

from gpu_rbergomi.arrays import Flags, Floats
from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.types import (
    BLOCK_PATHS,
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
from gpu_rbergomi.estimators.wings import is_pinned_wing, is_wing
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.pricing.settings import Method
from gpu_rbergomi.products.black import ceiling
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.schemes.base import Scenario, Scheme
from gpu_rbergomi.schemes.cells import CELLS
from gpu_rbergomi.schemes.discretisation import discretise
from gpu_rbergomi.schemes.family import discretise_family
from gpu_rbergomi.schemes.hybrid import HYBRID
from gpu_rbergomi.schemes.shapes import form_of
from gpu_rbergomi.schemes.sobol import sobol_design


@dataclass(frozen=True)
class EuropeanPricer:
    """Implements `Pricer`, which documents each member. `tol` is in implied vol."""

    method: Method
    for_differences: bool = False
    """Whether its prices are to be subtracted. They are then smooth in the model and the strike."""
    is_aimed: bool = False
    """Whether every scenario has an aim. If not, none has."""
    keeps_replicates: bool = False
    """Whether ordinary prices keep theirs, as those for differences always do."""
    revision = 1
    order = 1.5  # while the coarsest grid is poor, the estimate of the bias falls fast

    @property
    def identity(self) -> Mapping[str, object]:
        kind = {"replicates": self.for_differences, "aimed": self.is_aimed}
        kind |= {"totals": True} if self.keeps_replicates else {}
        return {"product": "european", **kind, **asdict(self.method)}

    @property
    def _scheme(self) -> Scheme:
        return CELLS if self.method.continuous else HYBRID

    @property
    def _aims_later(self) -> bool:
        """Whether a far option can have a second run, on paths that are aimed at it."""
        can_aim = self.method.continuous and ESTIMATORS[self.method.estimator].quasi_random
        return can_aim and not self.for_differences and not self.is_aimed

    def specimen(self) -> Sampler:
        method = replace(self.method, convolution="fft", dtype="float64", seed=0)
        plan = specimen_plan(terms=[-0.1, 0.1], aims=self.is_aimed)
        return replace(self, method=method).sampler(plan, steps=128 if self.is_aimed else 32)

    def workload(self, steps: int) -> Workload:
        method, grids = self.method, len(self._scheme.grid_steps(steps))
        samples = BLOCK_PATHS // ESTIMATORS[method.estimator].legs
        return Workload(steps, grids, samples, method.convolution, method.dtype)

    def sampler(self, plan: Plan, steps: int) -> Sampler:
        """A back end takes one form of volatility at a time."""
        forms = [_form(scenario) for scenario in plan.scenarios]
        if len(set(forms)) == 1:
            return self._sampler(plan, steps, is_shaped=forms[0] is not None)
        runs = (list(places) for _, places in groupby(range(len(forms)), forms.__getitem__))
        samplers = [self.sampler(plan.only(plan.options_of(run)), steps) for run in runs]

        def block_sums(backend: Backend, paths: range, poll: Poll) -> Sums:
            found = [sampler(backend, paths, poll) for sampler in samplers]
            return Sums._make(map(backend.xp.concatenate, zip(*found, strict=True)))

        return block_sums

    def _sampler(self, plan: Plan, steps: int, is_shaped: bool) -> Sampler:
        method, scheme, estimator = self.method, self._scheme, ESTIMATORS[self.method.estimator]
        grids = (discretise_family if is_shaped else discretise)(
            plan.scenarios, scheme, steps, method.convolution, method.dtype
        )
        blends = estimator.blends(grids.coupling.blends)
        sobol = sobol_design(steps, not scheme.by_cells) if estimator.quasi_random else None
        plain = controls.every(grids) if sobol and not self.is_aimed else controls.forward(grids)
        simulation = Simulation(
            method.seed, method.dtype, grids.processes, grids.grids, sobol, scheme.by_cells
        )

        def block_sums(backend: Backend, paths: range, poll: Poll) -> Sums:
            legs, blocks = estimator.legs, -(-len(paths) // BLOCK_PATHS)
            samples = range(paths.start // legs, paths.stop // legs)
            sample = Sample(backend, simulation, grids, samples, blocks, legs, poll)
            terms = Terms(
                black=[term(sample) for term in (estimator.x, *estimator.y)],
                plain=plain,
                integrals=sample.integrals,
                sampling=sample.sampling,
                blends=blends,
                dtype=method.dtype,
            )
            return backend.sums(terms, plan.option_scenario, plan.term, poll)

        return block_sums

    def estimate(self, sums: Sums, plan: Plan, spent: Effort) -> EuropeanEstimates:
        moments = Moments.split(sums.options, sums.scenarios, plan.option_scenario)
        estimator = ESTIMATORS[self.method.estimator]
        found = estimate(
            moments,
            estimator,
            plan.maturity,
            plan.term,
            for_differences=self.for_differences,
            is_aimed=self.is_aimed,
            keeps_replicates=self.keeps_replicates,
        )
        if self._aims_later:
            wings = is_wing(plan.term, plan.maturity, found.vol)
            found.wants_aim[:] = (
                wings & _can_be_aimed(plan) & (found.status != Status.HEAVY_TAILS.value)
            )
        return found

    def blank(self, options: int) -> EuropeanEstimates:
        return EuropeanEstimates.blank(options, self.for_differences or self.keeps_replicates)

    def errors(self, found: EuropeanEstimates, plan: Plan, spent: Effort) -> Errors:
        biases = np.fmax([found.vol_bias, found.vol_bias_stderr, np.abs(found.price_bias)], 0)
        bias, bias_stderr, price_bias = biases
        price_error = Z_95 * found.price_stderr + price_bias
        is_pinned = found.wants_aim  # which is every wing, if there is to be a second run
        if not self._aims_later or not _can_be_aimed(plan).all():
            is_pinned = is_pinned | is_pinned_wing(plan.term, plan.maturity, found.vol, price_error)
        if (in_doubt := found.status != Status.OK.value).any():
            grid_is_to_blame = price_bias > np.maximum(found.price / 2, 3 * found.price_stderr)
            bias[in_doubt] = bias_stderr[in_doubt] = 0
            bias[in_doubt & grid_is_to_blame] = np.inf
            unseen = self._unseen(found.price + price_error, plan, spent)
            price_error = np.where(in_doubt, price_error + unseen, price_error)
            price_error[found.status == Status.HEAVY_TAILS.value] = np.inf
        return Errors(
            stderr=found.vol_stderr,
            bias=bias,
            bias_stderr=bias_stderr,
            status=found.status,
            is_pinned=is_pinned,
            has_better_run=found.wants_aim,
            price_error=price_error,
        )

    def _unseen(self, seen: Floats, plan: Plan, spent: Effort) -> Floats:
        """What the paths that were not drawn may add to a price that few paths carry. What none of
        n paths did has a chance below 3 / n, but aimed paths miss far less."""
        if self.is_aimed:
            return 10 * seen
        return np.asarray(3 * ceiling(plan.term) / spent.paths[plan.option_scenario])


def _form(scenario: Scenario) -> tuple[int, int] | None:
    model = scenario.model
    return None if isinstance(model, RoughBergomi) else form_of(model.volatility)


def _can_be_aimed(plan: Plan) -> Flags:
    """For each option. The likeliest path to a strike is known only for rough Bergomi."""
    is_known = np.array([isinstance(each.model, RoughBergomi) for each in plan.scenarios])
    return is_known[plan.option_scenario]
