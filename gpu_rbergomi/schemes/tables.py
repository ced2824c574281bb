"""What is smooth in the Hurst exponent is read from a table, so a new H costs no time."""

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from gpu_rbergomi.arrays import Floats

_TERMS = 24

NODES = (chebpts1(_TERMS)[:, None] + 1) / 4
"""A column of the exponents at which a table is made."""

_ORDERS = np.arange(_TERMS)
_TO_SERIES = (
    chebvander(4 * NODES[:, 0] - 1, _TERMS - 1).T * np.where(_ORDERS, 2, 1)[:, None] / _TERMS
)


def tabulated(values: Floats) -> Floats:
    """Chebyshev's series for each column. There is a row of values for each of the `NODES`."""
    return _product(_TO_SERIES, values)


def looked_up(table: Floats, hurst: Floats) -> Floats:
    """A row for each exponent."""
    return _product(np.cos(np.arccos(4 * hurst - 1)[:, None] * _ORDERS), table)


def _product(left: Floats, right: Floats) -> Floats:
    """Not by BLAS, where a row's last bits can depend on its neighbours. Its threads also spin for
    a tenth of a second afterwards, on the cores that simulate."""
    return np.asarray(np.einsum("ij,jk->ik", *map(np.ascontiguousarray, (left, right))))
