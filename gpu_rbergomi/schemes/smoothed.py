"""The scheme for continuous time: V is replaced by its mean given the grid's increments."""

from collections.abc import Sequence

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.schemes import extrapolation
from gpu_rbergomi.schemes.base import Scenario


class SmoothedScheme:
    """Implements `Scheme`."""

    name = "smoothed"
    has_residual = False

    def compensator(self, hurst: float, variance: Floats) -> Floats:
        """That of the process as simulated, which makes E[V] = ξ exactly."""
        return variance

    def hidden_variance(self, hurst: float, variance: Floats, steps: int) -> float:
        return float(max(steps ** (2 * hurst) - variance[steps], 0))

    def grid_steps(self, finest: int) -> tuple[int, ...]:
        return extrapolation.grid_steps(finest)

    def blends(self, scenarios: Sequence[Scenario], finest: int) -> Floats:
        return extrapolation.blends(scenarios, finest)


SMOOTHED = SmoothedScheme()
