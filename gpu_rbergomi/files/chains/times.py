"""The day of a chain's quotes, and the time from it to each expiry."""

import re
from datetime import date

import numpy as np

from gpu_rbergomi.common.arrays import Floats, first_known
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import argument, choices, either, keyword
from gpu_rbergomi.files.chains.stacking import EXPIRY_WORD
from gpu_rbergomi.files.maturities import expiry_days, look_like_days, unit_of, years_from
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.files.vocabulary import Trust
from gpu_rbergomi.tables.dates import (
    ORDERS,
    as_date,
    dates_within,
    read_date,
    read_dates,
    read_tenor,
)

_STAMP = re.compile(
    r"([A-Z][a-z]{2,8} \d{1,2},? \d{4})\W*(?:at )?(?:(\d{1,2}):(\d\d)(?::\d\d)?\s*([AP]M)?)?"
)


def settle_date_order(chain: Reading) -> None:
    """Where no date shows its order, take the one in which the dates agree with the rest."""
    columns, given = chain.columns, chain.given.date

    def agreements(order: str) -> int:
        expiry, today = (
            read_dates(columns.text(meaning), order)[0] for meaning in ("expiry", "date")
        )
        agreeing = np.sum(np.abs(expiry - chain.symbols.expiry) <= 3)
        if given:
            agreeing += np.sum(today == given.toordinal())
            today = np.nan_to_num(today, nan=given.toordinal())
        for left in days_left:
            agreeing += np.sum(np.abs(expiry - today - left) <= 4 + 0.01 * left)
        return int(agreeing)

    cells = {cell for meaning in ("expiry", "date") for cell in columns.text(meaning)}
    if columns.date_order or all(read_date(c, "dmy") == read_date(c, "mdy") for c in cells):
        return
    trial = columns.trial()
    readings = ("maturity", "years"), ("maturity", "days"), ("days", "days")
    days_left = [365 * trial.years(meaning, unit) for meaning, unit in readings]
    (fewer, _), (more, order) = sorted((agreements(order), order) for order in ORDERS)
    if more > fewer:
        columns.date_order = order
        chain.diagnostics.note(
            f"Dates are read as {order}, which agrees with the rest of the file."
        )


def other_meaning_of_dates(chain: Reading) -> str | None:
    """What a column that seems to hold several days of quotes holds instead, if anything."""
    columns = chain.columns
    if "date" not in columns or len((days := quoted_on(chain))[1]) < 2:
        return None
    origin = chain.origins["date"][0]
    if {"expiry", "symbol"} & columns.fields.keys():
        # A timestamp may say when each contract was last touched. The days of several chains would
        # have many contracts in common.
        if origin.label.trust == Trust.SURE:
            return None
        terms = (columns.text(meaning) for meaning in ("symbol", "expiry", "strike", "kind"))
        return "last_trade" if len(set(zip(*terms, strict=True))) > 0.95 * len(columns) else None
    trial = columns.trial()
    left = first_known(trial.years("maturity", "years"), trial.years("days", "days"))
    known = ~np.isnan(left + days[0])
    are_expiries = known.any() and _unit_by_expiries(left[known], days[0][known])
    if origin.is_users_choice or not are_expiries:
        return None
    heading = columns.heading("date")
    chain.diagnostics.note(
        f"The column {heading} holds expiries: less the times left, they are one day."
    )
    return "expiry"


def quoted_on(chain: Reading) -> tuple[Floats, Floats]:
    """The day of each row, and the days that there are."""
    row_days = chain.columns.days("date")
    chain.columns.raise_ambiguities()
    return row_days, np.unique(row_days[~np.isnan(row_days)])


def one_day(chain: Reading) -> Reading:
    row_days, days = quoted_on(chain)
    if len(days) < 2:
        return chain
    given = chain.given.date
    if given is None or given.toordinal() not in days:
        every = either(shell="leave that out", python="use calibrate_days")
        raise InputError(
            f"{chain.source} has quotes from {len(days)} days, {as_date(days[0])} to "
            f"{as_date(days[-1])}{f', and none from {given}' if given else ''}. Choose one of them "
            f"with {keyword('date')}, or {every} to fit each."
        )
    return chain.branch(row_days == given.toordinal())


