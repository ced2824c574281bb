"""A power kernel on steps of length 1: its weights, tables of them in the Hurst exponent, and the
short sum of exponentials that makes the convolution a recursion.

A column of Hurst exponents gives a row for each. Powers are taken as exponentials, because NumPy
has shortcuts for a few lone exponents, and a row's bits must not depend on its neighbours.

One set of decays serves every H, so the models of a batch share their factors and differ only in
their loadings. The decays are those of the leading subspace of the weights' Hankel matrices, for
many H side by side (Ho and Kalman's realisation).
"""

from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from gpu_rbergomi.common.arrays import Floats, Integers, Precision

Hurst = TypeVar("Hurst", float, Floats)
_TERMS = 24

NODES = (chebpts1(_TERMS)[:, None] + 1) / 4
"""A column of the exponents at which a table is made."""

_ORDERS = np.arange(_TERMS)
_TO_SERIES = (
    chebvander(4 * NODES[:, 0] - 1, _TERMS - 1).T * np.where(_ORDERS, 2, 1)[:, None] / _TERMS
)
TOLERANCE = {"float32": 2e-6, "float64": 1e-10}
"""The error allowed in the Volterra process, as a share of its standard deviation."""

# Of the Hankel matrices. With more columns than float32 has, BLAS wakes its threads.
_ROWS, _COLUMNS, _EXPONENTS = 110, {"float32": 13, "float64": 26}, [6, 12, 18]
# Decays that miss by no more than this ratio are worth polishing, which often saves a factor.
_WITHIN_REACH, _ATTEMPTS = 2.0, 5


def weights(hurst: float | Floats, steps: int) -> Floats:
    """The average of the kernel √(2H) t^(H − ½) over [j, j + 1], for each j below `steps`.

    These are the paper's b_k^α, in a form that does not divide by α, which is 0 at H = ½.
    """
    power = hurst + 0.5
    j = np.arange(1.0, steps)
    # (j + 1)^power − j^power
    differences = np.exp(power * np.log(j)) * np.expm1(power * np.log1p(1 / j))
    return _after_one(np.sqrt(2 * hurst) / power, differences)


def cell_weights(hurst: float | Floats, steps: int) -> Floats:
    """The average of `weights` as time runs through a step: the second differences of the kernel's
    second integral."""
    power = hurst + 1.5
    j = np.arange(1.0, steps)
    # (1 + 1/j)^power + (1 − 1/j)^power − 2, in a form that loses no digits however large j is
    inverse = 1 / j[1:]
    middle = power / 2 * np.log1p(-inverse * inverse)
    gap = power * np.arctanh(inverse)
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
    products = np.ones((*differences.shape[:-1], differences.shape[-1] + 1))
    products[..., 1:] = differences
    return products * scale


def tabulated(values: Floats, error: float) -> Floats:
    """Chebyshev's series for each column, up to the last term above this share of the largest
    value. There is a row of values for each of the `NODES`."""
    series = _product(_TO_SERIES, values)
    is_large = np.abs(series).max(axis=1) > error * np.abs(values).max()
    return series[: 1 + is_large.nonzero()[0][-1]]


def looked_up(table: Floats, hurst: Floats) -> Floats:
    """A row for each exponent."""
    powers = np.empty((len(hurst), len(table)), complex)  # of exp(iθ), whose real parts are cos nθ
    powers[:, 0] = 1
    powers[:, 1:] = np.exp(1j * np.arccos(4 * hurst - 1))[:, None]
    return _product(powers.cumprod(axis=1).real, table)


def _product(left: Floats, right: Floats) -> Floats:
    """Not by BLAS, where a row's last bits can depend on its neighbours. Its threads also spin for
    a tenth of a second afterwards, on the cores that simulate."""
    return np.asarray(np.einsum("ij,jk->ik", *map(np.ascontiguousarray, (left, right))))


def fit_exponentials(steps: int, by_cells: bool, dtype: Precision) -> tuple[Floats, Floats]:
    """The fewest decays, and a row of loadings for each of the `NODES`, that give

    weights[1 + j] ≈ Σ loadings · decays**j.
    """
    if steps == 1:
        return np.empty(0), np.empty((len(NODES), 0))
    # The process has the variance steps^(2H), and its error has the variance Σ misfit².
    deviations = np.exp(NODES * np.log(steps))
    shifts = _sample(max(steps // 4, min(steps, _COLUMNS[dtype])), _COLUMNS[dtype])
    weights = kernel_weights(NODES, steps + shifts[-1] + 1, by_cells)[:, 1:] / deviations
    # Distant weights vary slowly, so a few of them can each stand for their neighbours.
    lags = _sample(steps - 1, _ROWS)
    emphasis = np.sqrt(np.gradient(lags)) if len(lags) > 1 else np.ones(1)
    wanted = (emphasis * weights[:, lags]).T
    for decays in _decays(weights[_EXPONENTS], lags[:, None] + shifts, emphasis):
        for attempt in range(_ATTEMPTS):
            # The loadings are fitted after the decays are rounded, and so make up for the rounding.
            rounded = np.unique(decays.clip(1e-9, 1).astype(dtype)).astype(np.float64)
            exponents = np.outer(lags.astype(float), np.log(rounded))
            powers = emphasis[:, None] * np.exp(exponents)
            loadings = np.linalg.lstsq(powers, wanted, rcond=1e-14)[0]
            misfits = wanted - powers @ loadings
            error = np.linalg.norm(misfits, axis=0).max() / TOLERANCE[dtype]
            if error <= 1:
                return rounded, loadings.T * deviations
            if error > _WITHIN_REACH and not attempt:
                break
            decays = rounded ** np.exp(_better_rates(powers, exponents, loadings, misfits))
    raise ArithmeticError(f"no sum of exponentials fits {steps} steps: use convolution='fft'")


def _better_rates(powers: Floats, exponents: Floats, loadings: Floats, misfits: Floats) -> Floats:
    """A step of Gauss and Newton in the logarithms of the rates, with the loadings projected out
    (Kaufman's form). Each H weighs as much as its misfit, as the worst of them is what counts."""
    slopes = powers * exponents
    slopes -= powers @ np.linalg.lstsq(powers, slopes, rcond=1e-14)[0]
    weighted = loadings * np.linalg.norm(misfits, axis=0)
    curvature = (slopes.T @ slopes) * (weighted @ loadings.T)
    gradient = (slopes.T @ misfits * weighted).sum(axis=1)
    return np.asarray(np.linalg.lstsq(curvature, gradient, rcond=1e-13)[0].clip(-0.5, 0.5))


def _sample(count: int, most: int) -> Integers:
    """Of the whole numbers below `count`: all the first, and then ever fewer."""
    return np.unique(np.geomspace(1, count, most).round().astype(np.int64)) - 1


def _decays(weights: Floats, lags: Integers, emphasis: Floats) -> Iterator[Floats]:
    """The best one, the best two, and so on. They are found as what a step takes off, which keeps
    the digits of the slowest."""
    hankel, later = (np.hstack(list(weights[:, at] * emphasis[:, None])) for at in (lags, lags + 1))
    left, strengths, right = np.linalg.svd(hankel, full_matrices=False)
    most = int(np.count_nonzero(strengths))
    losses = left[:, :most].T @ (hankel - later) @ right[:most].T / strengths[:most]
    for count in range(1, most + 1):
        yield 1 - np.linalg.eigvals(losses[:count, :count]).real
