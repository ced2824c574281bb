"""Put-call parity: C − P = discount · (forward − K)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.files.chains.rows import Rows

# Parity is fitted to the strikes nearest the money, where both sides trade.
_FEWEST_PAIRS, _MOST_PAIRS = 3, 40

Places = NDArray[np.intp]


class Parity(NamedTuple):
    forward: float
    discount: float
    scatter: float
    """Of the forwards that single strikes give."""
    discount_error: float
    bend: float
    """The discount that the upper half of the strikes gives, less the lower half's."""


Lines = list[tuple[Places, Parity]]
"""The rows of each expiry that has a line, with that line."""


def pairs(rows: Rows, expiry: Places) -> tuple[Places, Places]:
    """The calls and the puts that share a strike near the money, by rising strike."""
    calls, puts = (expiry[rows.kind[expiry] == kind] for kind in ("call", "put"))
    _, of_calls, of_puts = np.intersect1d(
        rows.strike[calls], rows.strike[puts], return_indices=True
    )
    calls, puts = calls[of_calls], puts[of_puts]
    near = np.sort(np.argsort(np.abs(rows.mid[calls] - rows.mid[puts]))[:_MOST_PAIRS])
    return calls[near], puts[near]


def parity(rows: Rows, expiry: Places) -> Parity | None:
    """By medians, so that a stale quote does not move it. None with too few pairs."""
    calls, puts = pairs(rows, expiry)
    if len(calls) < _FEWEST_PAIRS:
        return None
    strike = rows.strike[calls]
    difference = rows.mid[calls] - rows.mid[puts]
    discount = -_slope(strike, difference)
    if not discount > 0:
        return None
    forwards = strike + difference / discount
    half = len(strike) // 2
    forward = float(np.median(forwards))
    # Steps between neighbours measure the noise, and hardly see a smooth bend.
    steps = np.diff(forwards, 2) if len(strike) > 4 else np.diff(forwards)
    noise = max(np.median(np.abs(steps)), np.median(np.nan_to_num(rows.ask - rows.bid)[calls]) / 20)
    lower, upper = slice(half + 1), slice(half, None)
    return Parity(
        forward,
        discount,
        scatter=float(np.median(np.abs(forwards - forward))),
        discount_error=float(discount * noise / (strike.std() * np.sqrt(len(strike)))),
        bend=_slope(strike[lower], difference[lower]) - _slope(strike[upper], difference[upper]),
    )


def lines(rows: Rows) -> Lines:
    return [(expiry, line) for expiry in rows.expiries() if (line := parity(rows, expiry))]


def typical_discount(rows: Rows) -> float:
    """NaN if no expiry has one."""
    discounts = [line.discount for _, line in lines(rows)]
    return float(np.median(discounts)) if discounts else np.nan


def _slope(strike: Floats, difference: Floats) -> float:
    one, other = np.triu_indices(len(strike), 1)
    gaps = strike[one] - strike[other]
    wide = np.abs(gaps) >= np.median(np.abs(gaps))  # a slope between neighbours is mostly ticks
    return float(np.median(((difference[one] - difference[other]) / gaps)[wide]))
