"""What is smooth in the Hurst exponent is read from a table, so a new H costs no time."""

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from gpu_rbergomi.common.arrays import Floats

_TERMS = 24

NODES = (chebpts1(_TERMS)[:, None] + 1) / 4
"""A column of the exponents at which a table is made."""

_ORDERS = np.arange(_TERMS)
_TO_SERIES = (
    chebvander(4 * NODES[:, 0] - 1, _TERMS - 1).T * np.where(_ORDERS, 2, 1)[:, None] / _TERMS
)


def tabulated(values: Floats, error: float) -> Floats:
    """Chebyshev's series for each column, up to the last term above this share of the largest
    value. There is a row of values for each of the `NODES`."""
    series = _product(_TO_SERIES, values)
    is_large = np.abs(series).max(axis=1) > error * np.abs(values).max()
    return series[: 1 + is_large.nonzero()[0][-1]]


def looked_up(table: Floats, hurst: Floats) -> Floats:
    """A row for each exponent."""
    powers = np.empty((len(hurst), len(table)), complex)  # of exp(iθ), whose real parts are cos nθ
    powers[:, 0], powers[:, 1:] = 1, np.exp(1j * np.arccos(4 * hurst - 1))[:, None]
    return _product(powers.cumprod(axis=1).real, table)


def _product(left: Floats, right: Floats) -> Floats:
    """Not by BLAS, where a row's last bits can depend on its neighbours. Its threads also spin for
    a tenth of a second afterwards, on the cores that simulate."""
    return np.asarray(np.einsum("ij,jk->ik", *map(np.ascontiguousarray, (left, right))))
