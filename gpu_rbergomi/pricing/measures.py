"""Prices in a form that can be added and subtracted, and still give a true error.

Greeks, skews and a book's totals are sums of prices that share their paths. So each price has a
last axis with its estimate, its signed bias, and its value with each scramble left out.
"""

from typing import NamedTuple, Self

import numpy as np

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.backends.types import SCRAMBLES
from gpu_rbergomi.estimators.scrambles import jackknife_error

ESTIMATE, BIAS, REPLICATES = 0, 1, slice(2, 2 + SCRAMBLES)
EXACT = (np.arange(REPLICATES.stop) != BIAS).astype(float)
"""That axis for a number that is exactly 1."""

SUFFIXES = "", "_stderr", "_bias"
"""What a result adds to a name for each field of a `Measure`."""


class Measure(NamedTuple):
    value: Floats
    stderr: Floats
    bias: Floats

    @classmethod
    def of(cls, columns: Floats) -> Self:
        error = jackknife_error(columns[..., REPLICATES])
        return cls(columns[..., ESTIMATE], error, np.abs(columns[..., BIAS]))
