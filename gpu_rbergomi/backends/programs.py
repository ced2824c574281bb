"""The contract for payoffs. Each is a *program*: a list of operations on one path's numbers.

`estimators/tracing.py` makes a program of a payoff that is written as NumPy code. One kernel,
kernels/programs.h, runs any program, so a new payoff needs no compiling.

A program reads *planes*. A plane has one number for each path of each asset, such as the price on
one date.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rbergomi.common.arrays import Array, Floats, Integers

MOST_REGISTERS, MOST_OUTPUTS = 64, 32


class Op(IntEnum):
    """An instruction is four numbers: its operation plus 256 times the register that takes the
    result, and then a, b and c. A flag is 0 or 1. kernels/programs.h has the same list."""

    LOAD = 0
    """Plane a of asset b."""
    SPOT = auto()
    """The same, times factor c, which moves the spot."""
    PAID = auto()
    """What array code has found that the path pays."""
    FILL = auto()
    """Number a."""
    OUT = auto()
    """Register a is output b."""
    WHERE = auto()
    """Register b where register a is not 0, and else register c."""
    ABS = auto()
    SQRT = auto()
    EXP = auto()
    LOG = auto()
    """These four are of register a."""
    ADD = auto()
    """From here on they are of register a and of register b; or if b is below 0, of number ~b."""
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    MINIMUM = auto()
    MAXIMUM = auto()
    LESS = auto()
    LESS_EQUAL = auto()
    GREATER = auto()
    GREATER_EQUAL = auto()
    EQUAL = auto()
    NOT_EQUAL = auto()


UFUNCS = {op: getattr(np, op.name.lower()) for op in Op if op >= Op.ABS}
"""What each operation does. All pass a NaN on as NumPy does."""


class Program(NamedTuple):
    code: NDArray[np.int32]
    """A row for each instruction."""
    outputs: int
    constants: Floats
    inputs: tuple[Hashable, ...] = ()
    """The names of the arrays that it takes beside the paths, such as the discounts."""

    def numbers(self, inputs: Mapping[Any, ArrayLike]) -> Floats:
        """As the instructions count them: the inputs end to end, and then the constants."""
        return np.concatenate([*(np.ravel(inputs[name]) for name in self.inputs), self.constants])


PASS_ON = Program(np.array([[Op.PAID, 0, 0, 0], [Op.OUT, 0, 0, 0]], np.int32), 1, np.empty(0))
"""For a payoff that runs as array code."""


class Evaluation(NamedTuple):
    """One program, on planes of the shape (planes, assets, paths). They are packed."""

    program: Program
    planes: Array
    numbers: Floats
    factors: Floats


PAYOFF_SUMMANDS = 7
"""The constant 1, and six controls that have a mean of 0: I; the last price and the mean price,
over their forwards; A; and the surprise in two sizes. Each is the mean over a scenario's assets.
kernels/payoffs.h has their formulas."""

PAYOFF_SIZE, UNDERFLOWS, PAYOFF_ENTRIES = range(PAYOFF_SUMMANDS + 2, PAYOFF_SUMMANDS + 5)
"""A deal's sums have a European's `SumLayout`, with its payoff for the Black summand. Two more
entries
follow: the sum of the payoff's size, and the number of paths whose spot has underflowed."""


class GridConstants(NamedTuple):
    """What the controls need to know of one asset on one grid. kernels/payoffs.h has the same."""

    in_price: float
    in_bias: float
    """The weights of each of its legs in the two combinations. All the assets have the same."""
    mean_variance: float
    mean_vol: float
    on_variance: float
    on_vol: float
    on_surprise: float
    """1 if I, A, or the scaled surprises can be relied on as a control, and else 0."""
    last_forward: float
    all_forwards: float
    least_price: float
    """Below this a spot has underflowed."""


class Call(NamedTuple):
    """One run of a program on each path of a scenario. kernels/payoffs.h has the same fields.
    Each is a whole number, or a column of them."""

    scenario: Any
    instructions: Any
    code: Any
    numbers: Any
    factors: Any
    options: Any
    """These four say where its own begin in the arrays of `Payoffs`. The factors are among the
    numbers."""
    outputs: Any
    paid: Any
    """Its row of what array code has found, for `Op.PAID`."""


@dataclass(frozen=True, eq=False)
class Payoffs:
    """What is to be summed on each tile of paths. An *option* is a deal in one scenario, after one
    move of the spots.

    A tile's planes have the axes (planes, rows, grids, legs, samples), and are packed. The first
    are the prices on each date, and then `DatedPaths.totals`. The samples are whole blocks, or lie
    in one. They are added to the sums one after another, so the size of a tile changes no bit.
    """

    dates: int
    rows: Integers
    """Of shape (scenarios, assets): where each asset's paths are."""
    constants: Floats
    """Of shape (scenarios, assets, grids, `GridConstants`)."""
    calls: Integers
    """A row for each `Call`, in the order of the scenarios. Each scenario has at least one."""
    code: NDArray[np.int32]
    numbers: Floats
    options: Integers
    """The option that takes each output of each call, or −1 for none. A scenario's options lie
    together."""
    option_scenario: Integers
    scales: Floats
    """What each option's payoff is multiplied by."""
    kept: dict[Hashable, Any] = field(default_factory=dict)
    """Where a back end may keep its own form of all this."""

    def words(self, planes: Array, option_sums: Array, scenario_sums: Array) -> list[int]:
        """The numbers that the structure Payoffs begins with."""
        scenarios, assets = self.rows.shape
        _, rows, grids, _, samples = planes.shape
        sizes = scenarios, grids, self.dates, option_sums.shape[1], samples, len(self.scales)
        strides = option_sums.strides[0] // 8, scenario_sums.strides[0] // 8
        return [*sizes, len(self.calls), assets, rows, *strides]

    def arrays(self, dtype: np.dtype[Any]) -> list[NDArray[Any]]:
        """Those that it has next."""
        numbers = self.numbers.astype(dtype)
        of_options = (self.option_scenario, self.scales)
        return [
            self.rows,
            self.constants,
            self.calls,
            self.code,
            numbers,
            self.options,
            *of_options,
        ]
