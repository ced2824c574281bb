"""What the engine needs to know about a kind of product. A `Pricer` says all of it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.types import Poll, Sums, Totals, Workload
from gpu_rbergomi.common.arrays import Flags, Floats, Integers
from gpu_rbergomi.engine.accuracy import Accuracy, Effort
from gpu_rbergomi.engine.plan import Plan
from gpu_rbergomi.schemes.scenarios import Scenarios

Estimates = TypeVar("Estimates", bound=NamedTuple)
"""A pricer's own tuple of arrays, each with an entry for each option."""

Sampler = Callable[[Backend, Integers, Plan, range, Poll], Sums]
"""Simulates some rows of its scenarios, which the plan has alone with their options. It takes a
range of paths, which is whole blocks or a piece of one, and gives each block's sums."""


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
    is_pinned: Flags
    """Whether the price is known so well already that `tol` is not worth a great effort."""
    has_better_run: Flags
    """Whether the caller has a better way to price it, should it need more than a little effort."""
    price_error: Floats
    """What `price_tol` is held against. It must hold even where the status is not `ok`."""


class Pricer(Protocol[Estimates]):
    """A kind of product and a method for it. It can be hashed, and pickled for a cluster.

    What it gives for one scenario, block or option must not depend, to the last bit, on which
    others are in the same call.
    """

    @property
    def identity(self) -> Mapping[str, object]:
        """The product's name and the user's choices that decide its prices, as JSON values."""

    @property
    def revision(self) -> int:
        """Raise it for a change to the sums that `specimen` would not show."""

    @property
    def order(self) -> float:
        """The p with which the bias should fall as steps^−p."""

    def specimen(self) -> "tuple[Pricer[Any], Plan, int]":
        """A small fixed case in float64, with its steps. If its sums change, so has the method."""

    def workload(self, steps: int) -> Workload:
        """What a block of one scenario costs, for a back end to size its batches by."""

    def forms(self, scenarios: Scenarios) -> Integers:
        """A number for each, which is the same for those that one sampler can take."""

    def sampler(self, scenarios: Scenarios, steps: int) -> Sampler:
        """It is made once, and then called from several threads."""

    def estimate(self, backend: Backend, totals: Totals, plan: Plan, spent: Effort) -> Estimates:
        """The plan has the options that the totals are of. `spent` is that of each scenario."""

    def blank(self, options: int) -> Estimates:
        """Estimates of the right shapes and types, with nothing in them yet."""

    def errors(self, found: Estimates, plan: Plan, spent: Effort) -> Errors:
        """What `tol` is held against."""


class Task(NamedTuple):
    """All that decides the prices of a run, but for the back end's rounding."""

    pricer: Pricer[Any]
    plan: Plan
    accuracy: Accuracy
