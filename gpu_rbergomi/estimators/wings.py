"""When a far option's price is known well enough, though its vol is not."""

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.products.black import distance

_ONE_DELTA = 2.33  # standard deviations from the forward
_PINNED = 1e-5  # as a share of the forward


def is_wing(log_strike: Floats, maturity: Floats, vol: Floats) -> Flags:
    """Beyond 1 delta. A price with no vol counts as a wing."""
    return np.asarray(~(distance(log_strike, vol * np.sqrt(maturity)) < _ONE_DELTA))


def is_pinned_wing(log_strike: Floats, maturity: Floats, vol: Floats, price_error: Floats) -> Flags:
    """`price_error` is the 95% bound on the unit price."""
    return is_wing(log_strike, maturity, vol) & (price_error < _PINNED)
