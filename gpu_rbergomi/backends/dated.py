"""The contract for paths that are seen on dates. docs/method.md has the symbols."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpu_rbergomi.backends.simulation import Noise, VolMap
from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision

MIXES = 3
DRIVER, OWN, UNSEEN = range(MIXES)
"""The rows of `DatedGrid.mixing`: a cell's z; the normal of the price's own move; and with a
`VolMap`, that of the move which comes of the vol that the grid does not show."""

LEVERAGE_NODES = 255

FACTOR_ROWS = 6
RESCALES, DECAYS, LOADINGS, ON_VOLTERRA, ON_NEAR, ON_FAR = range(FACTOR_ROWS)
"""The rows of `DatedGrid.factors`."""

TOTALS = 3
TOTAL_VARIANCE, TOTAL_VOL, SURPRISE = range(TOTALS)
"""The rows of `DatedPaths.totals`: I, A, and a part of the squared returns whose mean is 0."""


class DateCoefficients(NamedTuple):
    """Each array has an entry for each date, which holds for the steps that lead up to it.

    kernels/dates.h has the same fields in the same order, and the formulas that use them.
    """

    scale: Floats
    first_weight: Floats
    """These two are as in `Simulation` and `Recursion`."""
    residual_weight: Floats
    """Of the last step's u, in the Volterra value on the date."""
    rho: Floats
    root_step: Floats
    """√dt."""
    forward: Floats
    """The mean of the price."""
    log_level: Floats
    eta: Floats
    """V = exp(log_level + eta · Y) on the date."""
    last_weight: Floats
    """Of the last step's z, in the Volterra value on the date. From here on, only cells count."""
    on_cubes: Floats
    saturation: Floats
    """These two are c₄ and c₅ of the `Formula` for ln S¹."""
    variance_on_cubes: Floats
    variance_on_leverage: Floats
    skew_on_cubes: Floats
    """These three are `BlackSummand.correction`."""
    span: Floats
    """The years since the date before."""
    second_on_vol: Floats
    """Times A, the covariance of the return with the increment of W²."""
    on_subgrid: Floats
    """1 with a `VolMap`, whose Σ e the date's own normal carries too, and else 0."""


class DatedGrid(NamedTuple):
    """The steps between two dates are equal. With U the factors, which start at 0, a step is

    Y = first_weight · z + Σ loadings · U,    and then    U = decays · U + z.
    """

    counts: Integers
    """Of the steps up to each date, from the one before."""
    levels: Floats
    """√(V dt) on step i is levels[i] · exp(scale · Y)."""
    coefficients: DateCoefficients
    factors: Floats
    """Of shape (dates, FACTOR_ROWS, factors), or with one entry that serves every date. U is
    multiplied by the rescales before a date's first step. The last three rows weigh U on the date.
    """
    vol_map: VolMap | None = None
    """Its constants have a row for each of `factors`. With it there is no `variance`."""
    mixing: Floats | None = None
    """For an asset of a basket, of shape (dates, MIXES, streams): its normals, as weights on those
    that all the assets share. A leverage needs these too, even for one asset."""
    leverage: Floats | None = None
    """A row for each step, in the simulation's dtype: a scale c, and then L at LEVERAGE_NODES even
    values of x / (|x| + c) from −1 to 1. A path's level is multiplied by L at its own x."""

    @property
    def steps(self) -> int:
        return len(self.levels)


@dataclass(frozen=True, eq=False)
class DatedSimulation:
    """One Brownian path for each sample, seen by some *rows* on one or more grids. A row is one
    asset under one model. All have the same steps to each date, though the dates may differ."""

    dtype: Precision
    rows: Sequence[Sequence[DatedGrid]]
    """Each has its grids, the finest first. A grid has an even fraction of the steps of the one
    before, to every date."""
    noise: Noise
    """For each step: z, and u if it is not from Sobol points. For a basket it has the z of all the
    streams end to end, and each stream may run on past the last date."""
    orthogonal: Noise
    """For each date: the normal of the price's own move, and one that only W² takes. With a
    `mixing`, the first is instead the u of the date's last step."""
    weights: Floats | None = None
    """As in `Simulation`, for the hybrid scheme, which has one grid and one step to each date. None
    asks for cells. It has a row for each of the rows."""
    kept: dict[Hashable, Any] = field(default_factory=dict)
    """Where a back end may keep its own form of all this."""

    @property
    def grids(self) -> Sequence[DatedGrid]:
        """Of the first row."""
        return self.rows[0]

    @property
    def streams(self) -> int:
        """0 unless its grids have a `mixing`."""
        mixing = self.grids[0].mixing
        return 0 if mixing is None else mixing.shape[-1]

    def shares_process(self, row: int, grid: int) -> bool:
        """Whether it has the z and the Y of the row before it."""
        this, other = self.rows[row][grid], self.rows[row - 1][grid]
        is_alike = this.factors is other.factors and this.mixing is other.mixing
        return row > 0 and is_alike and bool(this.vol_map) == bool(other.vol_map)

    @property
    def by_cells(self) -> bool:
        return self.weights is None

    @property
    def dates(self) -> int:
        return len(self.grids[0].counts)


class DatedPaths(NamedTuple):
    """The arrays to fill, or None for those that are not wanted.

    Each has the shape (rows, grids, legs, dates, samples), and any strides. A second leg is the
    mirror image of the first. With Sobol points there is no `volterra`, `variance` or `second`, and
    with a `mixing` no `second`. The variance is that before any leverage.
    """

    price: Array = None
    volterra: Array = None
    variance: Array = None
    first: Array = None
    second: Array = None
    """The increments of W¹ and of W², up to each date."""
    near: Array = None
    far: Array = None
    """By cells: the average of E[Y] given the path so far, up to the next date and to the last."""
    totals: Array = None
    """By cells: sums over the whole path. It has TOTALS rows in the place of the dates."""

    @property
    def legs(self) -> int:
        return int(next(array for array in self if array is not None).shape[2])

    def of_samples(self, samples: slice) -> "DatedPaths":
        return DatedPaths._make(None if array is None else array[..., samples] for array in self)

    def strides(self, grid: int) -> list[tuple[Array, list[int]]]:
        """For each array, as `Strided` in kernels/dates.h has them."""
        return [
            (None, [0] * 4)
            if array is None
            else (array[0, grid], [array.strides[i] // array.itemsize for i in (0, 2, 3, 4)])
            for array in self
        ]
