"""Black's formula and its inverse for estimates, which need only eleven digits.

NumPy takes a hundred small steps for them, so the native library does them if it is installed,
whichever back end simulates. All arrays have one axis, and prices are unit prices.
"""

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.backends.selection import compiled_finish
from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.products.black import ROUGHLY, unit_price, unit_vega
from gpu_rbergomi.products.inversion import invert
from gpu_rbergomi.products.status import all_ok


def vols_of(
    price: Floats, maturity: Floats, log_strike: Floats
) -> tuple[Floats, Floats, NDArray[np.str_]]:
    """The vols, their vegas, and their statuses."""
    status = all_ok(len(price))
    rest: Flags | slice = slice(None)
    if compiled := compiled_finish():
        vol, vega, left = compiled.vols(price, maturity, log_strike)
        if not left:
            return vol, vega, status
        rest = np.isnan(vol)
    else:
        vol, vega = np.empty((2, len(price)))
    vol[rest], status[rest] = invert(price[rest], maturity[rest], log_strike[rest], ROUGHLY)
    vega[rest] = unit_vega(vol[rest], maturity[rest], log_strike[rest])
    return vol, vega, status


def prices_of(vol: Floats, maturity: Floats, log_strike: Floats) -> tuple[Floats, Floats]:
    """The prices and their vegas."""
    rest: Flags | slice = slice(None)
    if compiled := compiled_finish():
        price, vega, left = compiled.prices(vol, maturity, log_strike)
        if not left:
            return price, vega
        rest = np.isnan(price)
    else:
        price, vega = np.empty((2, len(vol)))
    price[rest] = unit_price(vol[rest], maturity[rest], log_strike[rest], ROUGHLY)
    vega[rest] = unit_vega(vol[rest], maturity[rest], log_strike[rest])
    return price, vega
