"""The valuation date, and the time from it to each expiry."""

import re
from datetime import date

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.chains.hints import Hints
from gpu_rbergomi.files.tables.columns import Columns
from gpu_rbergomi.files.tables.dates import read_date

_STAMP = re.compile(
    r"([A-Z][a-z]{2,8} \d{1,2},? \d{4})\W*(?:at )?(?:(\d{1,2}):(\d\d)(?::\d\d)?\s*([AP]M)?)?"
)


def maturities(
    columns: Columns, symbol_expiry: Floats, hints: Hints, notes: list[str]
) -> tuple[Floats, NDArray[np.bool_]]:
    """Years to each expiry, and which rows were quoted on another day."""
    source, other_day = columns.table.source, np.zeros(len(columns), bool)
    holds_dates = "time_left" in columns and read_date(max(columns.text("time_left")), "dmy")
    expiry = columns.days("time_left" if holds_dates and "expiry" not in columns else "expiry")
    expiry = np.where(np.isnan(expiry), symbol_expiry, expiry)
    quoted_on = columns.days("date")
    columns.raise_ambiguities()
    days = np.unique(quoted_on[~np.isnan(quoted_on)])
    if len(days) > 1:
        if hints.date is None or hints.date.toordinal() not in days:
            raise InputError(
                f"{source} has quotes from {len(days)} days, {_iso(days[0])} to {_iso(days[-1])}. "
                "Choose one of them with --date."
            )
        other_day = quoted_on != hints.date.toordinal()

    has_expiry = not np.isnan(expiry).all()
    if has_expiry and hints.date:
        return (expiry - hints.date.toordinal()) / 365, other_day
    if "days_left" in columns:
        notes.append("Maturities are the file's days to expiry, over 365.")
        return columns.numbers("days_left") / 365, other_day
    if "time_left" in columns and not holds_dates:
        left = columns.numbers("time_left")
        unit = hints.time_unit or _time_unit(left, expiry, source)
        notes.append(f"Maturities are the file's times to expiry, read as {unit}.")
        return left / (365 if unit == "days" else 1), other_day
    if not has_expiry:
        columns.raise_faults()
        raise columns.table.lacks("expiry, maturity or contract symbol column")
    today, how = (days[0], "the file's date column") if len(days) else _guess_date(columns)
    notes.append(f"The valuation date is {_iso(today)}, from {how}. --date overrides it.")
    return (expiry - today) / 365, other_day


def _time_unit(left: Floats, expiry: Floats, source: str) -> str:
    """The unit that makes every expiry point back to one day, if the expiries can tell."""
    known = ~np.isnan(left + expiry)
    if known.any() and np.ptp(expiry[known]) > 10:
        for unit, days in ("years", 365.25), ("days", 1):
            if np.ptp((expiry - days * left)[known]) < 3 + 0.002 * np.ptp(expiry[known]):
                return unit
        raise InputError(
            f"{source}: the times to expiry fit the expiry dates neither as years nor as days. "
            "Give the valuation date with --date."
        )
    given = left[~np.isnan(left)]
    if given.max(initial=0) > 5 and ((given == given.round()).all() or given.max() > 30):
        raise InputError(
            f"{source}: times to expiry run up to {given.max():g}, which could be days or years. "
            "Say which: --time-unit days or --time-unit years."
        )
    return "years"


def _guess_date(columns: Columns) -> tuple[float, str]:
    stamp = _STAMP.search(columns.table.title)
    if stamp and (day := read_date(stamp[1], "mdy")):
        # The stamp is the time of the download. The quotes are from the last trading day before it.
        hour, minute = int(stamp[2] or 12), int(stamp[3] or 0)
        hour = hour % 12 + 12 * (stamp[4] == "PM") if stamp[4] else hour
        latest = np.datetime64(day) - np.timedelta64(int((hour, minute) < (9, 30)), "D")
        open_on = date.fromisoformat(str(np.busday_offset(latest, 0, roll="backward")))
        return open_on.toordinal(), f"the last weekday of trading before the download on {day}"
    if not np.isnan(traded := columns.days("last_trade")).all():
        return np.nanmax(traded), "the latest trade in the file"
    raise InputError(
        f"{columns.table.source} gives expiry dates but not the day of its quotes: "
        "add --date YYYY-MM-DD."
    )


def _iso(day: float) -> str:
    return date.fromordinal(int(day)).isoformat()
