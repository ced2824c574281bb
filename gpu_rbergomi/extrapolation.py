"""Richardson extrapolation over three grids that share their Brownian paths."""

from collections.abc import Sequence

import numpy as np

from cpu_fallback.inputs import Floats
from gpu_rbergomi.scheme import Scenario

RATIO = 4
"""Of the steps of one grid to those of the next."""
FEWEST_STEPS = 128


def grid_steps(finest: int) -> tuple[int, int, int]:
    return finest, finest // RATIO, finest // RATIO**2


def order(scenario: Scenario, steps: float) -> float:
    """The p with which the smoothed scheme's error falls as steps^−p, near this many steps."""
    return min(3 * scenario.model.hurst + 0.5, 1.0)


def blends(scenarios: Sequence[Scenario], finest: int) -> Floats:
    """Weights on the three grids, for the extrapolated price and for what it leaves."""
    found = np.empty((len(scenarios), 2, 3))
    for row, scenario in enumerate(scenarios):
        fine = coarse = 1 / (RATIO ** order(scenario, finest) - 1)
        better, worse = np.array([[1 + fine, -fine, 0], [0, 1 + coarse, -coarse]])
        found[row] = better, (better - worse) * fine
    return found
