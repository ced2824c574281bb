"""The paper's hybrid scheme (κ = 1, left-point sums), on one grid. `steps` asks for it."""

from collections.abc import Sequence

import numpy as np

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.schemes.base import Scenario


class HybridScheme:
    """Implements `Scheme`."""

    name = "hybrid"
    has_residual = True

    def compensator(self, hurst: float, variance: Floats) -> Floats:
        """The continuous process's, as in the paper."""
        return np.arange(len(variance), dtype=np.float64) ** (2 * hurst)

    def hidden_variance(self, hurst: float, variance: Floats, steps: int) -> float:
        return 0.0

    def grid_steps(self, finest: int) -> tuple[int, ...]:
        return (finest,)

    def blends(self, scenarios: Sequence[Scenario], finest: int) -> Floats:
        return np.ones((len(scenarios), 1, 1))


HYBRID = HybridScheme()
