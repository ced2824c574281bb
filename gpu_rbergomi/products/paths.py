"""What a product that depends on the path is, and what it is shown of the paths."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from types import ModuleType
from typing import Any, Literal

import numpy as np

from gpu_rbergomi.arrays import Array, Floats
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.rules import checked_dates, checked_number

_KINDS = {"call": "call", "c": "call", "put": "put", "p": "put"}
_FAR = 20  # times the spot: a strike beyond this is in another unit


@dataclass(frozen=True)
class Seen:
    """Some paths on a product's dates. An array of the back end's has the shape (paths, dates)."""

    spots: Array
    start: float
    """The spot on which the deal was struck. It stays when the spot is moved for a Greek."""
    forwards: Floats
    discounts: Floats
    """These two have an entry for each date, and are NumPy's."""
    xp: ModuleType
    near_vols: Array = None
    far_vols: Array = None
    """For early exercise: about the vol that is expected up to the next date, and to the last."""
    increments: Array = None
    """For its upper bound: those of W¹ up to each date."""

    def by_date(self, values: Floats) -> Array:
        """On the back end, in the precision of the spots."""
        return self.xp.asarray(values.astype(self.spots.dtype))

    def moved(self, factor: float) -> "Seen":
        """The same paths from another spot."""
        return replace(self, spots=self.spots * factor, forwards=self.forwards * factor)

    def gains(self, dates: slice) -> Array:
        """From holding a share from each of these dates to the next, in today's money. In
        continuous time their mean is 0, whatever has gone before."""
        start, stop, _ = dates.indices(len(self.forwards))
        shares = self.spots[:, start : stop + 1] / self.by_date(self.forwards[start : stop + 1])
        return (shares[:, 1:] - shares[:, :-1]) * float(self.forwards[0] * self.discounts[0])

    @property
    def growth(self) -> Array:
        """Each spot over the one before."""
        spots = self.xp.maximum(self.spots, 1e-30 * self.start)  # in float32 one can fall to 0
        ratios = spots / self.start
        ratios[:, 1:] = spots[:, 1:] / spots[:, :-1]
        return ratios


@dataclass(frozen=True, repr=False)
class Exotic(ABC):
    """Terms that do not change. `dates` are in years, and rise."""

    dates: Any

    def __post_init__(self) -> None:
        self._set("dates", tuple(checked_dates(self.dates).tolist()))
        self._check()

    @abstractmethod
    def _check(self) -> None:
        """Check the other terms."""

    @abstractmethod
    def value(self, seen: Seen) -> Array:
        """What each path pays, discounted."""

    def notional(self, spot: float) -> float:
        """What `tol` is a share of."""
        return spot

    @property
    def grows_with(self) -> Literal["spot", "variance"] | None:
        """What it pays without bound on, if anything. Heavy tails in that could hide its value."""
        return None

    def check_against(self, spot: float) -> None:  # noqa: B027
        """Raise if these terms make no sense at this spot."""

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _number(self, name: str, rule: str | None = None) -> None:
        self._set(name, checked_number(name, getattr(self, name), rule))

    def __repr__(self) -> str:
        terms = {each.name: repr(getattr(self, each.name)) for each in fields(self) if each.init}
        if "dates" in terms:
            dates = np.array(self.dates)
            terms["dates"] = np.array2string(
                dates, 999, 4, separator=", ", threshold=4, edgeitems=1
            )
        return f"{type(self).__name__}({', '.join(f'{n}={v}' for n, v in terms.items())})"


class Option(Exotic):
    """One that has a `strike`, and a `kind` that is "call" or "put"."""

    strike: float
    kind: str

    def _check_option(self, strike_rule: str = "strike") -> None:
        self._number("strike", strike_rule)
        if not isinstance(self.kind, str) or self.kind.lower() not in _KINDS:
            raise InputError(f"kind is {self.kind!r}, but must be call or put.")
        self._set("kind", _KINDS[self.kind.lower()])

    def _intrinsic(self, level: Array, seen: Seen, strike: Array = None) -> Array:
        strike = self.strike if strike is None else strike
        return seen.xp.maximum(level - strike if self.kind == "call" else strike - level, 0)

    def _check_strike_against(self, spot: float) -> None:
        if self.strike >= _FAR * spot:
            raise InputError(
                f"strike is {self.strike:g}, which is {self.strike / spot:,.0f} times the spot of "
                f"{spot:g}. Give a market whose spot is in the same unit."
            )

    @property
    def grows_with(self) -> Literal["spot", "variance"] | None:
        return "spot" if self.kind == "call" else None


def at_the_end(amounts: Array, seen: Seen) -> Array:
    """Paid on the last date."""
    return amounts * float(seen.discounts[-1])
