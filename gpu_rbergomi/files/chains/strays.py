"""Finds the quotes of one expiry that no smile could hold, such as those left from another day."""

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.files.chains.quotes import Quotes

# A quote strays if its whole spread misses the expected vol by this share.
_MISS = 0.15

# Across a gap in strikes a wing may steepen. This is by how much, in σ√T for each unit of k.
_STEEPENING = 0.15


def among_neighbours(quotes: Quotes, where: slice) -> NDArray[np.bool_]:
    """Judged by the median of the lines through each two of its six nearest neighbours."""
    k, vol = quotes.log_strike[where], quotes.mid[where]
    strays = np.zeros(len(k), bool)
    if len(k) >= 12:  # with fewer, a smile's own bend would look like a stray
        own = np.arange(3, len(k) - 3)[:, None]
        a, b = (own + np.array([-3, -2, -1, 1, 2, 3])[pick] for pick in np.triu_indices(6, 1))
        expected = np.median(vol[a] + (vol[b] - vol[a]) * (k[own] - k[a]) / (k[b] - k[a]), axis=1)
        low, high = (side[3:-3] for side in _spread(quotes, where))
        strays[3:-3] = (low > expected * (1 + _MISS)) | (high < expected * (1 - _MISS))
    return strays


def from_the_money_outward(quotes: Quotes, where: slice) -> NDArray[np.bool_]:
    """Judged by the line through the quotes already accepted, so that a run of stale quotes in
    a wing cannot vouch for itself."""
    k, vol, (low, high) = quotes.log_strike[where], quotes.mid[where], _spread(quotes, where)
    strays, money = np.zeros(len(k), bool), int(np.argmin(np.abs(k)))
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
