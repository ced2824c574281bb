"""What the engine is given: the accuracy that is wanted, and a `Pricer` for the kind of product."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.sums import Sums, Totals
from gpu_rbergomi.backends.workload import BLOCK_PATHS, Poll, Workload
from gpu_rbergomi.common.arrays import Flags, Floats, Integers
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.schemes.breakpoints import fewest_steps
from gpu_rbergomi.schemes.scenarios import Scenarios

Estimates = TypeVar("Estimates", bound=NamedTuple)
"""A pricer's own tuple of arrays, each with an entry for each option."""

Sampler = Callable[[Backend, Integers, Worklist, range, Poll], Sums]
"""Simulates some rows of its scenarios, which the worklist has alone with their options. It takes a
range of paths, which is whole blocks or part of one, and gives each block's sums."""


class StepsAndPaths(NamedTuple):
    """How finely and how often each scenario, or each option, is simulated."""

    steps: Integers
    paths: Integers


class Purpose(NamedTuple):
    """Tells apart the runs of one call."""

    key: str
    """Saved work is filed under this, so it never changes."""
    words: str
    """For messages."""


PRICES = Purpose("prices", "prices")


@dataclass(frozen=True)
class Accuracy:
    """Exactly one of `paths` and `tol` is set. Counts of paths are whole numbers of samples."""

    asked: Mapping[str, Any]
    """The options as the user gave them. Saved work is filed under these and `purpose`, so that it
    is still found when a later release rounds them differently, or starts on another grid."""
    paths: int | None
    tol: float | None
    max_paths: int
    first_steps: int
    max_steps: int
    """Only `tol` moves the grid from `first_steps` towards this."""

    price_tol: float | None = None
    """An option whose price is known this well needs no more, whatever `tol` is."""
    purpose: Purpose = PRICES
    first_paths: int = BLOCK_PATHS
    """Where `tol` starts: a power of two, and at most a block."""
    easy_up_to: float = np.inf
    """A scenario whose `difficulty` is above this starts on twice as many, which spares it a
    round."""
    options_finish_alone: bool = False
    """If not, every option of a scenario has the paths that the hardest one needs."""
    most_growth: float = 16
    """Of a scenario's paths, from one round to the next. Early estimates of the error are rough."""
    curve_tol: float = 2.5e-4
    """The error that even cells may leave unseen, before they are cut to follow the curve."""
    follows_breakpoints: bool = True
    """Whether a scenario with breakpoints gets more than `first_steps`, if it needs them."""
    gap_tol: float | None = None
    """With `paths`: a smile may still be read off its nodes, where that adds no more than this."""

    @classmethod
    def of(cls, asked: Mapping[str, Any], unit: int, *steps: int, **more: Any) -> Self:
        """`steps` are the first and the most. Paths are rounded up to a multiple of `unit`, and
        their cap down."""
        paths, most = asked["paths"], asked["max_paths"]
        rounded = paths and paths + -paths % unit, asked["tol"], most - most % unit
        return cls(asked, *rounded, steps[0], steps[1], asked["price_tol"], **more)

    def at_first(self, scenarios: Scenarios) -> StepsAndPaths:
        steps = np.full(len(scenarios), self.first_steps)
        if scenarios.breakpoints is not None and self.follows_breakpoints:
            steps = np.maximum(steps, np.minimum(fewest_steps(scenarios), self.max_steps))
        paths = np.full(len(scenarios), self.paths or self.first_paths)
        if self.tol and self.easy_up_to < np.inf:
            paths[scenarios.difficulty > self.easy_up_to] *= 2
        return StepsAndPaths(steps, paths if self.paths else np.minimum(paths, self.max_paths))

    def fixed(self, purpose: Purpose, *, paths: int, steps: int) -> Self:
        """For a run on the side, with just these steps and paths."""
        return replace(self, paths=paths, tol=None, first_steps=steps, purpose=purpose)

    def filed_as_fixed(self) -> Self:
        """For a purpose that has several fixed runs, whose saved work must be kept apart."""
        return replace(self, asked={**self.asked, "paths": self.paths, "steps": self.first_steps})

    @property
    def tol_of_a_price(self) -> float | None:
        """For a product that has no implied vol, `price_tol` takes the place of `tol`."""
        return self.price_tol or self.tol


class Errors(NamedTuple):
    """Of each option, in the unit that `tol` is given in."""

    stderr: Floats
    bias: Floats
    """The size of the error that a finer grid would remove, or 0. It is infinite where the grid
    is to blame for a status that is not `ok`."""
    bias_stderr: Floats
    status: NDArray[np.str_]
    """The estimates' own array. The engine marks in it the options that miss `tol`."""
    is_ok: Flags
    """Whether that status is, before any is marked."""
    is_price_resolved: Flags
    """Whether the price is known so well already that `tol` is not worth much work."""
    has_better_run: Flags
    """Whether the caller has a better way to price it, should it need more than a little work."""
    price_error: Floats
    """What `price_tol` is held against. It must hold even where the status is not `ok`."""


class Pricer(Protocol[Estimates]):
    """A kind of product and a method for it. It can be hashed, and pickled for a cluster.

    What it gives for one scenario, block or option must not depend, to the last bit, on which
    others are in the same call.
    """

    @property
    def identity(self) -> Mapping[str, object]:
        """The product's name and the user's choices that decide its prices, for the key of saved
        work. It holds JSON's values, dates, arrays and tables of models."""

    @property
    def revision(self) -> int:
        """Raise it for a change to the sums that `reference_run` would not show."""

    @property
    def order(self) -> float:
        """The p with which the bias should fall as steps^−p."""

    def reference_run(self) -> "tuple[Pricer[Any], Worklist, int]":
        """A small fixed case in float64, with its steps. If its sums change, so has the method."""

    def workload(self, steps: int) -> Workload:
        """What a block of one scenario costs, for a back end to size its batches by."""

    def forms(self, scenarios: Scenarios) -> Integers:
        """A number for each, which is the same for those that one sampler can take."""

    def sampler(self, scenarios: Scenarios, steps: int) -> Sampler:
        """It is made once, and then called from several threads."""

    def estimate(
        self, backend: Backend, totals: Totals, worklist: Worklist, spent: StepsAndPaths
    ) -> Estimates:
        """The worklist has the options that the totals are of. `spent` is that of each scenario."""

    def blank(self, options: int) -> Estimates:
        """Estimates of the right shapes and types, with nothing in them yet."""

    def errors(self, estimates: Estimates, worklist: Worklist, spent: StepsAndPaths) -> Errors:
        """What `tol` is held against."""


class Task(NamedTuple):
    """All that decides the prices of a run, but for the back end's rounding."""

    pricer: Pricer[Any]
    worklist: Worklist
    accuracy: Accuracy
