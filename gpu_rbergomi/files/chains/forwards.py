"""Forwards and discount factors: the file's, else put-call parity's, else from spot and rates."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.chains.hints import Hints
from gpu_rbergomi.files.chains.rows import Rows

# Parity is fitted to the strikes nearest the money, where both sides trade.
_FEWEST_PAIRS, _MOST_PAIRS = 3, 40


class Parity(NamedTuple):
    """C − P = discount · (forward − K)."""

    forward: float
    discount: float


def parity(rows: Rows, expiry: NDArray[np.intp]) -> Parity | None:
    """By medians, so that a stale quote does not move it. None with too few pairs."""
    calls, puts = (expiry[rows.kind[expiry] == kind] for kind in ("call", "put"))
    strike, of_calls, of_puts = np.intersect1d(
        rows.strike[calls], rows.strike[puts], return_indices=True
    )
    if len(strike) < _FEWEST_PAIRS:
        return None
    difference = rows.mid[calls[of_calls]] - rows.mid[puts[of_puts]]
    near = np.argsort(np.abs(difference))[:_MOST_PAIRS]
    strike, difference = strike[near], difference[near]
    one, other = np.triu_indices(len(strike), 1)
    gaps = strike[one] - strike[other]
    wide = np.abs(gaps) >= np.median(np.abs(gaps))  # a slope between neighbours is mostly ticks
    discount = float(-np.median(((difference[one] - difference[other]) / gaps)[wide]))
    return (
        Parity(float(np.median(strike + difference / discount)), discount) if discount > 0 else None
    )


def parity_discount(rows: Rows) -> float:
    """The typical slope over the expiries; NaN if none has one."""
    found = [line.discount for expiry in rows.expiries() if (line := parity(rows, expiry))]
    return float(np.median(found)) if found else np.nan


def fill_forwards(rows: Rows, hints: Hints, are_prices: bool, notes: list[str]) -> None:
    """Rows that are left with no forward, or as prices with no discount, are dropped."""
    if not np.isnan(rows.forward).all():
        notes.append("Forwards are the file's.")
    fitted = 0
    for expiry in rows.expiries() if are_prices else ():
        line = parity(rows, expiry)
        if line and _is_credible(line, rows.maturity[expiry[0]]):
            fitted += bool(np.isnan(rows.forward[expiry] + rows.discount[expiry]).any())
            rows.forward[expiry] = np.nan_to_num(rows.forward[expiry], nan=line.forward)
            rows.discount[expiry] = np.nan_to_num(rows.discount[expiry], nan=line.discount)
    if fitted:
        notes.append(f"Put-call parity gives the forward or discount of {fitted} expiries.")
    _from_rates(rows, hints, notes)

    needs_forward = np.isnan(rows.forward) & (are_prices | ~np.isnan(rows.strike))
    lacking = needs_forward | (np.isnan(rows.discount) & are_prices)
    if lacking.all():
        raise InputError(_why_no_forward(rows, hints, are_prices, bool(needs_forward.any())))
    rows.drop(lacking, "with no forward")


def _is_credible(line: Parity, maturity: float) -> bool:
    """A rate from −5% to 40%, give or take the noise of a slope."""
    return bool(-0.02 - 0.05 * maturity < -np.log(line.discount) < 0.02 + 0.4 * maturity)


def _from_rates(rows: Rows, hints: Hints, notes: list[str]) -> None:
    spot, rate, dividend = (
        np.nan_to_num(own, nan=np.nan if given is None else given)
        for own, given in (
            (rows.spot, hints.spot),
            (rows.rate, hints.rate),
            (rows.dividend, hints.dividend),
        )
    )
    rows.discount = np.where(np.isnan(rows.discount), np.exp(-rate * rows.maturity), rows.discount)
    forward = spot * np.exp(-np.nan_to_num(dividend) * rows.maturity) / rows.discount
    used = np.isnan(rows.forward) & ~np.isnan(forward)
    if used.any():
        rows.forward[used] = forward[used]
        none = " No dividend was given, so it is 0." * bool(np.isnan(dividend[used]).any())
        count = len(np.unique(rows.maturity[used]))
        notes.append(
            f"Spot {spot[used][0]:g} and the rates give the forward of {count} expiries.{none}"
        )


def _why_no_forward(rows: Rows, hints: Hints, are_prices: bool, needs_forward: bool) -> str:
    if are_prices and not np.isnan(slope := parity_discount(rows)):
        return (
            f"{rows.source}: put-call parity gives a discount factor of {slope:.3g}, so strikes "
            "and prices are not in one unit. Say what to divide the strikes by with "
            "--strike-scale, or give --spot and --rate."
        )
    flags = ["--spot"] * (needs_forward and hints.spot is None and bool(np.isnan(rows.spot).all()))
    flags += ["--rate"] * bool(np.isnan(rows.discount).all())
    return (
        f"{rows.source} has no {'forward' if needs_forward else 'discount'} column, and no call "
        f"and put prices at the same strikes to take it from. Give {' and '.join(flags)}"
        f"{', and --dividend if there is one' * needs_forward}."
    )
