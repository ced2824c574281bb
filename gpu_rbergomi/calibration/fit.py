"""Rough Bergomi on SPX alone: least squares for H, η and ρ, with the curve following.

The search, and every slope, takes *rough* pricings: few paths on a coarse grid. All the paths are
spent only near the end, where one step of Gauss and Newton's method usually finishes.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.calibration.surface import Priced, Surface
from gpu_rbergomi.calibration.swaps import positive_curve
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.engine.accuracy import Accuracy
from gpu_rbergomi.estimators import ESTIMATORS
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.pricing.job import Method

# How far the vols are taken to be linear in each parameter. For H it is also a share of H itself.
_LINEAR, _LINEAR_SHARE_OF_HURST = {"hurst": 0.012, "eta": 0.06, "rho": 0.03}, 1 / 16
_BUMP = 1 / 3  # of that, for a finite difference

_ROUGH_SHARE, _ROUGH_STEPS = 8, 32
_FEWEST_SOBOL_PATHS, _FEWEST_PATHS = 2**11, 2**14

_MOST_ROUNDS, _MOST_STEPS_A_SEARCH = 8, 15
_ROUGH_LEVEL_TOLERANCE, _LEVEL_TOLERANCE = 2e-2, 5e-3  # relative, in vol, before a last move
BIAS_TOLERANCE, _NEGLIGIBLE_GAIN = 3e-4, 2e-5  # in vol


class Slopes(NamedTuple):
    """In each free parameter, which is the last axis, at these values of them."""

    values: Floats
    of_misfit: Floats
    of_smiles: Floats


class Fit:
    """`model` is the best so far. `tick` is called after each pricing.

    After `run`, `smiles` are the model's, and `last_pricing` is the last on all the paths.
    """

    def __init__(
        self,
        surface: Surface,
        start: RoughBergomi,
        bounds: Mapping[str, tuple[float, float]],
        fit_curve: bool,
        accuracy: Accuracy,
        method: Method,
        tick: Callable[[], None],
    ) -> None:
        self.model, self.accuracy, self.method, self.converged = start, accuracy, method, False
        self.surface, self.fit_curve, self.names = surface, fit_curve, list(bounds)
        self._tick, self._rough_accuracy = tick, rough_accuracy(accuracy, method)
        self._low, self._high = np.reshape(list(bounds.values()), (-1, 2)).T
        self._latest: tuple[RoughBergomi, Floats] | None = None
        self.slopes = Slopes(np.full(len(bounds), np.inf), np.empty(0), np.empty(0))

    def run(self) -> None:
        """In rounds: the parameters, then the curve, then a finer grid if its bias shows."""
        self._move_curve(self._rough(self.model))
        for _ in range(_MOST_ROUNDS):
            self._move_parameters(self._rough(self.model))
            if self._move_curve(self.smiles) < _ROUGH_LEVEL_TOLERANCE:
                break
        for _ in range(_MOST_ROUNDS):
            self.last_pricing = self.price([self.model], self.accuracy, self.method)
            settled = self._move_parameters(self.last_pricing.smiles[0])
            gap, steps = self._move_curve(self.smiles), self.accuracy.first_steps
            if self.last_pricing.bias > BIAS_TOLERANCE and steps < self.accuracy.max_steps:
                self.accuracy = replace(self.accuracy, first_steps=2 * steps)
            elif settled and gap < _LEVEL_TOLERANCE:
                self.converged = True
                return

    def price(self, models: list[RoughBergomi], accuracy: Accuracy, method: Method) -> Priced:
        priced = self.surface.price(models, accuracy, method)
        self._tick()
        return priced

    def misfit(self, smiles: Floats) -> Floats:
        levels = self.surface.levels(smiles) if self.fit_curve else np.ones(smiles.shape[:-1])
        return self.surface.vols(smiles, levels) - self.surface.quotes.mid

    def _move_parameters(self, smiles: Floats) -> bool:
        """From the model's smiles. Says whether the parameters have settled."""
        from scipy.optimize import lsq_linear

        self.smiles = smiles
        if not self.names:
            return True
        values, misfit = self._values(), self.misfit(smiles)
        slopes, bounds = self._slopes_near(values), (self._low - values, self._high - values)
        step = lsq_linear(slopes.of_misfit, -misfit, bounds, method="bvls", tol=1e-14).x
        if (np.abs(step) <= self._linear(values)).all():
            self.model, self.smiles = self._with(values + step), smiles + slopes.of_smiles @ step
            return True
        self._search(offset=smiles - self._rough(self.model))
        # Along a valley that no quote can see, there is always a long step that gains nothing.
        gain = np.linalg.norm(misfit) - np.linalg.norm(self.misfit(self.smiles))
        return bool(gain < _NEGLIGIBLE_GAIN * np.sqrt(len(misfit)))

    def _search(self, offset: Floats) -> None:
        """On rough pricings, to which this is added."""
        from scipy.optimize import least_squares

        def misfit(values: Floats) -> Floats:
            return self.misfit(self._rough(self._with(values)) + offset)

        def slopes(values: Floats) -> Floats:
            return self._slopes_near(values).of_misfit

        found = least_squares(
            misfit,
            self._values(),
            jac=slopes,
            bounds=(self._low, self._high),
            method="dogbox",  # which, unlike the default, can come to rest on a bound
            x_scale=[_LINEAR[name] for name in self.names],
            ftol=1e-3,
            xtol=1e-3,
            gtol=None,
            max_nfev=_MOST_STEPS_A_SEARCH,
        )
        self.model = self._with(found.x)
        self.smiles = self._rough(self.model) + offset

    def _move_curve(self, smiles: Floats) -> float:
        """Scale each stretch of the curve by the market's forward at-the-money variance there
        over the model's. Returns the largest relative gap in vol that there was."""
        curve, times = self.model.xi, self.surface.maturity
        if not self.fit_curve or not isinstance(curve, ForwardVariance):
            return 0.0
        ours = self.surface.atm_variances(smiles)
        target = positive_curve(times, ours * self.surface.levels(smiles) ** 2 / times)
        ratios = target.values / positive_curve(times, ours / times).values
        overall = target.variance_swap(times) * times / ours
        # Beyond the last expiry fitted, the curve moves as that expiry does as a whole.
        factors = np.append(ratios, overall[-1])[np.searchsorted(times, curve.times)]
        values = np.clip(curve.values * factors.clip(1 / 3, 3), 1e-6, 100)
        self.model = replace(self.model, xi=ForwardVariance(curve.times, values))
        return float(np.abs(np.sqrt(overall) - 1).max())

    def _slopes_near(self, values: Floats) -> Slopes:
        linear = self._linear(values)
        if (np.abs(values - self.slopes.values) > linear).any():
            bumps = np.minimum(_BUMP * linear, (self._high - self._low) / 2)
            bumps = np.where(values + bumps <= self._high, bumps, -bumps)
            models = [self._with(values + bump) for bump in np.diag(bumps)]
            here = self._rough(self._with(values))
            bumped = self.price(models, self._rough_accuracy, self.method).smiles
            of_misfit = (self.misfit(bumped) - self.misfit(here)).T / bumps
            self.slopes = Slopes(
                values.copy(), of_misfit, np.moveaxis(bumped - here, 0, -1) / bumps
            )
        return self.slopes

    def _linear(self, values: Floats) -> Floats:
        reach = np.array([_LINEAR[name] for name in self.names])
        is_hurst = np.equal(self.names, "hurst")
        return np.where(is_hurst, np.minimum(reach, _LINEAR_SHARE_OF_HURST * values), reach)

    def _values(self) -> Floats:
        return np.array([getattr(self.model, name) for name in self.names])

    def _with(self, values: Floats) -> RoughBergomi:
        inside = np.clip(values, self._low, self._high).tolist()
        return replace(self.model, **dict(zip(self.names, inside, strict=True)))

    def _rough(self, model: RoughBergomi) -> Floats:
        if not self._latest or self._latest[0] != model:
            self._latest = model, self.price([model], self._rough_accuracy, self.method).smiles[0]
        return self._latest[1]


def rough_accuracy(accuracy: Accuracy, method: Method) -> Accuracy:
    estimator, paths = ESTIMATORS[method.estimator], accuracy.paths or 0
    fewest = _FEWEST_SOBOL_PATHS if estimator.quasi_random else _FEWEST_PATHS
    share = paths // _ROUGH_SHARE // estimator.path_unit * estimator.path_unit
    steps = _ROUGH_STEPS if method.continuous else accuracy.first_steps
    return accuracy.fixed("a search", paths=min(max(share, fewest), paths), steps=steps)
