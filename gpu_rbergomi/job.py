"""Some scenarios of a plan, made ready for a back end."""

import threading
from typing import NamedTuple

from cpu_fallback.inputs import Floats, PlainTerms, Simulation
from gpu_rbergomi import controls, extrapolation
from gpu_rbergomi.estimators import ESTIMATORS
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.scheme import Discretisation, discretise
from gpu_rbergomi.settings import Settings
from gpu_rbergomi.sobol import sobol_design


class Prepared(NamedTuple):
    simulation: Simulation
    scheme: Discretisation
    plain_terms: PlainTerms
    blends: Floats


class Job:
    """Scenarios that share their Brownian paths, and their options.

    `scenarios` and `options` are numbers in the plan. `option_scenario` counts within the job.
    """

    def __init__(self, plan: Plan, settings: Settings, scenarios: list[int], steps: int) -> None:
        self._plan, self.settings, self.scenarios, self.steps = plan, settings, scenarios, steps
        self.options, self.option_scenario = plan.options_of(scenarios)
        self.log_strike = plan.log_strike[self.options]
        self._prepared: Prepared | None = None
        self._lock = threading.Lock()

    def prepared(self) -> Prepared:
        """Made once, by the first thread or machine that needs it."""
        with self._lock:
            self._prepared = self._prepared or self._prepare()
            return self._prepared

    def own_plan(self) -> Plan:
        return self._plan.part(self.scenarios)

    def halves(self) -> list["Job"]:
        middle = len(self.scenarios) // 2
        parts = self.scenarios[:middle], self.scenarios[middle:]
        return [Job(self._plan, self.settings, part, self.steps) for part in parts]

    def _prepare(self) -> Prepared:
        settings, steps, estimator = self.settings, self.steps, ESTIMATORS[self.settings.estimator]
        chosen = [self._plan.scenarios[place] for place in self.scenarios]
        grids: tuple[int, ...] = (steps,)
        blends = estimator.leg_weights[None, :, None].repeat(len(chosen), axis=0)
        if continuous := settings.continuous:
            grids, by_grid = extrapolation.grid_steps(steps), extrapolation.blends(chosen, steps)
            blends = blends[:, :, None] * by_grid[:, None, ..., None]
            blends = blends.reshape(len(chosen), -1, len(grids), estimator.legs)
        scheme = discretise(chosen, grids, continuous, settings.convolution, settings.dtype)
        if estimator.quasi_random:
            plain, sobol = controls.every(scheme), sobol_design(steps, not continuous)
        else:
            plain, sobol = controls.forward(scheme), None
        simulation = Simulation(
            settings.seed, settings.dtype, scheme.processes, scheme.grids, sobol
        )
        return Prepared(simulation, scheme, plain, blends)
