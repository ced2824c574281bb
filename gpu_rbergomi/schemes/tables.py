"""What is smooth in the Hurst exponent is read from a table, so a new H costs no time."""

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from gpu_rbergomi.arrays import Floats

_TERMS = 24

NODES = (chebpts1(_TERMS)[:, None] + 1) / 4
"""A column of the exponents at which a table is made."""

_ORDERS = np.arange(_TERMS)


def tabulated(values: Floats) -> Floats:
    """Chebyshev's series for each column. There is a row of values for each of the `NODES`."""
    return np.asarray(np.linalg.solve(chebvander(4 * NODES[:, 0] - 1, _TERMS - 1), values), float)


def looked_up(table: Floats, hurst: Floats) -> Floats:
    """A row for each exponent. The product is of a stack of single rows, which BLAS takes one by
    one. So a row's bits do not depend on its neighbours."""
    return np.asarray((np.cos(np.arccos(4 * hurst - 1)[:, None, None] * _ORDERS) @ table)[:, 0])
