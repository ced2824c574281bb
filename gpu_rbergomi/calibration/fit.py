"""Bounded least squares for H, η and ρ on common random numbers, with the curve following."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.calibration.surface import Smile, Surface
from gpu_rbergomi.calibration.swaps import positive_curve
from gpu_rbergomi.engine.accuracy import Accuracy
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.pricing.settings import Method

# Steps of the finite differences. They are wide enough that the switch of a control, which moves
# a vol by its noise, does not spoil a slope.
_BUMPS = {"hurst": 0.004, "eta": 0.02, "rho": 0.01}

_MOST_ROUNDS, _MOST_STEPS_A_ROUND, _CURVE_MOVES_A_ROUND = 8, 15, 3
_LEVEL_TOLERANCE = 1e-3  # relative, in vol
_BIAS_TOLERANCE = 5e-4
_ERROR_SEEDS = 8


class Fit:
    """`model` is the best so far. `tick` is called after each pricing."""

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
        self.model, self.accuracy, self.converged = start, accuracy, False
        self._method = method
        self._surface, self._fit_curve, self._tick = surface, fit_curve, tick
        self._names = list(bounds)
        self._low, self._high = np.reshape(list(bounds.values()), (-1, 2)).T
        self._bumps = np.minimum([_BUMPS[name] for name in bounds], (self._high - self._low) / 2)
        self._latest: tuple[RoughBergomi, Accuracy, list[Smile]] | None = None
        self._slopes = np.empty((len(surface.quotes), 0))

    def run(self) -> None:
        """In rounds: the parameters, then the curve, then a finer grid if its bias shows."""
        self._move_curve()
        for _ in range(_MOST_ROUNDS):
            settled = self._move_parameters()
            gaps = [self._move_curve()]
            while gaps[-1] > _LEVEL_TOLERANCE and len(gaps) < _CURVE_MOVES_A_ROUND:
                gaps.append(self._move_curve())
            steps = self.accuracy.first_steps
            if self._surface.bias > _BIAS_TOLERANCE and steps < self.accuracy.max_steps:
                self.accuracy = replace(self.accuracy, first_steps=2 * steps)
            elif settled and gaps[0] < 3 * _LEVEL_TOLERANCE:
                self.converged = True
                return

    def stderr(self) -> dict[str, float]:
        """Of each free parameter: how far other seeds' noise would move the least squares."""
        if not self._names:
            return {}
        others = map(self._method.reseeded, range(2, 2 + _ERROR_SEEDS))
        noise = [self._misfit(self._price([self.model], method)[0]) for method in others]
        moves = np.linalg.lstsq(self._slopes, np.transpose(noise), rcond=None)[0]
        return dict(zip(self._names, moves.std(axis=1, ddof=1).tolist(), strict=True))

    def _move_parameters(self) -> bool:
        from scipy.optimize import least_squares

        if not self._names:
            return True
        found = least_squares(
            self._misfit_at,
            [getattr(self.model, name) for name in self._names],
            jac=self._jacobian,
            bounds=(self._low, self._high),
            method="dogbox",  # which, unlike the default, can come to rest on a bound
            x_scale=self._bumps,
            ftol=1e-3,
            xtol=1e-4,
            gtol=None,
            max_nfev=_MOST_STEPS_A_ROUND,
        )
        self.model, self._slopes = self._with(found.x), np.asarray(found.jac)
        return bool(found.status > 0)

    def _move_curve(self) -> float:
        """Scale each stretch of the curve by the market's forward at-the-money variance there
        over the model's. Returns the largest relative gap in vol that there was."""
        curve, times = self.model.xi, self._surface.maturity
        if not self._fit_curve or not isinstance(curve, ForwardVariance):
            return 0.0
        smiles = self._smiles(self.model)
        ours = self._surface.atm_variances(smiles)
        target = positive_curve(times, ours * self._surface.levels(smiles) ** 2 / times)
        ratios = target.values / positive_curve(times, ours / times).values
        overall = target.variance_swap(times) * times / ours
        # Beyond the last expiry fitted, the curve moves as that expiry does as a whole.
        factors = np.append(ratios, overall[-1])[np.searchsorted(times, curve.times)]
        values = np.clip(curve.values * factors.clip(1 / 3, 3), 1e-6, 100)
        self.model = replace(self.model, xi=ForwardVariance(curve.times, values))
        return float(np.abs(np.sqrt(overall) - 1).max())

    def _jacobian(self, values: Floats) -> Floats:
        bumps = np.where(values + self._bumps <= self._high, self._bumps, -self._bumps)
        here = self._misfit_at(values)
        models = [self._with(values + bump) for bump in np.diag(bumps)]
        bumped = [self._misfit(smiles) for smiles in self._price(models, self._method)]
        return np.asarray(np.transpose(np.array(bumped) - here) / bumps)

    def _misfit_at(self, values: Floats) -> Floats:
        return self._misfit(self._smiles(self._with(values)))

    def _misfit(self, smiles: list[Smile]) -> Floats:
        levels = self._surface.levels(smiles) if self._fit_curve else np.ones(len(smiles))
        return self._surface.vols(smiles, levels) - self._surface.quotes.mid

    def _with(self, values: Floats) -> RoughBergomi:
        inside = np.clip(values, self._low, self._high).tolist()
        return replace(self.model, **dict(zip(self._names, inside, strict=True)))

    def _smiles(self, model: RoughBergomi) -> list[Smile]:
        if not self._latest or self._latest[:2] != (model, self.accuracy):
            self._latest = model, self.accuracy, self._price([model], self._method)[0]
        return self._latest[2]

    def _price(self, models: list[RoughBergomi], method: Method) -> list[list[Smile]]:
        smiles = self._surface.price(models, self.accuracy, method)
        self._tick()
        return smiles
