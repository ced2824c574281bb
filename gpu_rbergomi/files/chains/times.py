"""The time to each expiry."""

from datetime import date

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Flags, Floats
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.chains import days
from gpu_rbergomi.files.chains.chain import Chain
from gpu_rbergomi.files.chains.rows import Rows
from gpu_rbergomi.files.tables.dates import as_date, read_tenor
from gpu_rbergomi.files.terms.plausible import look_like_days
from gpu_rbergomi.files.terms.symbols import are_expiry_saturdays, ticker
from gpu_rbergomi.files.terms.vocabulary import Trust
from gpu_rbergomi.wording import argument, choices, counted, keyword

# The roots that settle at the open, each with its twin that settles at the close.
_MORNING_ROOTS = {"SPX": "SPXW", "NDX": "NDXP", "RUT": "RUTW"}
_TRADING_HOURS = 6.5
_DERIBIT_EXPIRY = 8 / 24  # UTC
_LAST_SATURDAY = date(2015, 12, 31).toordinal()


def maturities(chain: Chain) -> tuple[Floats, date | None]:
    """Years to each expiry, and the valuation date if it is known."""
    expiry, given = _expiries(chain), chain.hints.date
    chain.columns.raise_ambiguities()
    has_expiry = not np.isnan(expiry).all()
    role = next((role for role in ("days", "maturity") if role in chain.columns), None)
    if has_expiry and given:
        days.check_given_date(chain, given, _implied_day(chain, role, expiry))
        return _years_from(given.toordinal(), expiry, chain), given
    own = days.own_date(chain)
    if has_expiry and (not role or (own and own[2] and _is_rough(chain, role))):
        today = days.valuation_day(chain)
        return _years_from(today, expiry, chain), as_date(today)
    if not role:
        chain.columns.raise_faults()
        advice = f" If it holds one expiry, add {argument('expiry', 'YYYY-MM-DD')}."
        advice += chain.layout.way_out("expiry", "maturity", "symbol")
        raise chain.layout.lacks("expiry, maturity or contract symbol column", advice=advice)

    left = _time_left(chain, role, expiry)
    if (left > 30).any():
        chain.remarks.doubt(
            f"The maturities run up to {np.nanmax(left):g} years. Check their unit."
        )
    implied = _implied_day(chain, role, expiry)
    if own and own[2] and (np.abs(expiry - own[0] - 365 * left) > 3 + 3.65 * left).mean() > 0.5:
        chain.remarks.doubt(
            f"The column {chain.columns.heading(role)} does not agree with the expiries less the "
            f"date, {as_date(own[0])}. The dates are used."
        )
        return _years_from(own[0], expiry, chain), as_date(own[0])
    chain.remarks.note(f"Maturities are those of the column {chain.columns.heading(role)}.")
    today = own[0] if own and (own[2] or np.isnan(implied)) else implied
    return left, given or (None if np.isnan(today) else as_date(today))


def in_the_morning(chain: Chain, roots: NDArray[np.str_]) -> Flags:
    """Which rows the file shows to settle at the open."""
    if "settles" in chain.columns:
        cells = np.char.upper(chain.columns.words("settles"))
        return np.char.startswith(cells, "AM") | np.isin(cells, ["1", "1.0", "TRUE", "OPEN"])
    if chain.hints.on_vix:
        return np.ones(len(roots), bool)
    present = set(roots.tolist())
    return np.isin(roots, [root for root, twin in _MORNING_ROOTS.items() if twin in present])


def settle_in_the_morning(chain: Chain, rows: Rows, is_morning: Flags) -> None:
    """A maturity that is not in whole days has its hours already."""
    whole_days = np.abs(365 * rows.maturity - np.round(365 * rows.maturity)) < 1e-9
    if (early := is_morning[rows.place] & whole_days).any():
        count = counted(len(np.unique(rows.maturity[early])), "expiry", "expiries")
        chain.remarks.note(f"For settlement at the open, {_TRADING_HOURS} hours come off {count}.")
        rows.maturity = rows.maturity - early * _TRADING_HOURS / 24 / 365


def _years_from(today: float, expiry: Floats, chain: Chain) -> Floats:
    """Deribit's day has no close, so there the hour of the quotes counts."""
    left = expiry - today
    if chain.symbols.is_deribit.any():
        now = np.fmax.reduce(chain.columns.times_of_day("date"))
        left = left + np.nan_to_num(_DERIBIT_EXPIRY - np.fmin(now, chain.hints.time))
    return left / 365


