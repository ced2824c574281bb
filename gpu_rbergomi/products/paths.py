"""What a product that depends on the path is, and what it is shown of the paths."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache
from types import ModuleType
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Array, Floats, Integers, as_slice
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked_choice, checked_dates, checked_number
from gpu_rbergomi.products.market import Market

UNDERFLOW = 1e-30
"""A spot below this share of the first has lost its digits in float32, or is about to."""
_FAR = 20  # times the spot, or that share of it: a level beyond this is in another unit


class ProductTerm(NamedTuple):
    """What one of a product's fields may hold. Its check and its column in a book follow."""

    rule: str = ""
    """For a number, its key in `RULES`."""
    unit: Literal["share", "currency", "years"] = "share"
    """A book may give an amount of currency in percent of the spot, and years as a date."""
    none: float | None = None
    """A value beyond the rule, which says that the product has no such term."""
    choices: Mapping[str, str] | None = None
    """For a word, each that it may be, with its short form."""
    headers: str = ""
    """What else a book may call it."""

    def checked(self, name: str, value: Any) -> float | str:
        if self.choices is None:
            is_none = self.none is not None and np.array_equal(value, self.none)
            return float(value) if is_none else checked_number(name, value, self.rule)
        own = (each for each, short in self.choices.items() if str(value).lower() in (each, short))
        return checked_choice(name, next(own, value), self.choices)


@cache
def terms_of(product: "type[Exotic]") -> dict[str, ProductTerm]:
    """Its fields that are annotated with one."""
    found = {each.name: getattr(each.type, "__metadata__", None) for each in fields(product)}
    return {name: notes[0] for name, notes in found.items() if notes}


@dataclass(frozen=True)
class ObservedPaths:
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

    def on_dates(self, places: Integers) -> "ObservedPaths":
        """Only a product that has all the dates can use the state."""
        if len(places) == len(self.forwards):
            return self
        rows = as_slice(places)
        spots = self.spots.T[rows if isinstance(rows, slice) else self.xp.asarray(rows)].T
        return ObservedPaths(spots, self.start, self.forwards[rows], self.discounts[rows], self.xp)

    def moved(self, factors: Sequence[float]) -> "ObservedPaths":
        """The same paths from each of these multiples of the spot, end to end. The forwards stay,
        as only their ratios count."""
        if list(factors) == [1]:
            return self
        spots = self.spots.T[:, None] * self.by_date(np.c_[factors])
        state = {
            name: self.xp.tile(values.T, len(factors)).T
            for name in ("near_vols", "far_vols", "increments")
            if len(factors) > 1 and (values := getattr(self, name)) is not None
        }
        return replace(self, spots=spots.reshape(len(spots), -1).T, **state)

    def gains(self, dates: slice) -> Array:
        """From holding a share from each of these dates to the next, in today's money. In
        continuous time their mean is 0, whatever has gone before."""
        start, stop, _ = dates.indices(len(self.forwards))
        shares = self.spots[:, start : stop + 1] / self.by_date(self.forwards[start : stop + 1])
        return (shares[:, 1:] - shares[:, :-1]) * float(self.forwards[0] * self.discounts[0])

    @property
    def mean(self) -> Array:
        """Of each path's spots. It is kept for the next product, by hand, as `cached_property`
        would let only one thread at a time work it out."""
        if "_mean" not in vars(self):
            vars(self)["_mean"] = self.spots.sum(axis=1) / len(self.forwards)
        return vars(self)["_mean"]

    @property
    def growth(self) -> Array:
        """Each spot over the one before."""
        spots = self.xp.maximum(self.spots, UNDERFLOW * self.start)
        ratios = spots / self.start
        ratios[:, 1:] = spots[:, 1:] / spots[:, :-1]
        return ratios


@dataclass(frozen=True, repr=False)
class Exotic(ABC):
    """Terms that do not change. `dates` are in years, and rise."""

    dates: Any
    takes_returns: ClassVar[bool] = False
    """Whether it divides one spot by another, which it cannot do once they underflow."""

    def __post_init__(self) -> None:
        for name, term in terms_of(type(self)).items():
            vars(self)[name] = term.checked(name, getattr(self, name))
        self._check()
        vars(self)["dates"] = tuple(checked_dates(self.dates).tolist())

    def _check(self) -> None:  # noqa: B027
        """Check what no one `ProductTerm` can."""

    @abstractmethod
    def value(self, seen: ObservedPaths) -> Array:
        """What each path pays, discounted."""

    def notional(self, spot: float) -> float:
        """What `tol` is a share of."""
        return spot

    @property
    def grows_with(self) -> Literal["spot", "variance"] | None:
        """What it pays without bound on, if anything. Heavy tails in that could hide its value."""
        return None

    def check_against(self, spot: float) -> list[str]:
        """Raise if these terms make no sense at this spot. Gives a warning for each that is odd."""
        terms = terms_of(type(self))
        levels = {name: getattr(self, name) for name in terms if terms[name].unit == "currency"}
        if (strike := levels.get("strike", 0)) >= _FAR * spot:
            raise InputError(
                f"strike is {strike:g}, which is {strike / spot:,.0f} times the spot of {spot:g}. "
                "Give a market whose spot is in the same unit."
            )
        return [
            f"{name} is {level:g}, which is under a twentieth of the spot of {spot:g}. It is read "
            f"in the spot's unit: for that share of the spot, give {level * spot:g}."
            for name, level in levels.items()
            if 0 < level <= spot / _FAR
        ]

    def __repr__(self) -> str:
        terms = {each.name: repr(getattr(self, each.name)) for each in fields(self) if each.init}
        if "dates" in terms:
            dates = np.array(self.dates)
            terms["dates"] = np.array2string(
                dates, 999, 4, separator=", ", threshold=4, edgeitems=1
            )
        return f"{type(self).__name__}({', '.join(f'{n}={v}' for n, v in terms.items())})"


class CallOrPut(Exotic):
    """One that has a `strike`, and a `kind` that is "call" or "put"."""

    strike: float
    kind: str

    def _intrinsic(self, level: Array, seen: ObservedPaths, strike: Array = None) -> Array:
        strike = self.strike if strike is None else strike
        return seen.xp.maximum(level - strike if self.kind == "call" else strike - level, 0)

    @property
    def grows_with(self) -> Literal["spot", "variance"] | None:
        return "spot" if self.kind == "call" else None


def at_the_end(amounts: Array, seen: ObservedPaths) -> Array:
    """Paid on the last date."""
    return amounts * float(seen.discounts[-1])


class Holding(NamedTuple):
    """A product, with all that decides its price."""

    product: Exotic
    model: Any
    market: Market
