"""What is priced: European options, checked and broadcast together."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import check_aligned, checked, choice_complaint, first_index

KINDS = ("otm", "call", "put")
HIGHEST_FUTURE = 250.0
"""In points. The VIX has never been near this, nor near a hundredth of it."""
_LEAST_BYTES_AN_OPTION, _USUAL_BYTES = 300, 1000


@dataclass(frozen=True)
class Contracts:
    """Arrays of one shape. Prices are worked out for the out-of-the-money side, with a forward
    and a discount of 1: those are called *unit prices*."""

    maturity: Floats
    strike: Floats
    log_strike: Floats
    is_call: NDArray[np.bool_]
    forward: Floats
    discount: Floats

    @classmethod
    def build(
        cls,
        maturity: ArrayLike,
        strike: ArrayLike | None = None,
        log_strike: ArrayLike | None = None,
        kind: ArrayLike = "otm",
        forward: ArrayLike = 1.0,
        discount: ArrayLike = 1.0,
    ) -> Self:
        terms = {"maturity": maturity, "strike": strike, "log_strike": log_strike}
        check_aligned(**terms, kind=kind, forward=forward, discount=discount)
        if strike is not None and log_strike is None:
            given = {"strike": checked("strike", strike)}
        elif log_strike is not None and strike is None:
            given = {"log_strike": checked("log_strike", log_strike)}
        else:
            raise InputError("Give exactly one of strike and log_strike.")
        maturities, strikes, kinds, forwards, discounts = broadcast(
            maturity=checked("maturity", maturity),
            **given,
            kind=checked_kinds(kind),
            forward=checked("forward", forward),
            discount=checked("discount", discount),
        )
        if strike is None:
            log_strikes = strikes
            strikes = np.asarray(forwards * np.exp(strikes))
        else:
            log_strikes = checked(
                "ln(strike / forward)", log_ratio(strikes, forwards), "log_strike"
            )
        is_call = are_calls(kinds, log_strikes)
        return cls(maturities, strikes, log_strikes, is_call, forwards, discounts)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.maturity.shape

    @property
    def intrinsic(self) -> Floats:
        """The payoff at today's forward, not discounted."""
        payoff = np.where(self.is_call, self.forward - self.strike, self.strike - self.forward)
        return np.asarray(np.maximum(payoff, 0.0))

    @property
    def intrinsic_delta(self) -> Floats:
        """Its slope in the forward, which at the strike is midway between the two."""
        return np.asarray((np.sign(self.forward - self.strike) + np.where(self.is_call, 1, -1)) / 2)

    def payoffs(self, spot_moves: Floats) -> Floats:
        """The discounted intrinsic values, after each of these moves of the spot's logarithm."""
        moved = replace(self, forward=np.outer(np.exp(spot_moves), self.forward))
        return self.discount * moved.intrinsic

    def flat(self) -> Self:
        return type(self)(*(each.ravel() for each in vars(self).values()))

    def repeated(self, times: int) -> Self:
        """With a new first axis of this length."""
        return type(self)(*(np.full((times, *self.shape), each) for each in vars(self).values()))

    def from_unit_price(self, unit_price: Floats) -> Floats:
        """The contracts' prices, by put-call parity where they are in the money."""
        return np.asarray(self.discount * (self.forward * unit_price + self.intrinsic))


def are_calls(kinds: NDArray[np.str_], log_strike: Floats) -> NDArray[np.bool_]:
    """Out of the money means a call above the forward, and otherwise a put."""
    return np.where(kinds == "otm", log_strike > 0, kinds == "call")


def log_ratio(strike: Floats, forward: Floats) -> Floats:
    """ln(strike / forward), with full relative precision near the money too."""
    with np.errstate(over="ignore", divide="ignore"):
        ratio = strike / forward
        return np.where(ratio > 0.5, np.log1p((strike - forward) / forward), np.log(ratio))


def broadcast(**arrays: NDArray[Any]) -> list[NDArray[Any]]:
    try:
        shape = np.broadcast(*arrays.values()).shape
    except ValueError:
        shapes = ", ".join(f"{name} {a.shape}" for name, a in arrays.items() if a.ndim)
        raise InputError(
            f"These shapes do not broadcast together: {shapes}. For every strike at every "
            "maturity, give the maturities as a column, like [[0.25], [1.0]]."
        ) from None
    check_room(math.prod(shape), "These shapes")
    return [np.full(shape, array) for array in arrays.values()]


def check_room(options: int, cause: str) -> None:
    """Refuses at once what would otherwise fill the memory, and have the process killed."""
    memory = _physical_memory()
    if options * _LEAST_BYTES_AN_OPTION > memory:
        raise InputError(
            f"{cause} make {options:,} options, which need more than this machine's "
            f"{memory / 2**30:.0f} GiB of memory. Price at most "
            f"{memory // _USUAL_BYTES:,} at a time."
        )


@cache
def _physical_memory() -> int:
    """A terabyte if the system does not say, as Windows does not."""
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return 2**40


def checked_kinds(kind: ArrayLike) -> NDArray[np.str_]:
    """From any case, and from C and P too."""
    given = np.asarray(kind, dtype=str)
    if {*given.ravel().tolist()} <= {*KINDS}:
        return given
    kinds = np.char.lower(np.char.strip(given))
    kinds = np.select([kinds == "c", kinds == "p"], ["call", "put"], kinds)
    unknown = ~np.isin(kinds, KINDS)
    if unknown.any():
        name = "kind" + first_index(unknown)
        raise InputError(choice_complaint(name, str(given[unknown][0]), KINDS))
    return kinds


def points_in_one(levels: Floats) -> float:
    """100 if these futures or strikes are in points, as 20 is, and 1 if they are decimals."""
    known = levels[~np.isnan(levels)]
    return 100.0 if len(known) and np.median(known) > HIGHEST_FUTURE / 100 else 1.0
