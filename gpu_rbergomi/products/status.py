"""What the `status` of a price can be."""

from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Flags
from gpu_rbergomi.common.wording import argument, named


class Status(StrEnum):
    """`ok`, or the reason to distrust a price. Results hold these as plain strings."""

    OK = "ok"
    TOL_NOT_MET = "tol_not_met"
    UNRESOLVED = "unresolved"
    HEAVY_TAILS = "heavy_tails"
    NO_TIME_VALUE = "no_time_value"
    BELOW_INTRINSIC = "below_intrinsic"
    ABOVE_MAXIMUM = "above_maximum"
    BAD_INPUT = "bad_input"
    EXPIRED = "expired"

    @property
    def advice(self) -> str:
        """What it means, and what to try."""
        flags = {name: named(name) for name in ("max_steps", "max_paths", "paths")}
        return _ADVICE[self].format(mixed=argument("estimator", "mixed"), **flags)


STATUS_DTYPE = np.dtype(f"U{max(map(len, Status))}")

_ONE_OK = np.array([Status.OK.value], STATUS_DTYPE)

_ADVICE = {
    Status.OK: "the price and its errors can be used",
    Status.TOL_NOT_MET: (
        "a cap was reached first, and the errors are those reached. Raise {max_steps} if the bias "
        "is the larger, and {max_paths} if the noise is. A plan must be prepared for this model too"
    ),
    Status.UNRESOLVED: "too few paths pay anything to pin this price down. Give more {paths}",
    Status.HEAVY_TAILS: (
        "the paths miss the forward or underflow, so rare paths that matter here were lost, and "
        "the price may be too low. Try {mixed}, or more {paths}"
    ),
    Status.NO_TIME_VALUE: (
        "the price is its intrinsic value, which has no implied vol: no path came near the strike"
    ),
    Status.BELOW_INTRINSIC: (
        "the estimate fell below the intrinsic value, so that is given, and it has no implied vol. "
        "Give more {paths}"
    ),
    Status.EXPIRED: "it has no date after the valuation date, so its price is what it pays today",
    Status.BAD_INPUT: "the row is not valid, and its status says why",
    Status.ABOVE_MAXIMUM: "the price is as high as an infinite vol would make it, or higher",
}


def all_ok(count: int) -> NDArray[np.str_]:
    return _ONE_OK.repeat(count)


def are_ok(status: NDArray[np.str_]) -> Flags:
    """Several times sooner than by comparing strings: no other status begins with its letter."""
    letters = np.ascontiguousarray(status).view(np.uint32)
    return np.asarray(letters[:: status.itemsize // 4] == ord(Status.OK.value[0]))


def distrust(
    status: NDArray[np.str_], is_resolved: Flags, has_heavy_tails: Flags | None = None
) -> None:
    """The rule for every product. It marks a price that too few paths carry, and one that rests on
    paths that were not drawn or that left the range of a float."""
    if has_heavy_tails is None and np.count_nonzero(is_resolved) == len(status):
        return
    is_ok = status == Status.OK.value
    status[is_ok & ~is_resolved] = Status.UNRESOLVED.value
    if has_heavy_tails is not None:
        status[is_ok & has_heavy_tails] = Status.HEAVY_TAILS.value
