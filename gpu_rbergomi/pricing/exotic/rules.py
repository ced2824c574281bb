"""A Bermudan's rule for exercise, or its hedge, fitted on a pilot run of its own."""

from functools import cached_property

import numpy as np

from gpu_rbergomi.backends.protocol import Backend
from gpu_rbergomi.backends.types import SCRAMBLES
from gpu_rbergomi.estimators.exercise import ExerciseRule, Hedge
from gpu_rbergomi.estimators.exotic import LEGS
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.exotic.simulator import PathInputs, PathSimulator
from gpu_rbergomi.products.exotics import Bermudan
from gpu_rbergomi.products.paths import ObservedPaths

_MOST_POINTS = 2**22
_SEED = 0x51ED270B_5EED0001  # sets the pilot's random numbers apart from those of the price
# The pilot's paths start from spots that are spread by this share of their final deviation, so that
# a rule still holds when the spot is moved by about as much.
_DISPERSION = 0.3
_LEAST_SPACING = 0.005  # of the logarithms of the spots that have rules of their own


class Pilot:
    """A regression holds only where it has seen paths, so a spot that has been moved far gets a
    rule of its own. All of them are fitted on one simulation, on the first of the finest grids."""

    def __init__(self, model: Model, inputs: PathInputs, backend: Backend, paths: int) -> None:
        schedule, self._backend = inputs.schedule, backend
        inputs = inputs._replace(seed=inputs.seed ^ _SEED)
        self._simulator = PathSimulator([model], inputs, schedule.fewest_steps, grids=1)
        self._spread = _DISPERSION * min(self._simulator.cells[0][0].mean_variance, 1) ** 0.5
        count = min(paths, _MOST_POINTS // len(schedule.dates)) // LEGS
        self._samples = range(max(count - count % SCRAMBLES, SCRAMBLES))
        self._rules: dict[tuple[Bermudan, int], ExerciseRule] = {}

    def rule(self, product: Bermudan, spot_factor: float = 1.0) -> ExerciseRule:
        """The one that was fitted nearest to this multiple of the spot."""
        spacing = max(2 * self._spread, _LEAST_SPACING)
        node = round(np.log(spot_factor) / spacing)
        if (product, node) not in self._rules:
            with self._backend.at_home():
                paths = self._paths.moved([float(np.exp(node * spacing))])
                rule = ExerciseRule.fit(product.after_today, paths, self._backend)
            self._rules[product, node] = rule
        return self._rules[product, node]

    def hedge(self, product: Bermudan) -> Hedge:
        with self._backend.at_home():
            return Hedge.fit(product.after_today, self._paths, self._backend)

    @cached_property
    def _paths(self) -> ObservedPaths:
        backend, simulator, inputs = self._backend, self._simulator, self._simulator.inputs
        paths = simulator.paths(backend, [0], self._samples, lambda: None)
        observed = simulator.observed(paths, backend.xp)
        normals = backend.normals(inputs.seed, 0, self._samples, 1, inputs.dtype)
        spots = observed.spots
        spots *= backend.xp.exp(self._spread * normals.reshape(-1, 1))
        return observed
