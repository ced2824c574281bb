"""The time to each expiry."""

from datetime import date

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import argument, choices, keyword
from gpu_rbergomi.files.chains import days
from gpu_rbergomi.files.chains.chain import Chain
from gpu_rbergomi.files.tables.dates import as_date, read_tenor
from gpu_rbergomi.files.terms.expiries import expiry_days, look_like_days, years_from
from gpu_rbergomi.files.terms.vocabulary import Trust


def maturities(chain: Chain) -> tuple[Floats, date | None]:
    """Years to each expiry, and the valuation date if it is known. Dates are used where they are
    sure, and else a column of the times left."""
    expiry, given = _expiries(chain), chain.given.date
    chain.columns.raise_ambiguities()
    has_expiry = not np.isnan(expiry).all()
    role = next((role for role in ("days", "maturity") if role in chain.columns), None)
    if has_expiry and given:
        days.check_given_date(chain, given, _implied_day(chain, role, expiry))
        return years_from(chain, given.toordinal(), expiry), given
    own_day, _, is_sure = days.own_date(chain) or (np.nan, "", False)
    if has_expiry and (not role or (is_sure and _is_rough(chain, role))):
        today = days.valuation_day(chain)
        return years_from(chain, today, expiry), as_date(today)
    if not role:
        chain.columns.raise_faults()
        advice = f" If it holds one expiry, add {argument('expiry', 'YYYY-MM-DD')}."
        advice += chain.layout.way_out("expiry", "maturity", "symbol")
        raise chain.layout.lacks("expiry, maturity or contract symbol column", advice=advice)
    left, heading = _time_left(chain, role, expiry), chain.columns.heading(role)
    if (left > 30).any():
        chain.remarks.doubt(
            f"The maturities run up to {np.nanmax(left):g} years. Check their unit."
        )
    implied_day, days_out = _implied_day(chain, role, expiry), np.abs(expiry - own_day - 365 * left)
    if is_sure and (days_out > 3 + 3.65 * left).mean() > 0.5:
        chain.remarks.doubt(
            f"The column {heading} does not agree with the expiries less the date, "
            f"{as_date(own_day)}. The dates are used."
        )
        return years_from(chain, own_day, expiry), as_date(own_day)
    chain.remarks.note(f"Maturities are those of the column {heading}.")
    today = own_day if is_sure or np.isnan(implied_day) else implied_day
    return left, given or (None if np.isnan(today) else as_date(today))


def _expiries(chain: Chain) -> Floats:
    """The file's, else the one that the user gave."""
    columns, remarks, given, expiry = (
        chain.columns,
        chain.remarks,
        chain.given.expiry,
        expiry_days(chain),
    )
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


def _is_rough(chain: Chain, role: str) -> bool:
    """Whether the column is less to be trusted than dates are."""
    is_tenor = any(map(read_tenor, chain.columns.text(role)[:1]))
    return is_tenor or chain.origins[role][0].meaning.trust == Trust.LIKELY


def _implied_day(chain: Chain, role: str | None, expiry: Floats) -> float:
    """The day from which the column counts to the expiries. NaN if it shows none."""
    if not role or any(map(read_tenor, chain.columns.text(role)[:1])):
        return np.nan
    unit = "days" if role == "days" else chain.columns.fields[role].unit or chain.given.time_unit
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
    unit = "days" if role == "days" else columns.fields[role].unit or chain.given.time_unit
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
