"""How the engine sees the VIX. An option's `strike` is its strike, and the steps of its grid are
the nodes that stand for the VIX's window."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.simulation import VIX_STREAM
from gpu_rbergomi.backends.sums import SCRAMBLES, Sums, Totals
from gpu_rbergomi.backends.workload import BLOCK_PATHS, Poll, Workload, blocks_in
from gpu_rbergomi.common.arrays import Integers, runs, slices, to_host
from gpu_rbergomi.engine.fingerprint import reference_worklist
from gpu_rbergomi.engine.pricer import Errors, Sampler, StepsAndPaths
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.estimators import vix
from gpu_rbergomi.estimators.european import is_resolved_wing
from gpu_rbergomi.estimators.vix import LEGS, Control, VixEstimates, vix_control
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.schemes.scenarios import Scenarios
from gpu_rbergomi.schemes.vix import FEWEST_NODES, quadrature_bias

_STEPS_A_NODE = 5  # a node is array code, and takes as long as several steps of a fused path

NO_LEVERAGE = (
    "The VIX cannot be priced with a leverage. The variance to come then depends on the spot's own "
    "path, so each path would need a simulation within it. Use the model within it: model.model."
)


@dataclass(frozen=True)
class VixPricer:
    """Implements `Pricer`, which documents each member. `tol` is in implied vol."""

    window: float
    seed: int
    keeps_replicates: bool = False
    """Sums of prices need them for their errors."""
    revision = 1
    order = 2.0  # that of a jump in the curve, which falls between two nodes

    @property
    def identity(self) -> Mapping[str, object]:
        identity = {"product": "vix", "window": self.window, "seed": self.seed}
        return identity | {"replicates": True} if self.keeps_replicates else identity

    def reference_run(self) -> tuple["VixPricer", Worklist, int]:
        return VixPricer(window=0.1, seed=0), reference_worklist([0.15, 0.25]), FEWEST_NODES

    def workload(self, steps: int) -> Workload:
        return Workload(_STEPS_A_NODE * steps, 1, BLOCK_PATHS // vix.LEGS, "recursive", "float64")

    def forms(self, scenarios: Scenarios) -> Integers:
        return np.zeros(len(scenarios), np.int64)

    def sampler(self, scenarios: Scenarios, steps: int) -> Sampler:
        every = [vix_control(*each, self.window, steps) for each in scenarios.one_by_one()]

        def block_sums(
            backend: Backend, rows: Integers, worklist: Worklist, paths: range, poll: Poll
        ) -> Sums:
            controls = [every[row] for row in rows]
            xp = backend.xp
            draws = (
                max(control.law.factors for control in controls) + 1
            ) // 2  # each is two normals
            shapes = zip((len(worklist.strike), len(rows)), vix.ENTRIES, strict=True)
            blocks = blocks_in(paths)
            maps = [control.volatility for control in controls]
            sums = Sums._make(xp.empty((n, blocks, entries, SCRAMBLES)) for n, entries in shapes)
            room = max(backend.tile_size // (2 * steps * min(len(paths), BLOCK_PATHS)), 1)
            for some_blocks in slices(blocks, room):
                tile = paths[some_blocks.start * BLOCK_PATHS : some_blocks.stop * BLOCK_PATHS]
                pairs = range(tile.start // LEGS, tile.stop // LEGS)
                drawn = backend.normals(self.seed, VIX_STREAM, pairs, draws, "float64")
                normals = xp.ascontiguousarray(drawn.transpose(2, 0, 1)).reshape(-1, len(pairs))
                for some in runs(maps, room // (some_blocks.stop - some_blocks.start)):
                    poll()
                    options = worklist.span(some)
                    terms = worklist.option_scenario[options] - some.start, worklist.strike[options]
                    out = Sums(
                        sums.options[options, some_blocks], sums.scenarios[some, some_blocks]
                    )
                    vix.fill_sums(controls[some], terms, normals, out, backend)
            return sums

        return block_sums

    def estimate(
        self, backend: Backend, totals: Totals, worklist: Worklist, spent: StepsAndPaths
    ) -> VixEstimates:
        sums = backend.summarise(totals, None)
        controls = self._controls(worklist, spent)
        estimates = vix.estimate(
            sums,
            controls,
            spent.paths,
            worklist.option_scenario,
            worklist.maturity,
            worklist.strike,
        )
        if not self.keeps_replicates:
            return estimates
        options, futures = (to_host(each[:, :SCRAMBLES]) for each in totals.sums)
        pairs = spent.paths[worklist.option_scenario] // LEGS
        futures = futures[totals.scenarios][worklist.option_scenario]
        return estimates._replace(
            option_replicates=vix.replicates(estimates.option, options[totals.options], pairs),
            future_replicates=vix.replicates(estimates.future, futures, pairs),
        )

    def blank(self, options: int) -> VixEstimates:
        return VixEstimates.blank(options)

    def errors(self, estimates: VixEstimates, worklist: Worklist, spent: StepsAndPaths) -> Errors:
        pairs = zip(worklist.scenarios.one_by_one(), self._controls(worklist, spent), strict=True)
        bias = np.array([quadrature_bias(*s, self.window, c.law, c.deviation) for s, c in pairs])
        log_strike = np.log(worklist.strike / estimates.future)
        _, stderr = estimates.price(worklist.strike, is_call=log_strike > 0)
        price_error = Z_95 * stderr / estimates.future
        return Errors(
            stderr=estimates.vol_stderr,
            bias=bias[worklist.option_scenario],
            bias_stderr=np.zeros(len(worklist.strike)),
            status=estimates.status,
            is_ok=estimates.status == Status.OK.value,
            is_price_resolved=is_resolved_wing(
                log_strike, worklist.maturity, estimates.vol, price_error
            ),
            has_better_run=np.zeros(len(worklist.strike), bool),
            price_error=price_error,
        )

    def _controls(self, worklist: Worklist, spent: StepsAndPaths) -> list[Control]:
        grids = zip(worklist.scenarios.one_by_one(), spent.steps.tolist(), strict=True)
        return [vix_control(*scenario, self.window, nodes) for scenario, nodes in grids]
