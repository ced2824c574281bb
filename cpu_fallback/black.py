"""The host's side of black_tile.h."""

import ctypes
from collections.abc import Callable

import numpy as np

from cpu_fallback.addresses import Addresses
from gpu_rbergomi.common.arrays import Floats


class CompiledBlack:
    """Each method gives its answers, their vegas, and how many answers it left as NaN."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library

    def vols(self, price: Floats, maturity: Floats, k: Floats) -> tuple[Floats, Floats, int]:
        return _called(self._library.rb_implied_vols, price, maturity, k)

    def prices(self, vol: Floats, maturity: Floats, k: Floats) -> tuple[Floats, Floats, int]:
        return _called(self._library.rb_unit_prices, vol, maturity, k)


def _called(
    function: Callable[..., int], given: Floats, maturity: Floats, k: Floats
) -> tuple[Floats, Floats, int]:
    if not len(given) == len(maturity) == len(k):
        raise ValueError("the library would read past the end of an array")
    address, out = Addresses(), np.empty((2, len(given)))
    left = function(len(given), address(given), address(maturity), address(k), address(out))
    return out[0], out[1], left
