"""What the right to exercise early adds to an option, under Black and Scholes's model."""

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats

_STEPS = 64


def early_exercise_premium(
    vol: Floats,
    maturity: Floats,
    strike: Floats,
    is_call: Flags,
    spot: Floats | float,
    forward: Floats,
    discount: Floats,
) -> Floats:
    """The American price less the European one on the same binomial tree, so that most of the
    tree's own error cancels. The rate and the dividend yield are constant."""
    jump = vol * np.sqrt(maturity / _STEPS)
    drift = np.log(forward / spot) / _STEPS - np.log(np.cosh(jump))  # each way has a chance of ½
    weight, side = discount ** (1 / _STEPS) / 2, np.where(is_call, 1.0, -1.0)
    levels = spot * np.exp(_STEPS * drift + jump * np.arange(-_STEPS, _STEPS + 1, 2)[:, None])
    american = european = np.maximum(side * (levels - strike), 0)
    step_back = np.exp(jump - drift)
    for _ in range(_STEPS):
        levels = levels[:-1] * step_back
        european = weight * (european[:-1] + european[1:])
        american = np.maximum(weight * (american[:-1] + american[1:]), side * (levels - strike))
    return np.asarray(american[0] - european[0])
