"""The paper's hybrid scheme (κ = 1, left-point sums), as the numbers that a back end needs.

The Volterra process is self-similar: on steps of length dt it is dt^H times the process on
steps of length 1. So it is simulated on unit steps, and each maturity only scales it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpu_fallback.inputs import Floats
from gpu_rbergomi.forward_variance import ForwardVariance
from gpu_rbergomi.model import RoughBergomi


class Scenario(NamedTuple):
    """A model up to one maturity: all that the strikes of a smile have in common."""

    model: RoughBergomi
    maturity: float


def weights(hurst: float, steps: int) -> Floats:
    """The average of the kernel √(2H) t^(H − ½) over [j, j + 1], for each j below `steps`.

    These are the paper's b_k^α, in a form that does not divide by α, which is 0 at H = ½.
    """
    power, j = hurst + 0.5, np.arange(1.0, steps)
    differences = j**power * np.expm1(power * np.log1p(1 / j))  # (j + 1)^power − j^power
    return np.asarray(np.sqrt(2 * hurst) / power * np.concatenate([[1.0], differences]))


def residual_weight(hurst: float) -> float:
    """√(1 − weights[0]²): what the nearest step adds beyond its Brownian increment."""
    return (0.5 - hurst) / (0.5 + hurst)


def scales_and_levels(scenarios: Sequence[Scenario], steps: int) -> tuple[Floats, Floats]:
    """The a and l with √(V dt) = l[i] exp(a Y[i]) on step i, for each scenario."""
    scales, levels = np.empty(len(scenarios)), np.empty((len(scenarios), steps))
    for row, (model, maturity) in enumerate(scenarios):
        dt, xi = maturity / steps, model.xi
        averages = xi.step_averages(maturity, steps) if isinstance(xi, ForwardVariance) else xi
        scale = scales[row] = model.eta / 2 * dt**model.hurst
        # The compensator is the continuous process's, as in the paper, at the step's start.
        compensator = scale**2 * np.arange(steps) ** (2 * model.hurst)
        levels[row] = np.sqrt(averages * dt) * np.exp(-compensator)
    return scales, levels
