"""The spot's past closes, from which deals take their fixings."""

import datetime
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked_date, checked_number


class History(Mapping[datetime.date, float]):
    """In order of date. A day whose close is None or NaN is left out."""

    read: ClassVar[Callable[[Any, str | None, str | None], "History"]]
    """From a table. The readers are built on markets, so the package's `__init__` supplies it."""

    def __init__(self, closes: Iterable[tuple[Any, Any]]) -> None:
        found: dict[datetime.date, float] = {}
        for key, given in closes:
            if given is None or str(given) in ("nan", "<NA>"):
                continue
            day = checked_date("A date of the history", key)
            close = checked_number(f"The close of {day}", given, "spot")
            if found.setdefault(day, close) != close:
                raise InputError(
                    f"The history has both {found[day]:g} and {close:g} on {day}, but must have "
                    "one close a day, of one underlying."
                )
        self._closes = dict(sorted(found.items()))

    @classmethod
    def of(cls, given: Any, decimal: str | None = None, date_order: str | None = None) -> "History":
        """From a Series, a mapping, a DataFrame or a file."""
        if isinstance(given, History):
            return given
        if hasattr(given, "items") and not hasattr(given, "columns"):
            return cls(given.items())
        return History.read(given, decimal, date_order)

    def __getitem__(self, day: datetime.date) -> float:
        return self._closes[day]

    def __iter__(self) -> Iterator[datetime.date]:
        return iter(self._closes)

    def __len__(self) -> int:
        return len(self._closes)

    def __repr__(self) -> str:
        return f"<History: {len(self):,} closes{f', up to {max(self)}' if self else ''}>"
