"""A chain's rows as numbers, from which the unusable are dropped and counted."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, fields

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.errors import InputError


@dataclass
class Rows:
    """NaN or blank where the file gives nothing. Bid, ask and mid are as quoted: prices or vols."""

    source: str
    maturity: Floats
    root: NDArray[np.str_]
    kind: NDArray[np.str_]
    strike: Floats
    log_strike: Floats
    delta: Floats
    bid: Floats
    ask: Floats
    mid: Floats
    forward: Floats
    discount: Floats
    spot: Floats
    rate: Floats
    dividend: Floats
    idle_days: Floats
    """From the row's last trade to the latest in the file."""
    dropped: Counter[str] = field(default_factory=Counter, init=False)

    def drop(self, unwanted: NDArray[np.bool_], reason: str) -> None:
        if not unwanted.any():
            return
        self.dropped[reason] += int(unwanted.sum())
        if unwanted.all():
            counts = ", ".join(f"{count:,} {why}" for why, count in self.dropped.items())
            raise InputError(f"{self.source} has no usable quote. Dropped: {counts}.")
        for each in fields(self):
            if isinstance(values := getattr(self, each.name), np.ndarray):
                setattr(self, each.name, values[~unwanted])

    def expiries(self) -> Iterator[NDArray[np.intp]]:
        """The rows of each maturity."""
        order = np.argsort(self.maturity, kind="stable")
        return iter(np.split(order, np.flatnonzero(np.diff(self.maturity[order])) + 1))
