"""European options as the engine sees them. An option's `strike` is its log-strike."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.sums import CrossFit, Summary, Totals
from gpu_rbergomi.backends.workload import BLOCK_PATHS, Workload
from gpu_rbergomi.common.arrays import Array, Floats, Integers
from gpu_rbergomi.engine.fingerprint import reference_worklist
from gpu_rbergomi.engine.pricer import Accuracy, Errors, StepsAndPaths
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.estimators import ESTIMATORS, controls
from gpu_rbergomi.estimators.european import EuropeanEstimates, estimate, is_resolved_wing, is_wing
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.sampler import EuropeanSampler, grid_steps
from gpu_rbergomi.pricing.job import Method
from gpu_rbergomi.products.black import ceiling, distance
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.schemes import breakpoints, maps
from gpu_rbergomi.schemes.scenarios import Scenarios

# In deviations. Up to here the controls gain more than a drift would, so a price that needs no
# finer grid stays with them.
_NEAR_WING = 3.0


@dataclass(frozen=True)
class EuropeanPricer:
    """Implements `Pricer`, which documents each member. `tol` is in implied vol."""

    method: Method
    for_differences: bool = False
    """Whether its prices are to be subtracted. They are then smooth in the model and the strike."""
    has_drift: bool = False
    """Whether every scenario has an importance-sampling drift. If not, none has."""
    keeps_replicates: bool = False
    """Whether ordinary prices keep theirs, as those for differences always do."""
    keeps_controls: bool = False
    """Whether a price keeps its controls even where they add noise, as those for differences do.
    It is then smooth in the model."""
    order = 1.5  # while the coarsest grid is poor, the estimate of the bias falls fast

    @property
    def identity(self) -> Mapping[str, object]:
        kind = {"replicates": self.for_differences, "aimed": self.has_drift}
        kind |= {"totals": True} if self.keeps_replicates else {}
        kind |= {"keeps_controls": True} if self.keeps_controls else {}
        return {"product": "european", **kind, **asdict(self.method)}

    @property
    def revision(self) -> int:
        if self.has_drift:
            return 3
        return 2 if self.method.continuous else 1

    @property
    def is_smooth(self) -> bool:
        """Whether it is the default estimator in continuous time."""
        return self.method.continuous and ESTIMATORS[self.method.estimator].quasi_random

    @property
    def _drifts_later(self) -> bool:
        """Whether a far option can have a second run, on paths that are importance-sampled for
        it."""
        return self.is_smooth and not self.for_differences and not self.has_drift

    def worklist(
        self,
        accuracy: Accuracy,
        models: Sequence[Model],
        row_model: Integers,
        maturity: Floats,
        log_strike: Floats,
    ) -> Worklist:
        worklist = Worklist.build(models, row_model, maturity, log_strike)
        worklist.scenarios = self.following_curves(worklist.scenarios, accuracy)
        return worklist

    def following_curves(self, scenarios: Scenarios, accuracy: Accuracy) -> Scenarios:
        """With the breakpoints that make their grids follow their curves."""
        if not self.method.continuous or not scenarios.models.curves:
            return scenarios
        times = breakpoints.find(
            scenarios.models, scenarios.model, scenarios.maturity, accuracy.curve_tol
        )
        return replace(scenarios, breakpoints=times)

    def reference_run(self) -> tuple["EuropeanPricer", Worklist, int]:
        method = replace(self.method, convolution="fft", dtype="float64", seed=0)
        worklist = reference_worklist(strikes=[-0.1, 0.1], has_drift=self.has_drift)
        return replace(self, method=method), worklist, 128 if method.continuous else 32

    def workload(self, steps: int) -> Workload:
        method = self.method
        grids = len(grid_steps(self.method, steps))
        samples = BLOCK_PATHS // ESTIMATORS[method.estimator].legs
        common = 3 if self.has_drift else controls.COMMON_SUMMANDS  # ample for the paper's too
        is_fused = ESTIMATORS[method.estimator].quasi_random and method.convolution == "recursive"
        return Workload(steps, grids, samples, method.convolution, method.dtype, common, is_fused)

    def forms(self, scenarios: Scenarios) -> Integers:
        return maps.forms(scenarios)

    @property
    def _has_every_control(self) -> bool:
        return ESTIMATORS[self.method.estimator].quasi_random and not self.has_drift

    def sampler(self, scenarios: Scenarios, steps: int) -> EuropeanSampler:
        recipes = controls.EVERY if self._has_every_control else controls.FORWARD
        return EuropeanSampler(self.method, recipes, scenarios, steps)

    def cross_fit(self, trust: Array | None) -> CrossFit | None:
        if not ESTIMATORS[self.method.estimator].quasi_random:
            return None
        common = controls.COMMON_SUMMANDS if self._has_every_control else 2 + len(controls.FORWARD)
        keeps_replicates = self.for_differences or self.keeps_replicates
        return CrossFit(common, self.method.continuous, keeps_replicates, trust)

    def from_summary(
        self, summary: Summary, option_scenario: Integers, maturity: Floats, log_strike: Floats
    ) -> EuropeanEstimates:
        estimator = ESTIMATORS[self.method.estimator]
        return estimate(
            summary,
            estimator.layout(1 + self.method.continuous, summary.options.shape[1]),
            option_scenario,
            estimator,
            maturity,
            log_strike,
            for_differences=self.for_differences,
            keeps_controls=self.for_differences or self.keeps_controls,
            has_drift=self.has_drift,
        )

    def estimate(
        self, backend: Backend, totals: Totals, worklist: Worklist, spent: StepsAndPaths
    ) -> EuropeanEstimates:
        scenarios, trust = worklist.scenarios, None
        if self._has_every_control:
            spread = scenarios.models.log_kurtosis(scenarios.model, scenarios.maturity)
            trust = controls.trust(spread)
        summary = backend.summarise(totals, self.cross_fit(trust))
        estimates = self.from_summary(
            summary, worklist.option_scenario, worklist.maturity, worklist.strike
        )
        # `max_steps` may leave no room for all the breakpoints.
        if worklist.scenarios.breakpoints is not None:
            is_too_coarse = spent.steps < breakpoints.fewest_steps(worklist.scenarios)
            estimates.vol_bias[is_too_coarse[worklist.option_scenario]] = np.inf
        if self._drifts_later:
            (wings,) = is_wing(worklist.strike, worklist.maturity, estimates.vol).nonzero()
            if len(wings):  # the likeliest path to a strike is known only with the closed forms
                can_drift = worklist.scenarios.has_closed_forms[worklist.option_scenario[wings]]
                is_heavy = estimates.status[wings] == Status.HEAVY_TAILS.value
                estimates.wants_drift[wings] = can_drift & ~is_heavy
        return estimates

    def blank(self, options: int) -> EuropeanEstimates:
        return EuropeanEstimates.blank(options, self.for_differences or self.keeps_replicates)

    def errors(
        self, estimates: EuropeanEstimates, worklist: Worklist, spent: StepsAndPaths
    ) -> Errors:
        biases = np.fmax(
            [estimates.vol_bias, estimates.vol_bias_stderr, np.abs(estimates.price_bias)], 0
        )
        bias, bias_stderr, price_bias = biases
        price_error = Z_95 * estimates.price_stderr + price_bias
        # Which is every wing, if there is to be a second run.
        is_price_resolved = estimates.wants_drift
        if not self._drifts_later or not worklist.scenarios.has_closed_forms.all():
            is_price_resolved = is_price_resolved | is_resolved_wing(
                worklist.strike, worklist.maturity, estimates.vol, price_error
            )
        in_doubt = estimates.status != Status.OK.value
        if in_doubt.any():
            grid_is_to_blame = price_bias > np.maximum(
                estimates.price / 2, 3 * estimates.price_stderr
            )
            bias[in_doubt] = bias_stderr[in_doubt] = 0
            bias[in_doubt & grid_is_to_blame] = np.inf
            unseen = self._unseen(estimates.price + price_error, worklist, spent)
            price_error = np.where(in_doubt, price_error + unseen, price_error)
            price_error[estimates.status == Status.HEAVY_TAILS.value] = np.inf
        has_better_run = estimates.wants_drift
        if has_better_run.any():
            z = distance(worklist.strike, estimates.vol * np.sqrt(worklist.maturity))
            needs_only_paths = ~in_doubt & (bias - bias_stderr < Z_95 * estimates.vol_stderr)
            has_better_run = has_better_run & ~(needs_only_paths & (z < _NEAR_WING))
        return Errors(
            stderr=estimates.vol_stderr,
            bias=bias,
            bias_stderr=bias_stderr,
            status=estimates.status,
            is_ok=~in_doubt,
            is_price_resolved=is_price_resolved,
            has_better_run=has_better_run,
            price_error=price_error,
        )

    def _unseen(self, seen: Floats, worklist: Worklist, spent: StepsAndPaths) -> Floats:
        """What the paths that were not drawn may add to a price that few paths carry. What none of
        n paths did has a chance below 3 / n, but importance-sampled paths miss far less."""
        if self.has_drift:
            return 10 * seen
        return np.asarray(3 * ceiling(worklist.strike) / spent.paths[worklist.option_scenario])
