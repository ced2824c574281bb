"""What a sample of a column's cells shows."""

from collections.abc import Callable, Sequence

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.tables.numbers import rough_number

BLANKS = {"-", "--", "na", "n/a", "#n/a", "nan", "null", "none"}


def mostly(test: Callable[[str], object], cells: Sequence[str]) -> bool:
    """Of those that do not stand for a blank."""
    distinct = [cell for cell in set(cells) if cell.lower() not in BLANKS]
    return 2 * sum(bool(test(cell)) for cell in distinct) > len(distinct)


def is_number(cell: str) -> bool:
    return rough_number(cell) is not None


def values(cells: Sequence[str]) -> Floats:
    return np.array([value for cell in cells if (value := rough_number(cell)) is not None])
