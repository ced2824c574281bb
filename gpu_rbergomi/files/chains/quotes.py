"""Clean quotes: what reading a chain gives, and what a calibration takes."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.results import Tabular
from gpu_rbergomi.common.rules import checked
from gpu_rbergomi.products.european import broadcast

_ARRAYS = ("maturity", "log_strike", "mid", "bid", "ask", "forward", "discount")


@dataclass(frozen=True, eq=False, repr=False)
class Quotes(Tabular):
    """Implied vols, sorted by maturity and then by strike. What a file did not give is NaN."""

    maturity: Floats
    log_strike: Floats
    mid: Floats
    bid: Floats
    ask: Floats
    forward: Floats
    discount: Floats
    notes: Sequence[str] = ()
    """What was assumed."""
    dropped: Mapping[str, int] = field(default_factory=dict)
    """How many quotes were left out, by reason."""
    warnings: Sequence[str] = ()
    """Those of the notes that could mean a wrong vol."""
    date: datetime.date | None = None
    """The valuation date, if it is known."""
    spot: float | None = None
    """If the file or the caller gave it."""

    @classmethod
    def from_vols(
        cls,
        maturity: ArrayLike,
        log_strike: ArrayLike,
        vol: ArrayLike,
        forward: ArrayLike | None = None,
    ) -> Self:
        """From arrays that broadcast together. The VIX's forwards are its futures."""
        arrays = broadcast(
            maturity=checked("maturity", maturity),
            log_strike=checked("log_strike", log_strike),
            vol=checked("vol", vol, "quoted_vol"),
            forward=np.array(np.nan) if forward is None else checked("forward", forward),
        )
        times, k, mid, forwards = (array.ravel() for array in arrays)
        unknown = np.full_like(mid, np.nan)
        return cls(times, k, mid, unknown, unknown, forwards, unknown).sorted()

    def __len__(self) -> int:
        return len(self.mid)

    def __repr__(self) -> str:
        return f"<Quotes: {len(self):,} at {len(np.unique(self.maturity))} expiries>"

    @property
    def strike(self) -> Floats:
        return self.forward * np.exp(self.log_strike)

    @property
    def delta(self) -> Floats:
        """N(d₊), a call's forward delta at the mid vol."""
        deviation = self.mid * np.sqrt(self.maturity)
        return ndtr(deviation / 2 - self.log_strike / deviation)

    def columns(self) -> dict[str, Floats]:
        """A row for each quote."""
        terms = {n: getattr(self, n) for n in ("maturity", "strike", "log_strike", "forward")}
        vols = {f"{side}_vol": getattr(self, side) for side in ("bid", "mid", "ask")}
        return terms | {"discount": self.discount} | vols

    def expiries(self) -> Iterator[tuple[float, slice]]:
        """Each maturity, and where its quotes are."""
        times, starts, counts = np.unique(self.maturity, return_index=True, return_counts=True)
        return zip(times.tolist(), map(slice, starts, starts + counts), strict=True)

    def sorted(self) -> Self:
        return self._take(np.lexsort((self.log_strike, self.maturity)))

    def without(self, unwanted: NDArray[np.bool_], reason: str) -> Self:
        if not unwanted.any():
            return self
        dropped = {**self.dropped, reason: self.dropped.get(reason, 0) + int(unwanted.sum())}
        return replace(self._take(np.flatnonzero(~unwanted)), dropped=dropped)

    def _take(self, places: NDArray[np.intp]) -> Self:
        return replace(self, **{name: getattr(self, name)[places] for name in _ARRAYS})