def _expiries(chain: Chain) -> Floats:
    """Day numbers: the column's, else the symbols', else the one that the user gave."""
    columns, remarks, given = chain.columns, chain.remarks, chain.hints.expiry
    written, of_symbol = _on_fridays(chain, columns.days("expiry")), chain.symbols.expiry
    traded = _on_fridays(chain, of_symbol)
    if (differs := np.abs(written - traded) > 0).any():
        # Midnight on the day, read in a time zone to its west, is the day before.
        row, is_early = int(np.argmax(differs)), (of_symbol - written == 1) & (traded == of_symbol)
        remarks.doubt(
            f"The column {columns.heading('expiry')} and the symbols disagree in "
            f"{counted(int(differs.sum()), 'row')}: the first has {as_date(written[row])} for "
            f"{as_date(of_symbol[row])}. The {'symbol' if is_early[row] else 'column'} is used."
        )
        written = np.where(is_early, of_symbol, written)
    expiry = np.where(np.isnan(written), traded, written)
    if given is None:
        return expiry
    own = np.unique(expiry[~np.isnan(expiry)])
    if (own != given.toordinal()).any() or "days" in columns or "maturity" in columns:
        example = "".join(f", such as {as_date(d)}" for d in own[own != given.toordinal()][:1])
        raise InputError(
            f"The expiry given is {given}, but {chain.source} has its own expiries{example}. "
            "Leave it out."
        )
    if len({sheet.name for sheet in columns.table.sheets}) > 1:
        remarks.doubt(f"Every sheet is given the expiry {given}.")
    return np.full(len(expiry), float(given.toordinal()))


def _on_fridays(chain: Chain, expiry: Floats) -> Floats:
    saturdays = are_expiry_saturdays(expiry) & ~chain.symbols.is_deribit
    if not saturdays.any():
        return expiry
    columns = chain.columns
    names = {*chain.symbols.root.tolist(), *columns.text("root"), *columns.text("underlying")}
    is_usual = saturdays[~np.isnan(expiry)].all() and len(np.unique(expiry[saturdays])) > 1
    if not is_usual and not set(map(ticker, names)) & _MORNING_ROOTS.keys():
        saturdays &= expiry <= _LAST_SATURDAY
    if saturdays.any():
        chain.remarks.note("An expiry on the Saturday after a third Friday is that Friday.")
    return expiry - saturdays


def _is_rough(chain: Chain, role: str) -> bool:
    """Whether the column is less to be trusted than dates are."""
    is_tenor = any(map(read_tenor, chain.columns.text(role)[:1]))
    return is_tenor or chain.origins[role][0].meaning.trust == Trust.LIKELY


def _implied_day(chain: Chain, role: str | None, expiry: Floats) -> float:
    """The day from which the column counts to the expiries. NaN if it shows none."""
    if not role or any(map(read_tenor, chain.columns.text(role)[:1])):
        return np.nan
    unit = "days" if role == "days" else chain.columns.fields[role].unit or chain.hints.time_unit
    left = chain.columns.years(role, unit or "years")
    known = ~np.isnan(left + expiry)
    if not known.any() or not (unit := unit or _unit_by_expiries(left[known], expiry[known])):
        return np.nan
    left = chain.columns.years(role, unit)[known]
    today = expiry[known][np.argmin(left)] - 365 * left.min()
    return float(np.round(today)) if today > 1 else np.nan


def _unit_by_expiries(left: Floats, expiry: Floats) -> str | None:
    """The unit that makes every expiry point back to one day, if the expiries can tell."""
    for unit, length in (("years", 365.25), ("days", 1)) if np.ptp(expiry) > 10 else ():
        if np.ptp(expiry - length * left) < 3 + 0.002 * np.ptp(expiry):
            return unit
    return None


def _time_left(chain: Chain, role: str, expiry: Floats) -> Floats:
    columns = chain.columns
    unit = "days" if role == "days" else columns.fields[role].unit or chain.hints.time_unit
    if unit or any(map(read_tenor, set(columns.text(role)))):
        return columns.years(role, unit or "years")
    unit = _time_unit(chain, columns.years(role, "years"), expiry)
    chain.remarks.note(f"The column {columns.heading(role)} is read as {unit}.")
    return columns.years(role, unit)


def _time_unit(chain: Chain, left: Floats, expiry: Floats) -> str:
    known, heading = ~np.isnan(left + expiry), chain.columns.heading("maturity")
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
    if is_whole and chain.origins["maturity"][0].meaning.trust == Trust.LIKELY:
        chain.remarks.doubt(f"The whole numbers in {heading} are taken to be years.")
    return "years"
