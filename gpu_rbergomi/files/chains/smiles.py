"""From usable rows to one implied vol at each strike."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.files.chains import strays
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.files.chains.rows import Rows
from gpu_rbergomi.files.terms.layout import Remarks
from gpu_rbergomi.products.european import log_ratio

NO_VOL, STRAY = "with no implied vol", "far off the smile"
_STALE_DAYS = 7


def smiles(rows: Rows, are_prices: bool, remarks: Remarks) -> Quotes:
    rows.log_strike = np.where(
        np.isnan(rows.strike), rows.log_strike, log_ratio(rows.strike, rows.forward)
    )
    if not are_prices and np.isnan(rows.log_strike).all():
        remarks.note("Deltas are forward deltas: N(d₊) for a call, and −N(−d₊) for a put.")
        rows.log_strike = _from_delta(rows)
    rows.drop(~(np.abs(rows.log_strike) < 50), "with no strike")
    rows.drop(_has_other_side(rows), "in the money, where the other side is used")
    if are_prices:
        # Any move of the spot since then is in such a price, and swamps its time value.
        inside = rows.kind == np.where(rows.log_strike > 0, "put", "call")
        rows.drop(inside & (rows.idle_days > _STALE_DAYS), "in the money and not traded for a week")
        rows.bid, rows.ask, rows.mid = (rows.vols(side) for side in (rows.bid, rows.ask, rows.mid))
        rows.drop(np.isnan(rows.mid) | (np.isnan(rows.bid) != np.isnan(rows.ask)), NO_VOL)
    rows.drop(~((rows.mid > 0.005) & (rows.mid < 20)), NO_VOL)

    arrays = rows.maturity, rows.log_strike, rows.mid, rows.bid, rows.ask, rows.forward
    quotes = Quotes(*arrays, rows.discount, dropped=dict(rows.dropped)).sorted()
    same = (np.diff(quotes.maturity) == 0) & (np.diff(quotes.log_strike) == 0)
    quotes = quotes.without(np.append(False, same), "repeated")
    for test in strays.among_neighbours, strays.from_the_money_outward:
        found = [test(quotes, where) for _, where in quotes.expiries()]
        quotes = quotes.without(np.concatenate(found), STRAY)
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
