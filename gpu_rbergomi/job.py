"""Some scenarios of a plan, made ready for a back end."""

import numpy as np

from cpu_fallback.inputs import Integers, Simulation
from gpu_rbergomi import controls, extrapolation
from gpu_rbergomi.estimators import ESTIMATORS
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.scheme import discretise
from gpu_rbergomi.settings import Settings
from gpu_rbergomi.sobol import sobol_design


class Job:
    """Scenarios that share their Brownian paths, and their options.

    `scenarios` and `options` are numbers in the plan. `option_scenario` counts within the job.
    """

    def __init__(self, plan: Plan, settings: Settings, scenarios: Integers, steps: int) -> None:
        self._plan, self.settings, self.scenarios, self.steps = plan, settings, scenarios, steps
        self.options, self.option_scenario = plan.options_of(scenarios)
        self.log_strike = plan.log_strike[self.options]

        chosen, continuous = [plan.scenarios[place] for place in scenarios], settings.continuous
        grids, by_grid = [steps], np.ones((len(chosen), 1, 1))
        if continuous:
            grids, by_grid = extrapolation.grid_steps(steps), extrapolation.blends(chosen, steps)
        estimator = ESTIMATORS[settings.estimator]
        by_leg = np.array(estimator.leg_weights)
        self.blends = np.concatenate([by_grid[..., None] * weights for weights in by_leg], axis=1)
        self.scheme = discretise(chosen, grids, continuous, settings.convolution, settings.dtype)
        # Every estimator sums the forward, which shows whether the paths are a fair sample.
        self.plain_terms, sobol = [controls.forward(self.scheme)], None
        if estimator.quasi_random:
            self.plain_terms += controls.further_controls(self.scheme)
            sobol = sobol_design(steps, with_residuals=not continuous)
        self.simulation = Simulation(
            settings.seed, settings.dtype, self.scheme.processes, self.scheme.grids, sobol
        )

    def halves(self) -> list["Job"]:
        parts = np.array_split(self.scenarios, 2)
        return [Job(self._plan, self.settings, part, self.steps) for part in parts]
