"""The paper's hybrid scheme (κ = 1, left-point sums), on one grid. `steps` asks for it."""

from collections.abc import Sequence

import numpy as np

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.schemes.base import Coupling


class HybridScheme:
    """Implements `Scheme`."""

    name = "hybrid"
    by_cells = False

    def compensator(self, hurst: Floats, variance: Floats) -> Floats:
        """The continuous process's, as in the paper."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.exp(2 * hurst * np.log(np.arange(variance.shape[1]))))

    def coupling(
        self, hurst: Floats, scales: Floats, rho: Floats, steps: Sequence[int]
    ) -> Coupling:
        return Coupling(rho, blends=np.ones((len(rho), 1, 1)))

    def grid_steps(self, finest: int) -> tuple[int, ...]:
        return (finest,)


HYBRID = HybridScheme()
