"""How far to move a model's parameter, to take a slope by it.

A parameter's own size says little. Where X has a deviation of 4, a tiny coefficient of X⁵ is most
of the vol's tail. So a first guess is halved until it changes the model by a few percent at most.
"""

from contextlib import suppress
from functools import lru_cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from gpu_rbergomi.common.arrays import Floats, distinct_rows
from gpu_rbergomi.models.volterra import Model, closed_forms
from gpu_rbergomi.pricing.moves import Valuation, nudged

FIRST_GUESSES = {"eta": 0.02, "rho": 0.01, "hurst": 0.004, "share": 0.01}
"""They suit rough Bergomi as they are. Any other parameter starts from a share of its size, or of
the largest of its kind."""
_SHARE, _SHARE_OF_LARGEST = 0.02, 0.002
# A step that moves the vol by less than the first share is lost in float32. One that moves it by
# more than the second gives a secant, and not a slope.
_LEAST_EFFECT, _MOST_EFFECT, _MOST_TRIES = 0.002, 0.025, 100
_NORMALS, _CHANCES = hermegauss(48)


def parameter_steps(valuation: Valuation, name: str) -> Floats:
    """Two for each row: one on each side, if there is room."""
    models, row_model = valuation.models, valuation.row_model
    # A power of four, so that most maturities share their moved models.
    horizons = 4 ** np.ceil(np.log2(valuation.dates[:, -1]) / 2)
    keys = np.column_stack([row_model, np.where(models.has_closed_forms[row_model], 1, horizons)])
    firsts, places = distinct_rows(keys)
    steps = [_steps(models[int(place)], name, horizon) for place, horizon in keys[firsts].tolist()]
    return np.asarray(np.reshape(steps, (-1, 2))[places].T)


def _steps(model: Model, name: str, horizon: float) -> tuple[float, float]:
    """The model itself says which values it can take, so any kernel's fields will do."""
    parameters = model.parameters()
    kind = name.partition("_")[0]
    value = parameters.get(name)
    if value is None:
        return 0.0, 0.0

    def can_move(by: float) -> bool:
        with suppress(ValueError):
            return name in nudged(model, name, by).parameters()
        return False

    def effect(step: float) -> float:
        by = step if can_move(step) else -step
        return _effect(model, nudged(model, name, by), horizon) if can_move(by) else np.inf

    largest = max(abs(size) for other, size in parameters.items() if other.startswith(kind))
    step = FIRST_GUESSES.get(kind) or max(_SHARE * abs(value), _SHARE_OF_LARGEST * (largest or 1))
    if 0 < value < 4 * step and not can_move(-value):  # towards such an end, only ratios count
        step = value / 4
    for _ in range(0 if closed_forms(model) or name == "rho" else _MOST_TRIES):
        size = effect(step)
        # A polynomial is linear in its coefficients, so only their effect limits their steps.
        is_too_small = kind == "coefficient" and size < _LEAST_EFFECT
        if is_too_small and size < effect(2 * step) <= _MOST_EFFECT:
            step *= 2
        elif size > _MOST_EFFECT:
            step /= 2
        else:
            break
    sides = [by for by in (-step, step) if can_move(by)]
    # The controls follow the direction of the vol, and prices that are subtracted must share them.
    direction = model.volatility.direction
    if len(sides) == 2 and kind == "coefficient":
        sides = [b for b in sides if nudged(model, name, b).volatility.direction == direction]
    if len(sides) == 2:
        return -step, step
    return (-2 * step, -step) if sides == [-step] else (step, 2 * step)


def _effect(model: Model, moved: Model, horizon: float) -> float:
    """The larger of two changes at the horizon, each as a share of the whole: in the vol, for the
    same normal; and in the kernel."""
    vols, kernel = _shape(model, horizon)
    moved_vols, moved_kernel = _shape(moved, horizon)
    in_vol = np.sqrt(np.average((moved_vols - vols) ** 2, weights=_CHANCES))
    in_kernel = np.abs(moved_kernel - kernel) / np.maximum(np.abs(kernel), kernel[0] / 20)
    return float(max(in_vol, in_kernel.max()))


@lru_cache(maxsize=64)
def _shape(model: Model, horizon: float) -> tuple[Floats, Floats]:
    """|g| at each of the normals. Then the deviation of X, and its part that moves with W¹ at the
    horizon, which makes the skew."""
    time = np.array([horizon])
    variance = model.kernel.variance(time)
    squares = model.volatility.expected_square(np.sqrt(variance) * _NORMALS, variance, variance)
    return np.sqrt(squares), np.append(np.sqrt(variance), model.kernel.own_weights(time)[1])
