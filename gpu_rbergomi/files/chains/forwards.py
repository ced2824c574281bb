"""Forwards and discount factors: the file's, else put-call parity's, else from spot and rates.

Each source is checked against the others.
"""

from dataclasses import replace

import numpy as np

from gpu_rbergomi.common.arrays import Flags
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import column_as, counted, keyword, listed
from gpu_rbergomi.files.chains import parity
from gpu_rbergomi.files.chains.rows import Rows
from gpu_rbergomi.files.rates import fill_from_rates, has_absurd_carry, is_absurd_discount
from gpu_rbergomi.files.reading import Reading

# A forward that is off by this share of √T parts the vols of calls and puts by a fifth of a point.
_FORWARD_GAP = 8e-4


def fill_forwards(chain: Reading, rows: Rows, are_prices: bool, lines: parity.Lines) -> None:
    """Rows that are left with no forward, or as prices with no discount, are dropped."""
    is_own = ~np.isnan(rows.forward)
    if is_own.any() and "forward" in chain.columns:
        chain.diagnostics.note(f"Forwards are those of {chain.origin('forward')}.")
    if lines:
        stated = rows.forward.copy()
        _from_parity(chain, rows, lines)
        is_own &= stated == rows.forward
    _check_the_carry(chain, rows, is_own)
    _from_rates(chain, rows, is_own)
    _from_moneyness(chain, rows)

    needs_forward = np.isnan(rows.forward) & (are_prices | ~np.isnan(rows.strike))
    lacking = needs_forward | (np.isnan(rows.discount) & are_prices)
    if lacking.all():
        raise InputError(_why_no_forward(chain, rows, are_prices, bool(needs_forward.any())))
    rows.drop(lacking, "with no forward")


def discounts_from_prices(chain: Reading, rows: Rows) -> None:
    """For a file whose vols are used. Its prices may be anything, under a name such as Calls, so
    they count only where parity gives the file's own forward."""
    if "mid" not in chain.columns or not np.isnan(np.fmin(rows.rate, rows.discount)).all():
        return
    prices = chain.columns.trial().unchecked("mid")[rows.place]
    priced = replace(rows, mid=prices, bid=np.nan * prices, ask=np.nan * prices)
    for expiry, line in parity.lines(priced):
        maturity = rows.maturity[expiry]
        is_sound = np.abs(rows.forward[expiry] / line.forward - 1) < _FORWARD_GAP
        if (is_sound & ~is_absurd_discount(np.array(line.discount), maturity)).all():
            rows.discount[expiry] = line.discount
            chain.columns.used.add("mid")
            chain.diagnostics.note(f"Put-call parity in {chain.origin('mid')} gives the discounts.")


def _expiries(rows: Rows, which: Flags) -> str:
    return counted(len(np.unique(rows.maturity[which])), "expiry", "expiries")


def _from_parity(chain: Reading, rows: Rows, lines: parity.Lines) -> None:
    fitted, gaps = np.zeros(len(rows.mid), bool), np.zeros(len(rows.mid))
    for expiry, line in lines:
        maturity = rows.maturity[expiry[:1]]
        if is_absurd_discount(np.array(line.discount), maturity).any():
            continue
        gap = rows.forward[expiry] / line.forward - 1
        is_off = np.abs(gap) > _FORWARD_GAP * np.sqrt(maturity) + 3 * line.scatter / line.forward
        gaps[expiry] = np.where(is_off, gap, 0)
        fitted[expiry] = np.isnan(rows.forward[expiry] + rows.discount[expiry])
        rows.forward[expiry[is_off | np.isnan(gap)]] = line.forward
        stated = rows.discount[expiry]
        if (
            np.abs(stated - line.discount) > 0.01 + 0.02 * maturity + 4 * line.discount_error
        ).any():
            chain.diagnostics.warning(
                f"Put-call parity does not bear out {chain.origin('discount')}."
            )
        rows.discount[expiry] = np.nan_to_num(stated, nan=line.discount)
    if fitted.any():
        chain.diagnostics.note(
            f"Put-call parity gives the forward or discount of {_expiries(rows, fitted)}."
        )
    if gaps.any():
        chain.diagnostics.warning(
            f"At {_expiries(rows, gaps != 0)}, {chain.origin('forward')} is up to "
            f"{np.abs(gaps).max():.2%} from the forward of put-call parity, which is used."
        )


