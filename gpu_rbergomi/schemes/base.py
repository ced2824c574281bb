"""What a time-stepping scheme must say.

Rough Bergomi's process Y is self-similar: on steps of length dt it is dt^H times the process on
steps of length 1. So a scheme describes it on *unit steps*, and each maturity only scales it.
family.py has the other models.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Protocol

from gpu_rbergomi.arrays import Floats, Integers
from gpu_rbergomi.backends.types import Grid, Process
from gpu_rbergomi.models.volterra import Model


class Scenario(NamedTuple):
    """A model up to one maturity: all that the strikes of a smile have in common."""

    model: Model
    maturity: float
    aim: float = 0.0
    """The far log-strike that its paths are sent towards, or 0 for none."""


class Coupling(NamedTuple):
    """How the price is tied to the simulated paths. Most arrays start with (scenarios, grids)."""

    rho: Floats
    """The price's correlation with M."""
    blends: Floats
    """Weights on the grids' prices, of shape (scenarios, blends, grids). The first blend is the
    price. The second, if there is one, is the bias that the first has left."""
    own_slope: Floats | None = None
    """By cells, the slope of a cell's vol on its own part of M."""
    correction: Floats | None = None
    """By cells, `BlackTerm.correction` for the price given the paths."""
    is_shaped: bool = False
    """Whether the integrals are those of a `Shape`."""


class Grids(Protocol):
    """Some scenarios on some grids, as an estimator sees them."""

    @property
    def processes(self) -> Sequence[Process]: ...
    @property
    def grids(self) -> Sequence[Grid]: ...
    @property
    def coupling(self) -> Coupling: ...
    @property
    def path_of(self) -> Integers:
        """Each scenario's row in the grids. Those that differ only in ρ have the same paths."""

    @property
    def log_variance(self) -> Floats:
        """ln E[V²] / ξ² at the maturity, in one column. For rough Bergomi it is η² T^(2H)."""

    @property
    def directions(self) -> Floats | float:
        """Each model's `direction`, likewise."""

    def mean_integrals(self) -> Floats:
        """E[I] and E[A], of shape (2, scenarios, grids). With a `Shape` there is no A."""


class Scheme(Hashable, Protocol):
    name: str
    by_cells: bool
    """Whether a step's Y is an average over the step. If not, it is the value at its start, and
    takes a second normal for the part of the kernel that the grid cannot resolve."""

    def compensator(self, hurst: Floats, variance: Floats) -> Floats:
        """The c in V = ξ exp(ηY − η² c / 2) on each unit step, where Y has this variance. Both
        have a row for each process."""

    def coupling(
        self, hurst: Floats, scales: Floats, rho: Floats, steps: Sequence[int]
    ) -> Coupling:
        """`scales` are the slopes of ln √V on Y. They and `rho` have a column for each grid."""

    def grid_steps(self, finest: int) -> tuple[int, ...]:
        """The steps of each grid that a path is seen on, the finest first."""
