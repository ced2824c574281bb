"""Richardson extrapolation over three grids that share their Brownian paths."""

import math
from collections.abc import Sequence

import numpy as np

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.schemes.base import Scenario

GRIDS, RATIO = 3, 4
"""How many grids there are, and the ratio of the steps of one to those of the next."""
FEWEST_STEPS = 128

# The variance decorrelates within a step, which damps the leading error by about
# exp(−c η² dt^(2H) / 2). Theory puts c near 1, and docs/method.md says how this value was set.
_DAMPING = 0.75
_LOWEST_ORDER = 0.3


def grid_steps(finest: int) -> tuple[int, ...]:
    return tuple(finest // RATIO**grid for grid in range(GRIDS))


def order(scenario: Scenario, steps: float) -> float:
    """The p with which the smoothed scheme's error falls as steps^−p, near this many steps.

    It tends to min(3H + ½, 1), but for small H so slowly that no grid in reach gets there.
    """
    model, dt = scenario.model, scenario.maturity / steps
    damped = _DAMPING * model.hurst * model.eta**2 * math.pow(dt, 2 * model.hurst)
    return min(max(3 * model.hurst + 0.5 - damped, _LOWEST_ORDER), 1.0)


def blends(scenarios: Sequence[Scenario], finest: int) -> Floats:
    """Weights on the three grids: for the extrapolated price, and for the bias that it leaves.

    The two finer grids give the price, and the two coarser a worse one. Their difference is
    extrapolated in turn, as if it fell no faster than the error that was removed.
    """
    found = []
    for scenario in scenarios:
        fine, coarse = (
            1 / (RATIO ** order(scenario, steps / math.sqrt(RATIO)) - 1)
            for steps in (finest, finest // RATIO)
        )
        better, worse = (1 + fine, -fine, 0), (0, 1 + coarse, -coarse)
        found.append([better, [(b - w) * fine for b, w in zip(better, worse, strict=True)]])
    return np.array(found)
