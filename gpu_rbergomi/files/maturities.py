"""The one place where a date, a tenor or a number becomes years, so that a chain and a book that is
priced against it agree.

A file may give both an expiry and a time left. Which of them counts is for its reader to say.
"""

import re
from collections.abc import Collection
from datetime import date

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats, first_known
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import argument, choices, column_as, counted
from gpu_rbergomi.files.diagnostics import Diagnostics
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.files.symbols import ticker
from gpu_rbergomi.products.market import TRADING_HOURS
from gpu_rbergomi.tables import dates
from gpu_rbergomi.tables.dates import as_date

# The roots that settle at the open, each with its twin that settles at the close.
_MORNING_ROOTS = {"SPX": "SPXW", "NDX": "NDXP", "RUT": "RUTW"}
_DERIBIT_EXPIRY = 8 / 24  # UTC
_LAST_SATURDAY = date(2015, 12, 31).toordinal()
_FRIDAY = 4
_NUMBER = re.compile(r"[+-]?\d{0,4}([.,]\d*)?(e-?\d+)?", re.IGNORECASE)


def expiry_days(reading: Reading) -> Floats:
    """Day numbers: the column's, else the symbols'."""
    columns, of_symbol = reading.columns, reading.symbols.expiry
    written, traded = _on_fridays(reading, columns.days("expiry")), _on_fridays(reading, of_symbol)
    differs = np.abs(written - traded) > 0
    if differs.any():
        # Midnight on the day, read in a time zone to its west, is the day before.
        is_misread = (of_symbol - written == 1) & (traded == of_symbol)
        # And a spreadsheet swaps the day and the month of a date in another country's order.
        for day, symbols_day in set(zip(written[differs], of_symbol[differs], strict=True)):
            if as_date(day).strftime("%Y%d%m") == as_date(symbols_day).strftime("%Y%m%d"):
                is_misread |= (written == day) & (of_symbol == symbols_day)
        row = int(np.argmax(differs))
        heading = columns.heading("expiry")
        used = "The symbol is used."
        if not is_misread[differs].all():
            used = f"The column is used. For the symbols, add {column_as('ignore', heading)}."
        reading.diagnostics.warning(
            f"The column {heading} and the symbols disagree in "
            f"{counted(int(differs.sum()), 'row')}: the first has {as_date(written[row])} for "
            f"{as_date(of_symbol[row])}. {used}"
        )
        written = np.where(is_misread, of_symbol, written)
    return first_known(written, traded)


def years_between(today: Floats | float, day: Floats | float) -> Floats:
    """Of day numbers, by Act/365."""
    return np.asarray((day - today) / 365)


def years_from(reading: Reading, today: Floats | float, expiry: Floats) -> Floats:
    """Deribit's day has no close, so there the hour of the valuation counts."""
    is_deribit = reading.symbols.is_deribit
    if not is_deribit.any():
        return years_between(today, expiry)
    now = np.fmin(np.fmax.reduce(reading.columns.times_of_day("date")), reading.given.time)
    to_the_hour = np.where(is_deribit, np.nan_to_num(_DERIBIT_EXPIRY - now), 0)
    return years_between(0, expiry - today + to_the_hour)


def years_left(reading: Reading) -> Floats:
    """From the column of maturities, else from that of days. Numbers with no unit are years."""
    maturity = reading.columns.years("maturity", reading.time_unit or "years")
    return first_known(maturity, reading.columns.years("days", "days"))


def unit_of(reading: Reading, meaning: str) -> str | None:
    """Of the times left in one of those two columns, if its header or the user says."""
    return "days" if meaning == "days" else reading.time_unit


def in_the_morning(reading: Reading) -> Flags:
    """Which rows the file shows to settle at the open. A root that does may also be a vendor's name
    for the weekly one, unless the file has that too."""
    columns = reading.columns
    if "settles" in columns:
        cells = np.char.upper(columns.words("settles"))
        return np.char.startswith(cells, "AM") | np.isin(cells, ["1", "1.0", "TRUE", "OPEN"])
    if reading.given.on_vix or not {"root", "symbol"} & columns.fields.keys():
        return np.full(len(columns), reading.given.on_vix)
    present = set(reading.roots.tolist())
    return np.isin(reading.roots, [r for r, twin in _MORNING_ROOTS.items() if twin in present])


