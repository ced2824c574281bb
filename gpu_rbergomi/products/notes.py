"""Structured notes: loans to an issuer, whose repayment depends on the path."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import lru_cache
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Array, Floats, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import SAME_DATE, checked_dates
from gpu_rbergomi.common.wording import counted
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import (
    Choices,
    Date,
    Exotic,
    ObservedPaths,
    ProductTerm,
    Ratio,
    Times,
    at_the_end,
    shares_in_money,
)

_ROUNDING = 1 - 1e-12  # so that a fixing of 84 reaches 0.84 of 100
_HALF_A_DAY = 0.5 / 365


@dataclass(frozen=True, repr=False)
class BufferedNote(Exotic):
    """Repays 1 at the maturity, with the return from the initial level: a gain times
    `participation`, up to `cap`; or a loss, but for the first `buffer` of it.

    >>> BufferedNote(2, buffer=0.1, cap=0.25)
    BufferedNote(maturity=2.0, buffer=0.1, cap=0.25, participation=1.0)
    """

    dates: Any = field(init=False)
    maturity: Date
    buffer: Annotated[float, ProductTerm("buffer")]
    cap: Annotated[float, ProductTerm("note_cap", none=np.inf)] = np.inf
    participation: Annotated[float, ProductTerm("gearing")] = 1.0

    needs_initial, has_currency, is_note = True, False, True

    def value(self, seen: ObservedPaths) -> Array:
        change = seen.spots[:, -1] / seen.start - 1
        gain = np.clip(self.participation * change, 0.0, self.cap)
        return at_the_end(1 + gain + np.minimum(change + self.buffer, 0), seen)

    @property
    def grows_with(self) -> Literal["spot", "variance"] | None:
        return "spot" if np.isinf(self.cap) else None

    def check_against(self, spot: float) -> list[str]:
        warnings = super().check_against(spot)
        if self.buffer > 0.5:
            warnings.append(
                f"buffer is {self.buffer:g}, so the first {self.buffer:.0%} of a fall costs "
                f"nothing. If losses begin at that level, give {1 - self.buffer:g}."
            )
        if 1 < self.cap < 2:
            warnings.append(
                f"cap is {self.cap:g}, which is read as a gain of {self.cap:.0%}. If it is the "
                f"most that is repaid, give {self.cap - 1:g}."
            )
        return warnings

    def _given_dates(self) -> Any:
        return [self.maturity]


class _Course(NamedTuple):
    """An autocallable's, on each of its own dates."""

    paid: Array
    """Up to that date and with it, discounted."""
    is_alive: Array
    """After that date."""
    owed: Array
    """Coupons that were missed and may yet be paid. None if there is no memory."""


