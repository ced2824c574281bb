"""From usable rows to one implied vol at each strike."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.files.chains import strays
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.files.chains.rows import Rows
from gpu_rbergomi.products.european import log_ratio
from gpu_rbergomi.products.inversion import invert

_STALE_DAYS = 7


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


def smiles(rows: Rows, unit: str, notes: list[str]) -> Quotes:
    rows.log_strike = np.where(
        np.isnan(rows.strike), rows.log_strike, log_ratio(rows.strike, rows.forward)
    )
    if unit == "percent":
        rows.bid, rows.ask, rows.mid = rows.bid / 100, rows.ask / 100, rows.mid / 100
    if unit != "price" and np.isnan(rows.log_strike).all():
        notes.append("Deltas are forward deltas: N(d₊) for a call, and −N(−d₊) for a put.")
        rows.log_strike = _from_delta(rows)
    rows.drop(~(np.abs(rows.log_strike) < 50), "with no strike")
    rows.drop(_has_other_side(rows), "in the money, where the other side is used")
    if unit == "price":
        # Any move of the spot since then is in such a price, and swamps its time value.
        inside = rows.kind == np.where(rows.log_strike > 0, "put", "call")
        rows.drop(inside & (rows.idle_days > _STALE_DAYS), "in the money and not traded for a week")
        rows.bid, rows.ask, rows.mid = (
            _vols(rows, side) for side in (rows.bid, rows.ask, rows.mid)
        )
        rows.drop(
            np.isnan(rows.mid) | (np.isnan(rows.bid) != np.isnan(rows.ask)), "with no implied vol"
        )
    rows.drop(~((rows.mid > 0.005) & (rows.mid < 20)), "with no implied vol")

    arrays = rows.maturity, rows.log_strike, rows.mid, rows.bid, rows.ask, rows.forward
    quotes = Quotes(*arrays, rows.discount, notes, dict(rows.dropped)).sorted()
    same = (np.diff(quotes.maturity) == 0) & (np.diff(quotes.log_strike) == 0)
    quotes = quotes.without(np.append(False, same), "repeated")
    for test in strays.among_neighbours, strays.from_the_money_outward:
        found = [test(quotes, where) for _, where in quotes.expiries()]
        quotes = quotes.without(np.concatenate(found), "far off the smile")
    return quotes


def _from_delta(rows: Rows) -> Floats:
    delta = rows.delta / (100 if np.nanmax(np.abs(rows.delta)) > 1 else 1)
    is_put = (delta < 0) | (rows.kind == "put")
    deviation = rows.mid * np.sqrt(rows.maturity)
    return np.asarray(
        deviation * (deviation / 2 - ndtri(np.where(is_put, 1 - np.abs(delta), delta)))
    )


def _has_other_side(rows: Rows) -> NDArray[np.bool_]:
    """An in-the-money quote is mostly intrinsic value, so it is used only in a one-sided chain."""
    unwanted = np.zeros(len(rows.mid), bool)
    for expiry in rows.expiries():
        kind, above = rows.kind[expiry], rows.log_strike[expiry] > 0
        inside, outside = (
            kind == np.where(above, *sides) for sides in (("put", "call"), ("call", "put"))
        )
        for wing in above, ~above:
            unwanted[expiry] |= wing & inside & (wing & outside).any()
    return unwanted


def _vols(rows: Rows, prices: Floats) -> Floats:
    side = np.select([rows.kind == "call", rows.kind == "put"], [1.0, -1.0], 0.0)
    unit_price = prices / (rows.discount * rows.forward)
    unit_price -= np.maximum(-side * np.expm1(rows.log_strike), 0)
    return invert(np.nan_to_num(unit_price), rows.maturity, rows.log_strike).vol
