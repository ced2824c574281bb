"""What a contract symbol such as SPXW270319C05000000 says."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.files.tables.columns import SIDES, Columns
from gpu_rbergomi.files.tables.dates import read_dates

_SYMBOL = re.compile(r"(?:O:)?([A-Z]+\d?) *(\d{6})([CP])(\d{8})")


class Symbols(NamedTuple):
    """Blank or NaN where a row has no such symbol."""

    root: NDArray[np.str_]
    expiry: Floats
    kind: NDArray[np.str_]
    strike: Floats


def read_symbols(columns: Columns) -> Symbols:
    cells = columns.text("symbol") if "symbol" in columns else [""] * len(columns)
    matches = [_SYMBOL.fullmatch(cell.upper()) for cell in cells]
    return Symbols(
        np.array([match[1] if match else "" for match in matches]),
        read_dates([f"20{match[2]}" if match else "" for match in matches], None)[0],
        np.array([SIDES[match[3].lower()] if match else "" for match in matches]),
        np.array([int(match[4]) / 1000 if match else np.nan for match in matches]),
    )
