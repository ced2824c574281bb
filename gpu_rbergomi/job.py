"""Some scenarios of a plan, made ready for a back end."""

import threading
from typing import NamedTuple

import numpy as np

from cpu_fallback.inputs import Floats, Integers, PlainTerm, Simulation
from gpu_rbergomi import controls, extrapolation
from gpu_rbergomi.estimators import ESTIMATORS
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.scheme import Discretisation, discretise
from gpu_rbergomi.settings import Settings
from gpu_rbergomi.sobol import sobol_design


class Prepared(NamedTuple):
    simulation: Simulation
    scheme: Discretisation
    plain_terms: list[PlainTerm]
    blends: Floats


class Job:
    """Scenarios that share their Brownian paths, and their options.

    `scenarios` and `options` are numbers in the plan. `option_scenario` counts within the job.
    """

    def __init__(self, plan: Plan, settings: Settings, scenarios: Integers, steps: int) -> None:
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
        parts = np.array_split(self.scenarios, 2)
        return [Job(self._plan, self.settings, part, self.steps) for part in parts]

    def _prepare(self) -> Prepared:
        settings, steps, estimator = self.settings, self.steps, ESTIMATORS[self.settings.estimator]
        chosen, continuous = (
            [self._plan.scenarios[place] for place in self.scenarios],
            settings.continuous,
        )
        grids, by_grid = [steps], np.ones((len(chosen), 1, 1))
        if continuous:
            grids, by_grid = extrapolation.grid_steps(steps), extrapolation.blends(chosen, steps)
        blends = np.concatenate(
            [by_grid[..., None] * legs for legs in estimator.leg_weights], axis=1
        )
        scheme = discretise(chosen, grids, continuous, settings.convolution, settings.dtype)
        # Every estimator sums the forward, which shows whether the paths are a fair sample.
        plain_terms, sobol = [controls.forward(scheme)], None
        if estimator.quasi_random:
            plain_terms += controls.further_controls(scheme)
            sobol = sobol_design(steps, with_residuals=not continuous)
        simulation = Simulation(
            settings.seed, settings.dtype, scheme.processes, scheme.grids, sobol
        )
        return Prepared(simulation, scheme, plain_terms, blends)
