"""A chain's rows as numbers, from which the unusable are dropped and counted."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, fields

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Floats, Integers, first_known
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.files.terms.rates import Rates
from gpu_rbergomi.products.european import log_ratio
from gpu_rbergomi.products.inversion import invert


@dataclass
class Rows(Rates):
    """NaN or blank where the file gives nothing. Bid, ask and mid are as quoted: prices or vols."""

    source: str
    place: Integers
    """Among the rows of the table."""
    root: NDArray[np.str_]
    kind: NDArray[np.str_]
    strike: Floats
    log_strike: Floats
    moneyness: Floats
    """The strike over the spot."""
    delta: Floats
    bid: Floats
    ask: Floats
    mid: Floats
    idle_days: Floats
    """From the row's last trade to the latest in the file."""
    time: Floats
    """Of the quote, as a share of the day."""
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

    def scale_quotes(self, factor: Floats | float) -> None:
        self.bid, self.ask, self.mid = self.bid * factor, self.ask * factor, self.mid * factor

    @property
    def level(self) -> Floats:
        """The forward, or else the spot."""
        return first_known(self.forward, self.spot)

    def vols(self, prices: Floats) -> Floats:
        """NaN where a price has none."""
        k = np.where(np.isnan(self.strike), self.log_strike, log_ratio(self.strike, self.forward))
        side = np.select([self.kind == "call", self.kind == "put"], [1.0, -1.0], 0.0)
        unit_price = prices / (self.discount * self.forward) - np.maximum(-side * np.expm1(k), 0)
        return invert(np.nan_to_num(unit_price), self.maturity, k).vol

    def only(self, places: NDArray[np.intp]) -> "Rows":
        """A copy of these rows."""
        arrays = {n: v[places] for n, v in vars(self).items() if isinstance(v, np.ndarray)}
        return Rows(source=self.source, **arrays)

    def expiries(self) -> Iterator[NDArray[np.intp]]:
        """The rows of each maturity."""
        order = np.argsort(self.maturity, kind="stable")
        return iter(np.split(order, np.flatnonzero(np.diff(self.maturity[order])) + 1))