def own_date(chain: Reading) -> tuple[float, str, bool] | None:
    """The day that the file shows, where it shows it, and whether that is sure."""
    columns = chain.columns
    days = quoted_on(chain)[1]
    if len(days):
        return days[0], f"the column {columns.heading('date')}", True
    if download := downloaded(chain):
        # The quotes are from the last trading day before it.
        day, is_before_the_open = download
        latest = np.datetime64(day) - np.timedelta64(int(is_before_the_open), "D")
        open_on = date.fromisoformat(str(np.busday_offset(latest, 0, roll="backward")))
        how = f"the last weekday of trading before the download on {day}"
        return open_on.toordinal(), "the title" if open_on == day else how, open_on == day
    traded = columns.days("last_trade")
    if not np.isnan(traded).all():
        return np.nanmax(traded), "the latest trade in the file", False
    days, faults = read_dates(sorted(set(dates_within(_title(chain)))), columns.date_order)
    return (days[0], "the title", False) if len(days) == 1 and not faults else None


def _title(chain: Reading) -> str:
    return "\n".join(EXPIRY_WORD.split(line)[0] for line in chain.columns.table.title.splitlines())


def downloaded(chain: Reading) -> tuple[date, bool] | None:
    """The day of the stamp in the title, if it has one, and whether that was before the open."""
    stamp = _STAMP.search(_title(chain))
    if not stamp or not (day := read_date(stamp[1], "mdy")):
        return None
    hour, minute = int(stamp[2] or 12), int(stamp[3] or 0)
    hour = hour % 12 + (12 if stamp[4] == "PM" else 0) if stamp[4] else hour
    return day, (hour, minute) < (9, 30)


def valuation_day(chain: Reading) -> float:
    """For a file that needs one, and was given none."""
    shown = own_date(chain)
    if not shown:
        advice = chain.layout.way_out("date") if chain.layout.suspect(["date"]) else ""
        raise InputError(
            f"{chain.source} gives expiry dates but not the day of its quotes: "
            f"add {argument('date', 'YYYY-MM-DD')}.{advice}"
        )
    day, how, is_sure = shown
    line = f"The valuation date is {as_date(day)}, from {how}. {keyword('date')} overrides it."
    chain.diagnostics.say(line, is_doubtful=not is_sure)
    return day


def check_given_date(chain: Reading, given: date, implied: float) -> None:
    """`implied` is the expiries less the times left to them, or NaN."""
    day, how, is_sure = own_date(chain) or (implied, "its times to expiry", False)
    if abs(given.toordinal() - day) > (0 if is_sure else 3):
        chain.diagnostics.warning(
            f"The date given is {given}, but by {how} the quotes are from {as_date(day)}. Every "
            f"maturity is counted from {given}, which changes the vols."
        )


def maturities(chain: Reading) -> tuple[Floats, date | None]:
    """Years to each expiry, and the valuation date if it is known. Dates are used where they are
    sure, and else a column of the times left."""
    expiry = _expiries(chain)
    given = chain.given.date
    chain.columns.raise_ambiguities()
    has_expiry = not np.isnan(expiry).all()
    meaning = next((meaning for meaning in ("days", "maturity") if meaning in chain.columns), None)
    if has_expiry and given:
        check_given_date(chain, given, _implied_day(chain, meaning, expiry))
        return years_from(chain, given.toordinal(), expiry), given
    own_day, _, is_sure = own_date(chain) or (np.nan, "", False)
    if has_expiry and (not meaning or (is_sure and _is_rough(chain, meaning))):
        today = valuation_day(chain)
        return years_from(chain, today, expiry), as_date(today)
    if not meaning:
        chain.columns.raise_faults()
        advice = f" If it holds one expiry, add {argument('expiry', 'YYYY-MM-DD')}."
        advice += chain.layout.way_out("expiry", "maturity", "symbol")
        raise chain.layout.lacks("expiry, maturity or contract symbol column", advice=advice)
    left = _time_left(chain, meaning, expiry)
    heading = chain.columns.heading(meaning)
    if (left > 30).any():
        chain.diagnostics.warning(
            f"The maturities run up to {np.nanmax(left):g} years. Check their unit."
        )
    implied_day = _implied_day(chain, meaning, expiry)
    days_out = np.abs(expiry - own_day - 365 * left)
    if is_sure and (days_out > 3 + 3.65 * left).mean() > 0.5:
        chain.diagnostics.warning(
            f"The column {heading} does not agree with the expiries less the date, "
            f"{as_date(own_day)}. The dates are used."
        )
        return years_from(chain, own_day, expiry), as_date(own_day)
    chain.diagnostics.note(f"Maturities are those of the column {heading}.")
    today = own_day if is_sure or np.isnan(implied_day) else implied_day
    return left, given or (None if np.isnan(today) else as_date(today))


