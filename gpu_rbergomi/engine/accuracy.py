"""What accuracy is wanted, and the effort that is spent on it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gpu_rbergomi.backends.types import BLOCK_PATHS
from gpu_rbergomi.common.arrays import Integers
from gpu_rbergomi.schemes.cuts import fewest_steps
from gpu_rbergomi.schemes.scenarios import Scenarios


class Effort(NamedTuple):
    """How finely and how often each scenario, or each option, is simulated."""

    steps: Integers
    paths: Integers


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
    purpose: str = "prices"
    """Tells apart the runs of one call."""
    first_paths: int = BLOCK_PATHS
    """Where `tol` starts: a power of two, and at most a block."""
    quiet_up_to: float = np.inf
    """A scenario whose `unrest` is above this starts on twice as many, which spares it a round."""
    options_finish_alone: bool = False
    """If not, every option of a scenario has the paths that the hardest one needs."""
    most_growth: float = 16
    """Of a scenario's paths, from one round to the next. Early estimates of the error are rough."""
    curve_tol: float = 2.5e-4
    """The error that even cells may leave unseen, before they are cut to follow the curve."""
    gap_tol: float | None = None
    """With `paths`: a smile may still be read off its nodes, where that adds no more than this."""

    @classmethod
    def of(cls, asked: Mapping[str, Any], unit: int, *steps: int, **more: Any) -> Self:
        """`steps` are the first and the most. Paths are rounded up to a multiple of `unit`, and
        their cap down."""
        paths, most = asked["paths"], asked["max_paths"]
        rounded = paths and paths + -paths % unit, asked["tol"], most - most % unit
        return cls(asked, *rounded, steps[0], steps[1], asked["price_tol"], **more)

    def first_effort(self, scenarios: Scenarios) -> Effort:
        steps = np.full(len(scenarios), self.first_steps)
        if scenarios.cuts is not None:
            steps = np.maximum(steps, np.minimum(fewest_steps(scenarios), self.max_steps))
        paths = np.full(len(scenarios), self.paths or self.first_paths)
        if self.tol and self.quiet_up_to < np.inf:
            paths <<= scenarios.unrest > self.quiet_up_to
        return Effort(steps, paths if self.paths else np.minimum(paths, self.max_paths))

    def fixed(self, purpose: str, *, paths: int, steps: int) -> Self:
        """For a run on the side, with just this effort."""
        return replace(self, paths=paths, tol=None, first_steps=steps, purpose=purpose)
