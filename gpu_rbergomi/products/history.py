"""The spot's past closes, from which deals take their fixings, and what is doubtful in them."""

import datetime
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from math import log
from typing import Any

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked_date, checked_number
from gpu_rbergomi.tables.closes import NO_CLOSE, read_closes
from gpu_rbergomi.tables.formats import Source

_BLANKS = "nan", "<NA>"
_FRIDAY, _SUNDAY = 4, 6
# The ratios of splits, each with how near to it a day's move must be, in its logarithm. Any move by
# the last ratio or more is taken for one.
_SPLITS = {1.5: 0.015, 2: 0.07, 2.5: 0.07, 3: 0.1}
# How far a close may be from the spot, in its logarithm, if it is at most so many days old.
_FAR_FROM_THE_SPOT = {0: 0.1, 7: 0.25, 10**9: 1.0}


class History(Mapping[datetime.date, float]):
    """In order of date. A day whose close is None or NaN is left out."""

    warnings: Sequence[str] = ()
    """What was doubtful in reading it."""

    def __init__(self, closes: Iterable[tuple[Any, Any]], warnings: Sequence[str] = ()) -> None:
        known = [pair for pair in closes if pair[1] is not None and str(pair[1]) not in _BLANKS]
        days = [checked_date("A date of the history", key) for key, _ in known]
        self.warnings = list(warnings)
        if _are_midnights_further_east([key for key, _ in known], days):
            days = [day + datetime.timedelta(1) for day in days]
            self.warnings.append(
                f"The history's times, such as {known[0][0]}, run from Sunday to Thursday. They "
                "are taken for midnights of a time zone further east, so each is the next day's "
                "close. To settle it, give plain dates."
            )
        by_day: dict[datetime.date, float] = {}
        for day, (_, given) in zip(days, known, strict=True):
            close = checked_number(f"The close of {day}", given, "spot")
            if by_day.setdefault(day, close) != close:
                raise InputError(
                    f"The history has both {by_day[day]:g} and {close:g} on {day}, but must have "
                    "one close a day, of one underlying."
                )
        self._closes = dict(sorted(by_day.items()))

    @classmethod
    def of(cls, given: Any, **reading: Any) -> "History":
        """From a Series, a mapping, a DataFrame or a file. `reading` is for the last two."""
        if isinstance(given, History):
            return given
        if hasattr(given, "items") and not hasattr(given, "columns"):
            name = str(getattr(given, "name", ""))
            doubt = f"The history is named {name}, but a fixing is the price that a day closed at."
            return cls(given.items(), [doubt] if NO_CLOSE.search(name) else [])
        return cls.read(given, **reading)

    @classmethod
    def read(cls, source: Source, *arguments: Any, **reading: Any) -> "History":
        """From a file or a DataFrame. `read_closes` has the other arguments."""
        closes = read_closes(source, *arguments, **reading)
        try:
            return cls(closes.by_time, closes.warnings)
        except InputError as error:
            raise InputError(f"{closes.source}: {error}") from None

    def doubts(self, spot: float, today: datetime.date, since: datetime.date) -> list[str]:
        """For a deal that has been fixed since that day."""
        closes = [(day, close) for day, close in self._closes.items() if since <= day <= today]
        splits = [
            f"The history goes from {before:g} to {close:g} on {day}, which looks like a split. If "
            "it is one, give the earlier closes, and the deals' levels, in today's shares."
            for (_, before), (day, close) in pairwise(closes)
            if _is_a_split(abs(log(close / before)))
        ]
        doubts = [*self.warnings, *splits[-3:]]
        for day, close in closes[-1:]:
            most = next(far for age, far in _FAR_FROM_THE_SPOT.items() if (today - day).days <= age)
            if abs(log(close / spot)) > most:
                doubts.append(
                    f"The history's last close is {close:g}, on {day}, but the spot is {spot:g}. "
                    "Check that both are of one underlying, in one unit."
                )
        return doubts

    def __getitem__(self, day: datetime.date) -> float:
        return self._closes[day]

    def __iter__(self) -> Iterator[datetime.date]:
        return iter(self._closes)

    def __len__(self) -> int:
        return len(self._closes)

    def __repr__(self) -> str:
        return f"<History: {len(self):,} closes{f', up to {max(self)}' if self else ''}>"


def _are_midnights_further_east(keys: Sequence[Any], days: Sequence[datetime.date]) -> bool:
    """Paris's Monday begins at 23:00 on Sunday in UTC, and Tokyo's at 15:00."""
    weekdays = {day.weekday() for day in days}
    if _SUNDAY not in weekdays or _FRIDAY in weekdays:
        return False
    return all(datetime.datetime.fromisoformat(str(key)).hour >= 10 for key in keys)


def _is_a_split(move: float) -> bool:
    is_near = any(abs(move - log(ratio)) <= near for ratio, near in _SPLITS.items())
    return is_near or move > log(max(_SPLITS))