@dataclass(frozen=True, repr=False)
class Autocallable(Exotic):
    """A note that is called on the first date with S ≥ trigger · initial. It then pays 1, and the
    coupons of that date and of all before it. If it is never called, it pays 1 on the last date, or
    S / initial if that is below `protection`.

    Args:
        trigger: A number, or one for each date. An infinite one is a date with no call.
        coupon: Likewise.
        coupon_barrier: With it, a date's coupon is instead paid on that date, if S is at or above
            this share of the initial level and the note was not called before.
        memory: Coupons that were missed are then paid too.
        knock_in_dates: The protection is lost if S is below it on any of these. The holder then
            gets the lesser of 1 and the last S / initial.
        issuer_call_dates: Those of `dates` on which the issuer may call the note too, after any
            coupon of that date. The price is that of a fitted rule, so it is an upper bound.
    """

    trigger: Annotated[
        Any,
        ProductTerm("share_of_spot", none=np.inf, headers="autocall_trigger", takes_a_list=True),
    ]
    coupon: Annotated[Any, ProductTerm("coupon", takes_a_list=True)]
    protection: Ratio
    _: KW_ONLY
    coupon_barrier: Annotated[float | None, ProductTerm("share_of_spot")] = None
    memory: Annotated[bool, ProductTerm(unit="switch", headers="memory_coupon")] = False
    knock_in_dates: Times = None
    issuer_call_dates: Times = None
    needs_initial, has_currency, is_note = True, False, True

    def value(self, seen: ObservedPaths) -> Array:
        return self._in_all(seen, self._course(seen))

    def _in_all(self, seen: ObservedPaths, course: _Course) -> Array:
        last = seen.spots[:, -1] / seen.start
        if self.knock_in_dates:
            loss = self._is_lost(seen)[:, -1] * np.minimum(last - 1, 0)
        else:
            loss = (last < self.protection * _ROUNDING) * (last - 1)
        return course.paid[:, -1] + at_the_end(course.is_alive[:, -1] * (1 + loss), seen)

    def _course(self, seen: ObservedPaths) -> _Course:
        places = self._places(self.dates)
        spots = seen.spots[:, places]
        coupons = np.broadcast_to(self.coupon, len(places))
        is_alive = np.logical_and.accumulate(spots < self._levels(seen.start), axis=1)
        was_alive = np.concatenate([np.ones_like(is_alive[:, :1]), is_alive[:, :-1]], axis=1)
        flows = (was_alive > is_alive) * self._when_called()
        owed = None
        if self.coupon_barrier is not None:
            earns = spots >= self.coupon_barrier * seen.start * _ROUNDING
            due, owed = _with_memory(earns, coupons) if self.memory else (earns * coupons, None)
            flows = flows + was_alive * due
        return _Course((flows * seen.discounts[places]).cumsum(axis=1), is_alive, owed)

    def _when_called(self) -> Floats:
        """What a call repays on each date."""
        coupons = np.broadcast_to(self.coupon, len(self.dates))
        return 1 + coupons.cumsum() if self.coupon_barrier is None else np.ones(len(coupons))

    def _is_lost(self, seen: ObservedPaths) -> Array:
        """The protection, by each of the `knock_in_dates`."""
        lowest = np.minimum.accumulate(seen.spots[:, self._places(self.knock_in_dates)], axis=1)
        return lowest < self.protection * seen.start * _ROUNDING

    def _calls(self) -> Integers:
        """The places in `dates` of the issuer's calls. One on the last date changes nothing."""
        return np.flatnonzero(np.isin(self.dates[:-1], self.issuer_call_dates or ()))

    @property
    def has_choices(self) -> bool:
        return self.is_callable and any(self.dates[place] > 0 for place in self._calls())

    @property
    def is_callable(self) -> bool:
        return bool(self.issuer_call_dates)

    def choices(self, seen: ObservedPaths) -> Choices:
        course = self._course(seen)
        calls = self._calls()
        calls = calls[np.take(self.dates, calls) > 0]
        places, is_alive = self._places(self.dates)[calls], course.is_alive[:, calls]
        memories = [] if course.owed is None else [course.owed[:, calls]]
        if self.knock_in_dates:
            so_far = self._places(self.knock_in_dates).searchsorted(places, "right")
            memories.append(self._is_lost(seen)[:, (so_far - 1).clip(0)] & (so_far > 0))
        later_triggers = np.minimum.accumulate(self._levels(1.0)[::-1])[::-1][calls + 1]
        barriers: list[Any] = [
            self.protection or 1.0,
            later_triggers.clip(0.05, 10),
            self.coupon_barrier,
        ]
        return Choices(
            places=places,
            level=seen.spots[:, places],
            if_ended=self._if_called(seen, course, calls),
            if_never=self._in_all(seen, course),
            is_alive=is_alive,
            is_open=is_alive,
            depths=lambda level: [
                1 - np.minimum(level / (barrier * seen.start), 3)
                for barrier in barriers
                if barrier is not None and 0 < np.min(barrier) < 10
            ],
            memories=memories,
        )

    def _if_called(self, seen: ObservedPaths, course: _Course, calls: Integers) -> Array:
        repaid = self._when_called()[calls] * seen.discounts[self._places(self.dates)[calls]]
        return course.paid[:, calls] + course.is_alive[:, calls] * repaid

    def if_exercised(self, spot: Floats, market: Market | None = None) -> Floats | None:
        """Today's fixing has been taken, so a move of the spot changes nothing."""
        if not self.is_callable or not (today := [c for c in self._calls() if not self.dates[c]]):
            return None
        spots = np.append(self.past, np.ones(len(self.future_dates)))[None]
        seen = ObservedPaths(spots, self.initial or 1, self.discounts(market or Market(1)))
        return np.full(
            spot.shape, self._if_called(seen, self._course(seen), np.array(today)).item()
        )

    def _levels(self, start: float) -> Floats:
        return np.full(len(self.dates), np.multiply(self.trigger, start * _ROUNDING))

    @property
    def observed_dates(self) -> tuple[float, ...]:
        return _together(self.dates, self.knock_in_dates) if self.knock_in_dates else self.dates

    @property
    def needs_paths(self) -> bool:
        fixings = np.append(self.past, np.zeros(len(self.observed_dates) - len(self.past)))
        is_called = fixings[self._places(self.dates)] > self._levels(self.initial or 1)
        return super().needs_paths and not is_called.any()

    @property
    def has_knocked_in(self) -> bool:
        if not self.knock_in_dates:
            return False
        fixings = np.append(self.past, np.full(len(self.observed_dates) - len(self.past), np.inf))
        lowest = fixings[self._places(self.knock_in_dates)].min()
        return bool(lowest < self.protection * (self.initial or 0) * _ROUNDING)

    def check_against(self, spot: float) -> list[str]:
        start = self.initial or spot
        triggers = np.ravel(self.trigger)
        levels = {
            "trigger": triggers[np.isfinite(triggers)].max(initial=0),
            "protection": self.protection,
            "coupon_barrier": self.coupon_barrier or 0,
        }
        return super().check_against(spot) + shares_in_money(levels, start)

    def _check(self) -> None:
        for name in "trigger", "coupon":
            given = getattr(self, name)
            if isinstance(given, tuple) and len(given) != len(self.dates):
                raise InputError(
                    f"{name} has {counted(len(given), 'number')}, but must have 1, or one for each "
                    f"of the {counted(len(self.dates), 'date')}."
                )
        if self.knock_in_dates is not None:
            dates = checked_dates(self.knock_in_dates, "knock_in_dates", may_be_past=True)
            vars(self)["knock_in_dates"] = tuple(dates.tolist())
            if dates[-1] > self.dates[-1] + SAME_DATE:
                raise InputError(
                    f"knock_in_dates run to {dates[-1]:g}, but the note ends at {self.dates[-1]:g}."
                )
            checked_dates(self.observed_dates, "dates with knock_in_dates", may_be_past=True)
        if self.issuer_call_dates is not None:
            vars(self)["issuer_call_dates"] = _among(np.ravel(self.issuer_call_dates), self.dates)