def held_in_the_morning(reading: Reading, maturity: Floats, expiry: Floats) -> Flags:
    """The same for a book, which holds only some contracts. So a monthly expiry of such a root is
    enough, unless the market is of a chain that did not tell the two apart. A row that has an
    expiry date and no root settles as the market's expiry of that day does."""
    shown = in_the_morning(reading)
    market = reading.given.market
    if "settles" in reading.columns or np.isnan(expiry).all():
        return shown
    days = 365 * np.array(market.maturities or () if market else ())
    at_open, at_close = (
        np.isin(np.round(365 * maturity, 6), np.round(days + h / 24, 6)) for h in (TRADING_HOURS, 0)
    )
    is_told_apart = np.isclose(days % 1, 1 - TRADING_HOURS / 24).any()
    by_root = np.isin(reading.roots, list(_MORNING_ROOTS)) & (at_open | _are_monthly(expiry))
    by_market = (reading.roots == "") & ~np.isnan(expiry) & at_open & ~at_close
    return np.asarray(shown | by_market | (by_root & (is_told_apart | ~at_close)))


def at_settlement(maturity: Floats, is_morning: Flags, diagnostics: Diagnostics) -> Floats:
    """A maturity that is not in whole days has its hours already."""
    days = 365 * maturity
    early = is_morning & (days > 0.5) & (np.abs(days - np.round(days)) < 1e-9)
    if early.any():
        count = counted(len(np.unique(maturity[early])), "expiry", "expiries")
        diagnostics.note(f"For settlement at the open, {TRADING_HOURS} hours come off {count}.")
    return np.asarray(maturity - early * TRADING_HOURS / 24 / 365)


def look_like_days(years: Floats) -> bool:
    longest = years.max(initial=0)
    return bool(longest > 30 or (longest > 5 and (years == years.round()).all()))


def _are_monthly(days: Floats) -> Flags:
    """A third Friday, or the Thursday before one that is a holiday."""
    holidays = {(6, 18), (6, 19), *((4, day) for day in range(15, 22)), (3, 21)}  # with Good Friday
    return _among(days, _FRIDAY) | _among(days + 1, _FRIDAY, holidays)


def _among(days: Floats, weekday: int, only: Collection[tuple[int, int]] = ()) -> Flags:
    """Whether each is this day in the week of a third Friday. `only` has months and days."""
    dates = map(as_date, np.unique(days[~np.isnan(days)]))
    matching = [
        d for d in dates if d.weekday() == weekday and 15 <= d.day + _FRIDAY - weekday <= 21
    ]
    return np.isin(days, [d.toordinal() for d in matching if not only or (d.month, d.day) in only])


def _on_fridays(reading: Reading, expiry: Floats) -> Floats:
    """Until 2015, US options were dated the Saturday after the third Friday, when they ended."""
    saturdays = _among(expiry, _FRIDAY + 1) & ~reading.symbols.is_deribit
    if not saturdays.any():
        return expiry
    columns = reading.columns
    names = {*reading.symbols.root.tolist(), *columns.text("root"), *columns.text("underlying")}
    is_usual = saturdays[~np.isnan(expiry)].all() and len(np.unique(expiry[saturdays])) > 1
    if not is_usual and not set(map(ticker, names)) & _MORNING_ROOTS.keys():
        saturdays &= expiry <= _LAST_SATURDAY
    if saturdays.any():
        reading.diagnostics.note("An expiry on the Saturday after a third Friday is that Friday.")
    return expiry - saturdays


def warn_of_days(reading: Reading, meaning: str, numbers: Floats) -> None:
    reading.diagnostics.warning(
        f"The column {reading.columns.heading(meaning)} is read as years, but its numbers, up to "
        f"{numbers.max():g}, look like days. Say which: {choices('time_unit', 'days', 'years')}."
    )


def is_plain_number(item: str) -> bool:
    return bool(_NUMBER.fullmatch(item) and re.search(r"\d", item.lower().split("e")[0]))


def years_in_cell(item: str, today: float, order: str | None, unit: str) -> float:
    """Of one time in a list. `today` is 0 if it is not known."""
    if is_plain_number(item):
        return float(item.replace(",", ".")) * dates.YEARS_IN[unit]
    tenor = dates.read_tenor(item.removeprefix("-"))
    if tenor is not None:
        return -tenor if item[0] == "-" else tenor
    if not dates.is_date(item):
        raise InputError(f"is {item!r:.40}, but must be a number of years, a tenor or a date.")
    (day,), faults = dates.read_dates([item], order)
    if faults:
        raise InputError(faults[0])
    if not today:
        raise InputError(
            f"is a date, so the valuation date is needed: add {argument('date', 'YYYY-MM-DD')}."
        )
    return float(years_between(today, day))
