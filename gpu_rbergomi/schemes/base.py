"""What a time-stepping scheme must say.

The Volterra process Y is self-similar: on steps of length dt it is dt^H times the process on steps
of length 1. So a scheme describes it on *unit steps*, and each maturity only scales it.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Protocol

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.models.rough_bergomi import RoughBergomi


class Scenario(NamedTuple):
    """A model up to one maturity: all that the strikes of a smile have in common."""

    model: RoughBergomi
    maturity: float


class Scheme(Hashable, Protocol):
    """`variance` is Var Y as it is simulated, after 0, 1, 2, … unit steps. It falls short of the
    true i^(2H)."""

    name: str
    has_residual: bool
    """Whether a step takes a second normal, for the part of the kernel that it cannot resolve."""

    def compensator(self, hurst: float, variance: Floats) -> Floats:
        """The c in V = ξ exp(ηY − η² c / 2), at the same times."""

    def hidden_variance(self, hurst: float, variance: Floats, steps: int) -> float:
        """How much of Var Y, after this many steps, is integrated out instead of simulated."""

    def grid_steps(self, finest: int) -> tuple[int, ...]:
        """The steps of each grid that a path is seen on, the finest first."""

    def blends(self, scenarios: Sequence[Scenario], finest: int) -> Floats:
        """Weights on the grids' prices, of shape (scenarios, blends, grids). The first blend is
        the price. The second, if there is one, is the bias that the first has left."""