def _with_memory(earns: Array, coupons: Floats) -> tuple[Array, Array]:
    """What each date pays, and what is owed after it."""
    due: list[Array] = []
    owed: list[Array] = []
    for date, coupon in enumerate(coupons.tolist()):
        at_stake = owed[-1] + coupon if owed else coupon
        due.append(earns[:, date] * at_stake)
        owed.append(at_stake - due[-1])
    return np.stack(due, axis=1), np.stack(owed, axis=1)


def _among(calls: Floats, dates: Sequence[float]) -> tuple[float, ...]:
    """Each as `dates` has it."""
    nearest = np.take(dates, np.abs(np.subtract.outer(calls, dates)).argmin(axis=1))
    for call in calls[np.abs(nearest - calls) > _HALF_A_DAY][:1]:
        raise InputError(
            f"issuer_call_dates has {call:g}, but each must be one of the note's dates. For a date "
            "with nothing else on it, add one that has an infinite trigger and a coupon of 0."
        )
    return tuple(np.unique(nearest).tolist())


@lru_cache(maxsize=256)
def _together(dates: tuple[float, ...], others: tuple[float, ...]) -> tuple[float, ...]:
    """Of two that are one date but for rounding, the first list's is kept."""
    after = np.append(dates, np.inf)[np.searchsorted(dates, np.subtract(others, SAME_DATE))]
    return tuple(np.union1d(dates, np.array(others)[after > np.add(others, SAME_DATE)]).tolist())
