"""VIX options as the engine sees them. An option's term is its strike, and the steps of its grid
are the nodes that stand for the VIX's window."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.types import BLOCK_PATHS, VIX_STREAM, Poll, Sums, Totals, Workload
from gpu_rbergomi.common.arrays import Integers, ranges
from gpu_rbergomi.engine.accuracy import Effort
from gpu_rbergomi.engine.fingerprint import specimen_plan
from gpu_rbergomi.engine.plan import Plan
from gpu_rbergomi.engine.pricer import Errors, Sampler
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.estimators import vix
from gpu_rbergomi.estimators.european import is_pinned_wing
from gpu_rbergomi.estimators.vix import Control, VixEstimates, vix_control
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.schemes.scenarios import Scenarios
from gpu_rbergomi.schemes.vix import FEWEST_NODES, quadrature_bias

_STEPS_A_NODE = 5  # a node is array code, and takes as long as several steps of a fused path


@dataclass(frozen=True)
class VixPricer:
    """Implements `Pricer`, which documents each member. `tol` is in implied vol."""

    window: float
    seed: int
    revision = 1
    order = 2.0  # that of a jump in the curve, which falls between two nodes

    @property
    def identity(self) -> Mapping[str, object]:
        return {"product": "vix", "window": self.window, "seed": self.seed}

    def specimen(self) -> tuple["VixPricer", Plan, int]:
        return VixPricer(window=0.1, seed=0), specimen_plan([0.15, 0.25]), FEWEST_NODES

    def workload(self, steps: int) -> Workload:
        return Workload(_STEPS_A_NODE * steps, 1, BLOCK_PATHS // vix.LEGS, "recursive", "float64")

    def forms(self, scenarios: Scenarios) -> Integers:
        return np.zeros(len(scenarios), np.int64)

    def sampler(self, scenarios: Scenarios, steps: int) -> Sampler:
        every = [vix_control(*each, self.window, steps) for each in scenarios.one_by_one()]

        def block_sums(
            backend: Backend, rows: Integers, plan: Plan, paths: range, poll: Poll
        ) -> Sums:
            controls, smiles = [every[row] for row in rows], np.split(plan.term, plan.starts[1:-1])
            draws = (max(each.law.factors for each in controls) + 1) // 2  # each is two normals
            xp, blocks = backend.xp, []
            for block in ranges(paths.start, paths.stop, BLOCK_PATHS):
                pairs = range(block.start // vix.LEGS, block.stop // vix.LEGS)
                normals = backend.normals(self.seed, VIX_STREAM, pairs, draws, "float64")
                found = []
                for control, strikes in zip(controls, smiles, strict=True):
                    poll()
                    found.append(vix.block_sums(control, strikes, normals, xp))
                blocks.append(map(xp.concatenate, zip(*found, strict=True)))
            return Sums._make(xp.stack(each, axis=1) for each in zip(*blocks, strict=True))

        return block_sums

    def estimate(self, backend: Backend, totals: Totals, plan: Plan, spent: Effort) -> VixEstimates:
        sums, controls = totals.on_host(), self._controls(plan, spent)
        return vix.estimate(
            sums, controls, spent.paths, plan.option_scenario, plan.maturity, plan.term
        )

    def blank(self, options: int) -> VixEstimates:
        return VixEstimates.blank(options)

    def errors(self, found: VixEstimates, plan: Plan, spent: Effort) -> Errors:
        pairs = zip(plan.scenarios.one_by_one(), self._controls(plan, spent), strict=True)
        bias = np.array([quadrature_bias(*s, self.window, c.law, c.deviation) for s, c in pairs])
        log_strike = np.log(plan.term / found.future)
        _, stderr = found.price(plan.term, is_call=log_strike > 0)
        price_error = Z_95 * stderr / found.future
        return Errors(
            stderr=found.vol_stderr,
            bias=bias[plan.option_scenario],
            bias_stderr=np.zeros(len(plan.term)),
            status=found.status,
            is_ok=found.status == Status.OK.value,
            is_pinned=is_pinned_wing(log_strike, plan.maturity, found.vol, price_error),
            has_better_run=np.zeros(len(plan.term), bool),
            price_error=price_error,
        )

    def _controls(self, plan: Plan, spent: Effort) -> list[Control]:
        grids = zip(plan.scenarios.one_by_one(), spent.steps.tolist(), strict=True)
        return [vix_control(*scenario, self.window, nodes) for scenario, nodes in grids]
