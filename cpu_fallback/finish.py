"""The last steps of a price, which take NumPy many small ones: black_tile.h and smile_tile.h."""

import ctypes
from collections.abc import Callable

import numpy as np

from cpu_fallback.addresses import Addresses
from cpu_fallback.library import SmileTask
from gpu_rbergomi.common.arrays import Floats, Integers


class CompiledFinish:
    """`vols` and `prices` give their answers, the vegas, and how many answers they left as NaN."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library

    def vols(self, price: Floats, maturity: Floats, k: Floats) -> tuple[Floats, Floats, int]:
        return _called(self._library.rb_implied_vols, price, maturity, k)

    def prices(self, vol: Floats, maturity: Floats, k: Floats) -> tuple[Floats, Floats, int]:
        return _called(self._library.rb_unit_prices, vol, maturity, k)

    def read_smiles(
        self,
        at_nodes: tuple[Floats, Floats],
        by_option: tuple[Floats, Floats, Integers, Integers],
        caution: float,
        steepness: float,
    ) -> Floats:
        """The arrays are those of `SmileTask`, in its order."""
        address = Addresses()
        vol, errors = at_nodes
        place, level, first, count = by_option
        out = np.empty((2 + len(errors), len(place)))
        inputs = map(address, (vol, errors, place, level))
        places = address(first, np.int64), address(count, np.int64)
        outputs = address(np.empty(len(vol))), address(out)
        task = SmileTask(len(vol), len(place), len(errors), *inputs, *places, *outputs)
        self._library.rb_read_smiles(task, caution, steepness)
        return out


def _called(
    function: Callable[..., int], given: Floats, maturity: Floats, k: Floats
) -> tuple[Floats, Floats, int]:
    if not len(given) == len(maturity) == len(k):
        raise ValueError("the library would read past the end of an array")
    address = Addresses()
    out = np.empty((2, len(given)))
    left = function(len(given), address(given), address(maturity), address(k), address(out))
    return out[0], out[1], left
