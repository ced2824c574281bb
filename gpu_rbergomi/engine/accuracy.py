"""What accuracy is wanted, and the effort that is spent on it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gpu_rbergomi.arrays import Integers
from gpu_rbergomi.backends.types import BLOCK_PATHS


class Effort(NamedTuple):
    """How finely and how often each scenario, or each option, is simulated."""

    steps: Integers
    paths: Integers


class Request(NamedTuple):
    """The accuracy as the user gave it. Saved work is filed under this, so that it is still found
    when a later release rounds these differently, or starts on another grid."""

    paths: int | None
    tol: float | None
    max_paths: int
    steps: int | None
    max_steps: int
    purpose: str = "prices"
    """Tells apart the runs of one call."""
    price_tol: float | None = None


@dataclass(frozen=True)
class Accuracy:
    """Exactly one of `paths` and `tol` is set. Counts of paths are whole numbers of samples."""

    paths: int | None
    tol: float | None
    max_paths: int
    first_steps: int
    max_steps: int
    """Only `tol` moves the grid from `first_steps` towards this."""
    request: Request
    first_paths: int = BLOCK_PATHS
    """Where `tol` starts: a power of two, and at most a block."""
    options_finish_alone: bool = False
    """If not, every option of a scenario has the paths that the hardest one needs."""
    most_growth: float = 16
    """Of a scenario's paths, from one round to the next. Early estimates of the error are rough."""

    @property
    def price_tol(self) -> float | None:
        """An option whose price is known this well needs no more, whatever `tol` is."""
        return self.request.price_tol

    def first_effort(self, scenarios: int) -> Effort:
        paths = self.paths or min(self.first_paths, self.max_paths)
        return Effort(np.full(scenarios, self.first_steps), np.full(scenarios, paths))

    def fixed(self, purpose: str, *, paths: int, steps: int) -> Self:
        """For a run on the side, with just this effort."""
        request = self.request._replace(purpose=purpose)
        return replace(self, paths=paths, tol=None, first_steps=steps, request=request)
