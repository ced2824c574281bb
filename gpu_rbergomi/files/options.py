"""The keywords that say how a book or a chain is read."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import checked_options
from gpu_rbergomi.common.wording import keyword
from gpu_rbergomi.files.codes import Codes
from gpu_rbergomi.files.layout import ColumnChoices
from gpu_rbergomi.files.vocabulary import SIDES
from gpu_rbergomi.products.calendar import Calendar
from gpu_rbergomi.products.history import History
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.tables.dates import given_date, time_of_day


@dataclass(frozen=True)
class ReadOptions:
    """What fills in for the columns and the cells that a file lacks. `read_quotes` and `price_book`
    document each."""

    date: datetime.date | None = None
    time: float = np.nan
    """The time of day that came with the date, as a share of the day."""
    expiry: datetime.date | None = None
    market: Market | None = None
    spot: float | None = None
    rate: float | None = None
    dividend: float | None = None
    kind: str | None = None
    quoted: str | None = None
    time_unit: str | None = None
    strike_scale: float | None = None
    american: bool = False
    european: bool = False
    on_vix: bool = False
    strict: bool = False
    history: History | None = None
    calendar: Calendar = None
    columns: ColumnChoices | None = None
    codes: Codes | None = None
    sheet: str | Sequence[str] | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None

    @classmethod
    def build(
        cls, date: object = None, expiry: object = None, kind: str | None = None, **others: Any
    ) -> Self:
        if others.get("american") and others.get("european"):
            raise InputError(f"Give only one of {keyword('american')} and {keyword('european')}.")
        checked: dict[str, Any] = {
            name: others.pop(name) for name in ("columns", "codes", "on_vix") if name in others
        }
        checked |= checked_options(kind=SIDES.get(str(kind).lower(), kind), **others)
        checked["date"] = given_date(date, checked.get("date_order"), "valuation date")
        checked["expiry"] = given_date(expiry, checked.get("date_order"), "expiry")
        # Midnight is how a plain date is often held.
        return cls(time=time_of_day(str(date)) or np.nan, **checked)

    def history_or_markets(self) -> History | None:
        return self.history or (self.market.history if self.market else None)

    def calendar_or_markets(self) -> Calendar:
        return self.market.calendar if self.calendar is None and self.market else self.calendar
