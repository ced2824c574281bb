"""The pilot run that every rule is fitted on: a Bermudan's, its hedge's, and an issuer's."""

from typing import TypeAlias

import numpy as np

from gpu_rbergomi.backends.protocol import Backend
from gpu_rbergomi.backends.sums import SCRAMBLES
from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.estimators.deals import Inputs
from gpu_rbergomi.estimators.duality import Hedging
from gpu_rbergomi.estimators.exercise import PilotPaths, Stopping
from gpu_rbergomi.estimators.exotic import LEGS
from gpu_rbergomi.pricing.exotic.simulator import PathInputs, Scenario, Simulator
from gpu_rbergomi.products.market import spot_factors

Fitter: TypeAlias = Stopping | Hedging

PILOT_PATHS = 2**17
_MOST_POINTS = 2**22
_SEED = 0x51ED270B_5EED0001  # sets the pilot's random numbers apart from those of the price
# The pilot's paths start from spots that are spread by this share of their final deviation, so that
# a rule still holds when the spot is moved by about as much.
_DISPERSION = 0.3
_LEAST_SPACING = 0.005  # of the logarithms of the spots that have rules of their own


class Pilot:
    """One simulation, on the first of the finest grids. It has `PILOT_PATHS` over `share`."""

    def __init__(
        self, scenario: Scenario, inputs: PathInputs, backend: Backend, share: int = 1
    ) -> None:
        schedule, models, xp = inputs.schedule, scenario.law.models, backend.xp
        inputs = inputs._replace(seed=inputs.seed ^ _SEED)
        last = schedule.dates[-1]
        variances = np.array([model.curve.variance_swap(last) * last for model in models])
        self._spreads = _DISPERSION * np.minimum(variances, 1) ** 0.5
        count = min(PILOT_PATHS // share, _MOST_POINTS // len(schedule.dates)) // LEGS
        samples = range(max(count - count % SCRAMBLES, SCRAMBLES))
        self._scenario, self._stops, self._backend = scenario, schedule.ends, backend
        with backend.at_home():
            paths = Simulator(inputs, schedule.fewest_steps, grids=1).paths([scenario])
            planes = paths.draw(backend, samples, lambda: None, spare=1)
            normals = backend.normals(inputs.seed, 0, samples, len(models), inputs.dtype)
            spreads = xp.asarray(self._spreads[:, None, None, None], inputs.dtype)
            planes[: paths.planes.stops] *= xp.exp(spreads * normals.transpose(2, 0, 1)[:, None])
        self._planes = planes.reshape(len(planes), len(models), -1)

    def nodes(self, spot_moves: Floats) -> tuple[Floats, Integers]:
        """A regression holds only where it has seen paths, so a spot that has been moved far gets
        its own rule. This gives the moves to fit at, and the nearest of them to each of these."""
        spacing = max(2 * self._spreads.min(), _LEAST_SPACING)
        nodes, places = np.unique(np.round(spot_moves / spacing), return_inverse=True)
        return nodes * spacing, places

    def rule(self, fitter: Fitter, spot_move: float = 0.0) -> Inputs:
        """Fitted after that move of the logarithm of every spot."""
        (models, *_), markets, *_ = self._scenario
        by_asset = [spot_factors(market, self._stops, np.exp(spot_move)) for market in markets]
        factors = np.transpose(by_asset).ravel()
        with self._backend.at_home():
            return fitter.fit(PilotPaths(self._backend, self._planes, factors, models, markets))
