"""The Volterra kernel on steps of length 1, and tables of what is smooth in the Hurst exponent.

A column of Hurst exponents gives a row for each. Powers are taken as exponentials, because NumPy
has short cuts for a few lone exponents, and a row's bits must not depend on its neighbours.
"""

from typing import TypeVar

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from gpu_rbergomi.common.arrays import Floats

Hurst = TypeVar("Hurst", float, Floats)
_TERMS = 24

NODES = (chebpts1(_TERMS)[:, None] + 1) / 4
"""A column of the exponents at which a table is made."""

_ORDERS = np.arange(_TERMS)
_TO_SERIES = (
    chebvander(4 * NODES[:, 0] - 1, _TERMS - 1).T * np.where(_ORDERS, 2, 1)[:, None] / _TERMS
)


def weights(hurst: float | Floats, steps: int) -> Floats:
    """The average of the kernel √(2H) t^(H − ½) over [j, j + 1], for each j below `steps`.

    These are the paper's b_k^α, in a form that does not divide by α, which is 0 at H = ½.
    """
    power, j = hurst + 0.5, np.arange(1.0, steps)
    # (j + 1)^power − j^power
    differences = np.exp(power * np.log(j)) * np.expm1(power * np.log1p(1 / j))
    return _after_one(np.sqrt(2 * hurst) / power, differences)


def cell_weights(hurst: float | Floats, steps: int) -> Floats:
    """The average of `weights` as time runs through a step: the second differences of the kernel's
    second integral."""
    power, j = hurst + 1.5, np.arange(1.0, steps)
    # (1 + 1/j)^power + (1 − 1/j)^power − 2, in a form that loses no digits however large j is
    inverse = 1 / j[1:]
    middle, gap = power / 2 * np.log1p(-inverse * inverse), power * np.arctanh(inverse)
    bends = np.empty(np.broadcast_shapes(np.shape(power), j.shape))
    bends[..., 1:] = 2 * np.expm1(middle) * np.cosh(gap) + 4 * np.sinh(gap / 2) ** 2
    bends[..., :1] = np.exp2(power) - 2
    differences = np.exp(power * np.log(j)) * bends
    return _after_one(np.sqrt(2 * hurst) / (power * (power - 1)), differences)


def kernel_weights(hurst: float | Floats, steps: int, by_cells: bool) -> Floats:
    return (cell_weights if by_cells else weights)(hurst, steps)


def residual_weight(hurst: Hurst) -> Hurst:
    """√(1 − weights[0]²): what the nearest step adds beyond its Brownian increment."""
    return (0.5 - hurst) / (0.5 + hurst)


def _after_one(scale: float | Floats, differences: Floats) -> Floats:
    found = np.ones((*differences.shape[:-1], differences.shape[-1] + 1))
    found[..., 1:] = differences
    return found * scale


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
