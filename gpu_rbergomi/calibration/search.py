"""The fit of any family: short searches from several starts, and a finish from the best.

The searches see a few expiries and take few paths. The finish adds to those rough prices what all
the paths would change, and goes on until that gains no more.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.calibration.fit import BIAS_TOLERANCE
from gpu_rbergomi.calibration.joint import Objective, Target
from gpu_rbergomi.calibration.surface import Priced, Surface
from gpu_rbergomi.calibration.uncertainty import ERROR_SEEDS
from gpu_rbergomi.calibration.vix import VixSurface
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.engine.accuracy import Accuracy
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.estimators.scrambles import jackknife_error
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.models.volterra import Model

_FEW_EXPIRIES, _FEW_VIX_EXPIRIES = 8, 6
_FIRST_STEPS, _MORE_STEPS, _FINISHING_STEPS, _MOST_ROUNDS = 10, 30, 6, 8
_SMALL_SHARE, _SMALL_GAIN = 0.01, 2e-5  # of the misfit, and in vol


class Outcome(NamedTuple):
    """Of a fit."""

    model: Model
    accuracy: Accuracy
    """With the grid that it came to need."""
    converged: bool
    stderr: dict[str, float]
    quote_stderr: dict[str, float]


def fit_family(
    quotes: Quotes, starts: Sequence[Model], target: Target, accuracy: Accuracy, engine: Engine
) -> Outcome:
    vix = target.vix and VixSurface(_some_expiries(target.vix.quotes, _FEW_VIX_EXPIRIES), engine)
    sketch = partial(
        Objective, target._replace(vix=vix), Surface(_some_expiries(quotes, _FEW_EXPIRIES), engine)
    )
    trials = [_descend(sketch(start), _FIRST_STEPS) for start in starts]
    model = _descend(sketch(min(trials, key=lambda trial: trial.size).model), _MORE_STEPS).model

    surface, converged, bumped = Surface(quotes, engine), False, None
    for _ in range(_MOST_ROUNDS):
        objective = Objective(target, surface, model)
        (prices,), priced = objective.prices([model], accuracy)
        if priced.bias > BIAS_TOLERANCE and accuracy.first_steps < accuracy.max_steps:
            accuracy = replace(accuracy, first_steps=2 * accuracy.first_steps)
        objective.offset = prices - objective.rough(objective.start)
        objective.bumped = bumped
        before = float(np.linalg.norm(objective.misfit(objective.start)))
        model, size, point, slopes = _descend(objective, _FINISHING_STEPS)
        bumped = objective.bumped
        if converged := before - size < max(_SMALL_SHARE * size, _SMALL_GAIN):
            break
    to_point = objective.steps[:, None] * np.linalg.pinv(slopes * objective.steps)
    errors = (
        _from_noise(objective, point, to_point, priced, target, accuracy),
        _from_quotes(objective, point, to_point),
    )
    return Outcome(model, accuracy, converged, *(objective.in_parameters(point, e) for e in errors))


def _some_expiries(quotes: Quotes, count: int) -> Quotes:
    times = np.unique(quotes.maturity)
    few = times[np.linspace(0, len(times) - 1, count).round().astype(int)]
    return quotes.without(~np.isin(quotes.maturity, few), "left for the finish")


class _Trial(NamedTuple):
    model: Model
    size: float
    """The norm of the misfit."""
    point: Floats
    slopes: Floats


def _descend(objective: Objective, steps: int) -> _Trial:
    """From the objective's own model. The search is over moves from it, in each one's own step."""
    from scipy.optimize import least_squares

    start, scale = objective.start.clip(objective.low, objective.high), objective.steps
    if not len(start):
        gaps = objective.misfit(start)
        return _Trial(
            objective.model_at(start), float(np.linalg.norm(gaps)), start, np.empty((len(gaps), 0))
        )

    def misfit(move: Floats) -> Floats:
        return objective.misfit(start + scale * move)

    def slopes(move: Floats) -> Floats:
        return np.asarray(objective.slopes(start + scale * move) * scale)

    found = least_squares(
        misfit,
        np.zeros(len(start)),
        jac=slopes,
        bounds=((objective.low - start) / scale, (objective.high - start) / scale),
        x_scale="jac",
        ftol=1e-3,
        xtol=None,
        gtol=None,
        max_nfev=steps,
    )
    point = start + scale * found.x
    size = float(np.linalg.norm(found.fun))
    return _Trial(objective.model_at(point), size, point, np.asarray(found.jac) / scale)


def _from_noise(
    objective: Objective,
    point: Floats,
    to_point: Floats,
    priced: Priced,
    target: Target,
    accuracy: Accuracy,
) -> Floats:
    """As in uncertainty.py, from the noise of the smiles. The VIX's is far smaller."""
    prices, moves = objective.rough(point) + objective.offset, priced.noise
    if not (has_scrambles := len(moves)):
        model, others = objective.model_at(point), map(target.method.reseeded, ERROR_SEEDS)
        moves = np.array(
            [objective.surface.price([model], accuracy, each).smiles for each in others]
        )
        moves -= moves.mean(axis=0)
    moved = (prices + np.pad(each.ravel(), (0, len(prices) - each.size)) for each in moves)
    points = to_point @ np.transpose([objective.misfit_of(each, point) for each in moved])
    return jackknife_error(points) if has_scrambles else np.asarray(points.std(axis=1, ddof=1))


def _from_quotes(objective: Objective, point: Floats, to_point: Floats) -> Floats:
    """The larger of two estimates: with the misfits independent, and with an expiry's together."""
    expiries = objective.expiries
    pulls = (to_point * objective.misfit(point))[:, : len(expiries)]
    together = pulls @ (expiries[:, None] == np.unique(expiries))
    return np.asarray(np.sqrt(np.maximum((pulls**2).sum(axis=1), (together**2).sum(axis=1))))