def _expiries(chain: Reading) -> Floats:
    """The file's, else the one that the user gave."""
    columns = chain.columns
    given = chain.given.expiry
    expiry = expiry_days(chain)
    if given is None:
        return expiry
    stated = np.unique(expiry[~np.isnan(expiry)])
    if (stated != given.toordinal()).any() or "days" in columns or "maturity" in columns:
        example = "".join(
            f", such as {as_date(d)}" for d in stated[stated != given.toordinal()][:1]
        )
        raise InputError(
            f"The expiry given is {given}, but {chain.source} has its own expiries{example}. "
            "Leave it out."
        )
    if len({sheet.name for sheet in columns.table.sheets}) > 1:
        chain.diagnostics.warning(f"Every sheet is given the expiry {given}.")
    return np.full(len(expiry), float(given.toordinal()))


def _is_rough(chain: Reading, meaning: str) -> bool:
    """Whether the column is less to be trusted than dates are."""
    is_tenor = any(map(read_tenor, chain.columns.text(meaning)[:1]))
    return is_tenor or chain.origins[meaning][0].label.trust == Trust.LIKELY


def _implied_day(chain: Reading, meaning: str | None, expiry: Floats) -> float:
    """The day from which the column counts to the expiries. NaN if it shows none."""
    if not meaning or any(map(read_tenor, chain.columns.text(meaning)[:1])):
        return np.nan
    unit = unit_of(chain, meaning)
    left = chain.columns.years(meaning, unit or "years")
    known = ~np.isnan(left + expiry)
    if not known.any() or not (unit := unit or _unit_by_expiries(left[known], expiry[known])):
        return np.nan
    left = chain.columns.years(meaning, unit)[known]
    today = expiry[known][np.argmin(left)] - 365 * left.min()
    return float(np.round(today)) if today > 1 else np.nan


def _unit_by_expiries(left: Floats, expiry: Floats) -> str | None:
    """The unit that makes every expiry point back to one day, if the expiries can tell."""
    for unit, length in (("years", 365.25), ("days", 1)) if np.ptp(expiry) > 10 else ():
        if np.ptp(expiry - length * left) < 3 + 0.002 * np.ptp(expiry):
            return unit
    return None


def _time_left(chain: Reading, meaning: str, expiry: Floats) -> Floats:
    columns = chain.columns
    unit = unit_of(chain, meaning)
    if unit or any(map(read_tenor, set(columns.text(meaning)))):
        return columns.years(meaning, unit or "years")
    unit = _time_unit(chain, columns.years(meaning, "years"), expiry)
    chain.diagnostics.note(f"The column {columns.heading(meaning)} is read as {unit}.")
    return columns.years(meaning, unit)


def _time_unit(chain: Reading, left: Floats, expiry: Floats) -> str:
    known = ~np.isnan(left + expiry)
    heading = chain.columns.heading("maturity")
    if known.any() and np.ptp(expiry[known]) > 10:
        if unit := _unit_by_expiries(left[known], expiry[known]):
            return unit
        raise InputError(
            f"{chain.source}: the times in {heading} fit the expiry dates neither as years nor as "
            f"days. Give the valuation date with {keyword('date')}."
        )
    given = left[~np.isnan(left)]
    is_whole = bool((given == given.round()).all())
    if look_like_days(given):
        raise InputError(
            f"{chain.source}: the times in {heading} run up to {given.max():g}, which could be "
            f"days or years. Say which: {choices('time_unit', 'days', 'years')}."
        )
    if is_whole and chain.origins["maturity"][0].label.trust == Trust.LIKELY:
        chain.diagnostics.warning(f"The whole numbers in {heading} are taken to be years.")
    return "years"