def _check_the_carry(chain: Reading, rows: Rows, is_own: Flags) -> None:
    absurd = has_absurd_carry(rows)
    if not absurd.any():
        return
    row = int(np.argmax(absurd))
    carry = np.log(rows.forward[row] / rows.spot[row]) / rows.maturity[row]
    origin = chain.origin("forward") if is_own[row] else "put-call parity"
    line = (
        f"The forward of {rows.forward[row]:.6g} from {origin}, against the spot of "
        f"{rows.spot[row]:.6g} from {chain.origin('spot')}, implies a carry of {carry:.0%} a year."
    )
    is_borne_out = not np.isnan(parity.typical_discount(rows))
    if (absurd & is_own).mean() > 0.5 and not is_borne_out and "spot" in chain.columns:
        ways = (column_as("ignore", chain.columns.heading(r)) for r in ("forward", "spot"))
        raise InputError(f"{chain.source}: {line} Leave out the wrong one: {listed(ways, 'or')}.")
    chain.diagnostics.warning(f"{line} The forward is used.")


def _from_rates(chain: Reading, rows: Rows, is_own: Flags) -> None:
    used = fill_from_rates(chain, rows, is_own & ~has_absurd_carry(rows))
    if not used.any():
        return
    chain.diagnostics.note(
        f"Spot {rows.spot[used][0]:g} and the rates give the forward of {_expiries(rows, used)}."
    )
    if np.isnan(rows.dividend[used]).any():
        if "dividend" not in chain.columns:
            chain.layout.refuse_default(["dividend"], "the dividend would be 0")
        chain.diagnostics.warning(
            f"No dividend was given, so it is 0. Give it with {keyword('dividend')}."
        )


def _from_moneyness(chain: Reading, rows: Rows) -> None:
    if np.isnan(rows.moneyness).all():
        return
    carry = -np.log(rows.discount) - np.nan_to_num(rows.dividend) * rows.maturity
    carry = np.where(np.isnan(rows.forward + rows.spot), carry, np.log(rows.forward / rows.spot))
    if np.isnan(carry).any():
        chain.diagnostics.warning(
            f"Moneyness is taken to be over the forward. If it is over the spot, give "
            f"{keyword('spot')} with the forwards, or {keyword('rate')} and {keyword('dividend')}."
        )
    else:
        chain.diagnostics.note("Moneyness is the strike over the spot.")
    rows.log_strike = np.log(rows.moneyness) - np.nan_to_num(carry)


def _why_no_forward(chain: Reading, rows: Rows, are_prices: bool, needs_forward: bool) -> str:
    if are_prices and not np.isnan(slope := parity.typical_discount(rows)):
        cause = (
            f"so strikes and prices are not in one unit. Say what to divide the strikes by with "
            f"{keyword('strike_scale')}, or"
        )
        if 0.5 < slope < 2:
            cause = "which no rate does. If these are European options and their quotes are stale,"
        return (
            f"{rows.source}: put-call parity gives a discount factor of {slope:.3g}, {cause} give "
            f"{keyword('spot')} and {keyword('rate')}."
        )
    if chain.given.on_vix and needs_forward:
        return (
            f"{rows.source} has no column of the VIX's futures, and no call and put prices at the "
            "same strikes to take them from. Add a column named forward."
        )
    missing = ["spot"] * (needs_forward and bool(np.isnan(rows.spot).all()))
    missing += ["rate"] if np.isnan(rows.discount).all() else []
    meanings = ["forward"] * needs_forward + missing
    dividend = f", and {keyword('dividend')} if there is one"
    reason = "no call and put prices at the same strikes to take it from"
    return (
        f"{rows.source} has no {'forward' if needs_forward else 'discount'} column, and "
        f"{reason if are_prices else 'its quotes are vols, which do not give one'}. Give "
        f"{' and '.join(map(keyword, missing))}{dividend * needs_forward}."
        f"{chain.layout.way_out(*meanings) if chain.layout.suspect(meanings) else ''}"
    )
