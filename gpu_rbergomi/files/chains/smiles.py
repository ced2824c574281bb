"""From usable rows to one implied vol at each strike, without those that no smile could hold."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.files.chains.rows import Rows
from gpu_rbergomi.files.diagnostics import Diagnostics
from gpu_rbergomi.products.european import log_ratio

NO_VOL, STRAY = "with no implied vol", "far off the smile"
_STALE_DAYS = 7
# A quote strays if its whole spread misses the expected vol by this share.
_MISS = 0.15

# Across a gap in strikes a wing may steepen. This is by how much, in σ√T for each unit of k.
_STEEPENING = 0.15


def smiles(rows: Rows, are_prices: bool, diagnostics: Diagnostics) -> Quotes:
    rows.log_strike = np.where(
        np.isnan(rows.strike), rows.log_strike, log_ratio(rows.strike, rows.forward)
    )
    if not are_prices and np.isnan(rows.log_strike).all():
        diagnostics.note("Deltas are forward deltas: N(d₊) for a call, and −N(−d₊) for a put.")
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
    for test in among_neighbours, from_the_money_outward:
        faults = [test(quotes, where) for _, where in quotes.expiries()]
        quotes = quotes.without(np.concatenate(faults), STRAY)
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
        kind = rows.kind[expiry]
        above = rows.log_strike[expiry] > 0
        inside, outside = (
            kind == np.where(above, *sides) for sides in (("put", "call"), ("call", "put"))
        )
        for wing in above, ~above:
            unwanted[expiry] |= wing & inside & (wing & outside).any()
    return unwanted


def among_neighbours(quotes: Quotes, where: slice) -> NDArray[np.bool_]:
    """Judged by the median of the lines through each two of its six nearest neighbours."""
    k, vol = quotes.log_strike[where], quotes.mid[where]
    strays = np.zeros(len(k), bool)
    if len(k) >= 12:  # with fewer, a smile's own bend would look like a stray
        middles = np.arange(3, len(k) - 3)[:, None]
        a, b = (middles + np.array([-3, -2, -1, 1, 2, 3])[pick] for pick in np.triu_indices(6, 1))
        expected = np.median(
            vol[a] + (vol[b] - vol[a]) * (k[middles] - k[a]) / (k[b] - k[a]), axis=1
        )
        low, high = (side[3:-3] for side in _spread(quotes, where))
        strays[3:-3] = (low > expected * (1 + _MISS)) | (high < expected * (1 - _MISS))
    return strays


def from_the_money_outward(quotes: Quotes, where: slice) -> NDArray[np.bool_]:
    """Judged by the line through the quotes already accepted, so that a run of stale quotes in
    a wing cannot vouch for itself."""
    k = quotes.log_strike[where]
    vol = quotes.mid[where]
    low, high = _spread(quotes, where)
    strays = np.zeros(len(k), bool)
    money = int(np.argmin(np.abs(k)))
    if len(k) < 6:
        return strays
    for step, end in (1, len(k)), (-1, -1):
        accepted = [place for place in (money - step, money) if 0 <= place < len(k)]
        for place in range(money + step, end, step):
            last, earlier = accepted[-1], accepted[-5:][0]
            slope = (vol[last] - vol[earlier]) / (k[last] - k[earlier]) if last != earlier else 0
            ends = vol[last], vol[last] + slope * (k[place] - k[last])
            room = _STEEPENING * abs(k[place] - k[last]) / np.sqrt(quotes.maturity[where.start])
            above = low[place] > max(ends) * (1 + _MISS) + room
            strays[place] = above or high[place] < min(ends) * (1 - _MISS) - room
            if not strays[place]:
                accepted.append(place)
    return strays


def _spread(quotes: Quotes, where: slice) -> tuple[Floats, Floats]:
    return np.fmin(quotes.bid, quotes.mid)[where], np.fmax(quotes.ask, quotes.mid)[where]
