"""The contract for paths that are seen on dates. docs/method.md has the symbols."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gpu_rbergomi.backends.types import Noise, StepKind, Sums, VolMap
from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision

RESCALES, DECAYS, LOADINGS, ON_VOLTERRA, ON_NEAR, ON_FAR = range(FACTOR_ROWS := 6)
"""The rows of `DatedGrid.factors`."""

TOTAL_VARIANCE, TOTAL_VOL, SURPRISE = range(TOTALS := 3)
"""The rows of `DatedPaths.totals`: I, A, and a part of the squared returns whose mean is 0."""


class DateTerms(NamedTuple):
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
    """These three are `BlackTerm.correction`."""
    span: Floats
    """The years since the date before."""
    second_on_vol: Floats
    """Times A, the covariance of the return with the increment of W²."""
    on_hidden: Floats
    """1 with a `VolMap`, whose Σ e the date's own normal carries too, and else 0."""


class DatedGrid(NamedTuple):
    """The steps between two dates are equal. With U the factors, which start at 0, a step is

    Y = first_weight · z + Σ loadings · U,    and then    U = decays · U + z.
    """

    counts: Integers
    """Of the steps up to each date, from the one before."""
    levels: Floats
    """√(V dt) on step i is levels[i] · exp(scale · Y)."""
    terms: DateTerms
    factors: Floats
    """Of shape (dates, FACTOR_ROWS, factors), or with one entry that serves every date. U is
    multiplied by the rescales before a date's first step. The last three rows weigh U on the date.
    """
    vol_map: VolMap | None = None
    """Its constants have a row for each of `factors`. With it there is no `variance`."""

    @property
    def steps(self) -> int:
        return len(self.levels)


@dataclass(frozen=True)
class DatedSimulation:
    """One Brownian path for each sample, seen on the same dates on one or more grids."""

    dtype: Precision
    grids: Sequence[DatedGrid]
    """The finest first. Each has an even fraction of the steps of the one before, to every date."""
    noise: Noise
    """For each step: z, and u if it is not from Sobol points."""
    orthogonal: Noise
    """For each date: the normal of the price's own move, and one that only W² takes."""
    weights: Floats | None = None
    """As in `Simulation`, for the hybrid scheme, which has one grid and one step to each date. None
    asks for cells."""

    @property
    def kind(self) -> int:
        return StepKind.CELL if self.weights is None else StepKind.LEFT_POINT

    @property
    def dates(self) -> int:
        return len(self.grids[0].counts)


class DatedPaths(NamedTuple):
    """The arrays to fill, or None for those that are not wanted.

    Each has the shape (grids, legs, dates, samples), and any strides. A second leg is the mirror
    image of the first. With Sobol points there is no `volterra`, `variance` or `second`.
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
        return int(next(array for array in self if array is not None).shape[1])

    def of_samples(self, samples: slice) -> "DatedPaths":
        return DatedPaths._make(None if array is None else array[..., samples] for array in self)


PAYOFF_TERMS = 7
"""The constant 1, and six controls that have a mean of 0: I; the last price and the mean price,
over their forwards; A; and the surprise in two sizes. kernels/payoffs.h has their formulas."""
PAYOFF_SIZE, UNDERFLOWS, PAYOFF_ENTRIES = range(PAYOFF_TERMS + 2, PAYOFF_TERMS + 5)
"""A deal's sums have a European's `SumLayout`, with its payoff for the Black term. Two more entries
follow: the sum of the payoff's size, and the number of paths whose spot has underflowed."""


class GridConstants(NamedTuple):
    """What the controls need to know of one grid. kernels/payoffs.h has the same fields."""

    in_price: float
    in_bias: float
    """The weights of each of its legs in the two extrapolants."""
    mean_variance: float
    mean_vol: float
    on_variance: float
    on_vol: float
    """1 if I, or A, can be relied on as a control, and else 0."""
    last_forward: float
    all_forwards: float
    least_price: float
    """Below this a spot has underflowed."""


class PayoffTerms(NamedTuple):
    """What is to be summed for some deals, under each of some scenarios. The arrays are packed, and
    end in the axes (scenarios, grids, legs, samples). The samples are whole blocks, or lie in one.

    They are added to `Sums` whose arrays may be views. That of the options has the axes (scenarios,
    deals, blocks, entries, SCRAMBLES). That of the scenarios is None if it is not wanted.
    """

    prices: Array
    totals: Array
    """These two have the dates, or the rows of `DatedPaths.totals`, in a first axis."""
    constants: Floats
    """Of shape (scenarios, grids, `GridConstants`)."""
    paid: Sequence[Array]
    """For each deal, in either precision. Its axes may be flattened."""
    scales: Floats
    """What each is multiplied by."""

    def words(self, out: Sums) -> list[int]:
        """The numbers that the structure Payoffs begins with."""
        dates, scenarios, grids, _, samples = self.prices.shape
        deals, blocks = out.options.shape[1:3]
        rows, stride = (0, 0) if out.scenarios is None else (PAYOFF_TERMS, out.scenarios.strides[0])
        strides = (each // 8 for each in (*out.options.strides[:2], stride))
        return [scenarios, grids, dates, blocks, samples, deals, deals + rows, *strides]

    @property
    def table_shape(self) -> tuple[int, int, int]:
        """Of the kernels' scratch array."""
        return self.prices.shape[1], 2 * PAYOFF_TERMS + 1, self.prices.shape[-1]
