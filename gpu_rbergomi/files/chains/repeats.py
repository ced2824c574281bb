"""Contracts that are quoted more than once: under two roots, at two times, or for no reason."""

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import argument, code_as, column_as, counted, keyword
from gpu_rbergomi.files.chains.rows import Rows
from gpu_rbergomi.files.contents import holds_kinds
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.tables.dates import is_date, time_of_day
from gpu_rbergomi.tables.samples import mostly

_OTHER_PRICE = 0.005  # as a share of the quote
_MOST_REPEATED = 0.25  # of the contracts


def keep_one_root(rows: Rows) -> None:
    """Where two roots share an expiry date, as SPX and SPXW do, they settle at different hours.

    The shorter name is the standard contract. It is kept unless it has far fewer quotes.
    """
    unwanted = np.zeros(len(rows.mid), bool)
    for expiry in rows.expiries():
        roots, counts = np.unique(rows.root[expiry], return_counts=True)
        kept = min(roots[2 * counts >= counts.max()].tolist(), key=len)
        unwanted[expiry] = rows.root[expiry] != kept
    rows.drop(unwanted, "under a second root at the same expiry")


def keep_one_snapshot(chain: Reading, rows: Rows) -> None:
    """The last at or before the time that the user gave. Where each quote has a time of its own, it
    is the last quote of each contract."""
    times, counts = np.unique(rows.time[~np.isnan(rows.time)], return_counts=True)
    if len(times) < 2:
        return
    contract = _contracts(rows)
    if len(np.unique(contract)) == len(contract):
        return
    advice = f"Another time is chosen as in {argument('date', 'YYYY-MM-DD HH:MM')}."
    is_later = times > chain.given.time + 1e-9
    if is_later.all():
        raise InputError(f"{chain.source} has no quotes before {_clock(times[0])}. {advice}")
    whole = times[~is_later & (counts > 0.75 * len(np.unique(contract)))]
    if len(whole):
        unwanted = rows.time != whole[-1]
        what = f"that of {_clock(whole[-1])} is"
    else:
        until = times[~is_later][-1]
        order = np.argsort(np.where(rows.time <= until, -rows.time, np.inf), kind="stable")
        unwanted = np.ones(len(contract), bool)
        unwanted[order[np.unique(contract[order], return_index=True)[1]]] = False
        unwanted |= rows.time > until
        what = f"each contract's last up to {_clock(until)} is"
    line = f"Of quotes at {len(times):,} times of day, {what} used."
    if np.isnan(chain.given.time):
        chain.diagnostics.warning(f"{line} {advice}")
    else:
        chain.diagnostics.note(line)
    rows.drop(unwanted, "from another time of day")


def check_repeats(chain: Reading, rows: Rows) -> None:
    """A few contracts at two prices are a vendor's slip. Many are two markets in one file."""
    _, first, contract = np.unique(_contracts(rows), return_index=True, return_inverse=True)
    differs = np.abs(rows.mid / rows.mid[first[contract]] - 1) > _OTHER_PRICE
    count = len(np.unique(contract[differs]))
    if not count:
        return
    line = f"{count:,} of {counted(len(first), 'contract')} {'come' if count > 1 else 'comes'} "
    line += "again at another price"
    if count <= _MOST_REPEATED * len(first):
        chain.diagnostics.warning(f"{line}. The first of each is used.")
        return
    raise InputError(f"{chain.source}: {line}. {_cause(chain, rows, first[contract], differs)}")


def _contracts(rows: Rows) -> Integers:
    """A number for each row's contract."""
    terms = [rows.maturity, rows.strike, rows.log_strike, rows.moneyness, rows.delta]
    terms.append(np.select([rows.kind == "call", rows.kind == "put"], [1.0, 2.0]))
    return np.unique(np.nan_to_num(np.column_stack(terms)), axis=0, return_inverse=True)[1].ravel()


def _cause(chain: Reading, rows: Rows, first: Integers, differs: Flags) -> str:
    """Names the unused column that tells the repeats from their first rows, if one does."""
    table = chain.layout.table
    ours, theirs = (rows.place[each] % len(table) for each in (differs, first[differs]))
    if table.sheets and table.sheets[ours[0]] != table.sheets[theirs[0]]:
        return f"They are on different sheets. Choose with {keyword('sheet')}."
    candidates = []
    for place in chain.layout.unused(chain.used_places()):
        column = np.array(table.cells(place))
        if (column[ours] != column[theirs]).mean() > 0.9:
            candidates.append((len(np.unique(column)), place))
    if not candidates or min(candidates)[0] > len(table) / 3:
        if (rows.kind == "").all() and np.bincount(first).max() == 2:
            return (
                "No column says call or put. If they are the two sides, add one. If they are of "
                "two days, times or underlyings, keep the rows of one."
            )
        return "The file may hold several days, times or underlyings. Keep the rows of one."
    place = min(candidates)[1]
    heading = table.heading(place)
    cells = table.sample(place)
    if mostly(is_date, cells):
        return (
            f"They differ in {heading}. If that is the day of the quotes, add "
            f"{column_as('date', heading)}, and if the expiry, {column_as('expiry', heading)}."
        )
    meaning = "kind" if holds_kinds(cells) else "time" if time_of_day(cells[0]) >= 0 else ""
    advice = (
        f"Add {column_as(meaning, heading)}." if meaning else "Keep the rows with one value of it."
    )
    if not meaning and len(set(cells)) == 2 and (rows.kind == "").all():
        advice = (
            f"If it says call or put, add {column_as('kind', heading)} with "
            f"{code_as(heading, 'call')} and the same for put. If not, keep one value of it."
        )
    return f"They differ in {heading}. {advice}"


def _clock(share: float) -> str:
    minutes, seconds = divmod(round(86400 * share), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
