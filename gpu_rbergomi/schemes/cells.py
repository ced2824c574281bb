"""The scheme for continuous time. Each step is a *cell*, and takes its vol from the average of Y
over the cell, as far as the grid's normals show it. docs/method.md derives what is done here.

Far from time 0 the increments of Y are those of a fractional Brownian motion. So all of this
depends on H alone, and on neither the number of steps nor the curve.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import gamma

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.schemes.weights import NODES, cell_weights, looked_up, tabulated

_LAGS = 16  # beyond which the grid and continuous time hardly differ
_LARGEST_EXPONENT = 25  # keeps the arithmetic finite for any η
_MEMORY = 64  # the weights that are summed. An integral stands for the rest.


class Subgrid(NamedTuple):
    """Each array has a row for each Hurst exponent."""

    own_weight: Floats
    """Of a cell's own normal, in its Y."""
    variance: Floats
    """The part of Var Y that the grid's normals do not show."""
    masses: Floats
    variograms: Floats
    """Less twice `variance`. With the masses they are a quadrature, less the grid's own sum."""

    def shortfalls(self, rates: Floats) -> tuple[Floats, Floats]:
        """∫ K(x) exp(−rate (Var(Y(t + x) − Y(t)) − 2 · variance)) dx, less the grid's sum for it;
        and the same at twice the rate. `rates` has a row for each Hurst exponent."""
        terms = rates[..., None] * -self.variograms[:, None]
        np.expm1(np.minimum(terms, _LARGEST_EXPONENT / 2, out=terms), out=terms)
        weighted = terms * self.masses[:, None]
        once = weighted.sum(axis=-1)
        return once, 2 * once + np.multiply(weighted, terms, out=weighted).sum(axis=-1)


def subgrid_part(hurst: Floats) -> Subgrid:
    values = looked_up(subgrid_table(), hurst)
    root = np.sqrt(2 * hurst)[:, None]
    masses, variograms = values[:, 2:].reshape(len(hurst), 2, -1).swapaxes(0, 1)
    return Subgrid(root * values[:, :1], np.maximum(values[:, 1:2], 0), root * masses, variograms)


@cache
def subgrid_table() -> Floats:
    """Without the kernel's √(2H), which is not smooth."""
    hurst = NODES
    root = np.sqrt(2 * NODES)
    weights = cell_weights(hurst, _MEMORY + _LAGS)
    power = 2 * hurst + 1
    whole = (_MEMORY**power - (_MEMORY - 1) ** power) / power
    variance = whole - (weights[:, :_MEMORY] ** 2).sum(axis=1, keepdims=True)

    lags, widths = _quadrature()
    masses = lags ** (hurst - 0.5) * widths
    scale = gamma(hurst + 0.5) ** 2 / (gamma(2 * hurst) * np.sin(np.pi * hurst))
    columns = [weights[:, :1] / root, variance, masses, -weights[:, : _LAGS + 1] / root]
    columns += scale * lags ** (2 * hurst) - 2 * variance, _grid_variogram(hurst, weights)
    return tabulated(np.hstack(columns), error=1e-7)


def _grid_variogram(hurst: Floats, weights: Floats) -> Floats:
    """The variance of the difference between two cells' Y, from 0 to `_LAGS` cells apart."""
    lags = np.arange(_LAGS + 1)
    shifted = np.lib.stride_tricks.sliding_window_view(weights, _MEMORY, axis=1)
    older = ((shifted - shifted[:, :1]) ** 2).sum(axis=-1)
    newer = np.cumsum(weights[:, : _LAGS + 1] ** 2, axis=1) - weights[:, : _LAGS + 1] ** 2
    reach = (_MEMORY + (lags - 1) / 2) ** (2 * hurst - 2) / (1 - hurst)
    return np.asarray(newer + older + hurst * (lags * (0.5 - hurst)) ** 2 * reach)


def _gauss(count: int) -> tuple[Floats, Floats]:
    points, shares = leggauss(count)
    return (points + 1) / 2, shares / 2


def _quadrature() -> tuple[Floats, Floats]:
    """Lags and widths: crowded at 0, then even in the logarithm, then tapering over the last cell,
    as the last weight does."""
    (near, near_shares), (far, far_shares), (last, last_shares) = map(_gauss, (16, 8, 2))
    lags = [near**8, _LAGS**far, _LAGS + last]
    widths = [
        8 * near**7 * near_shares,
        np.log(_LAGS) * lags[1] * far_shares,
        (1 - last) * last_shares,
    ]
    return np.concatenate(lags), np.concatenate(widths)


class CellCoupling(NamedTuple):
    """How the price is tied to cells. `Coupling` documents the first three."""

    rho: Floats
    own_slope: Floats
    correction: Floats | None
    damping: Floats
    """The mean of √V over a cell, as a share of what the grid takes for it."""
    typical: Floats
    """In a first axis, the two numbers that tell how fast the cells' error falls."""


def cell_coupling(hurst: Floats, scales: Floats, rho: Floats, steps: Sequence[int]) -> CellCoupling:
    """`scales` and `rho` have a row for each Hurst exponent, and a column for each grid."""
    subgrid = subgrid_part(hurst)
    squared = scales * scales
    slope = scales * subgrid.own_weight
    stretch = np.hypot(1, slope)
    # The part of √V that a cell hides drives the price independently of the grid's normals,
    # which is the same as a smaller ρ.
    damping = np.exp(-0.5 * squared * subgrid.variance)
    seen = rho * np.minimum(damping * stretch, 1)

    # What the grid lacks of E[M A] and of E[M I], for each unit of E[I] and of E[B]; and what
    # it has too much of in E[M³].
    with_vol, with_variance = (2 * scales * each for each in subgrid.shortfalls(squared / 2))
    damped = rho * damping
    lean = damped * slope
    surplus = 2 / 3 * lean * lean * lean
    on_leverage = damped * damped * with_vol
    skew = damped * (with_variance - on_leverage * (1 + 2 * slope * slope)) - surplus

    taper = _taper(on_leverage, skew, 1 - seen * seen, steps)
    correction = (np.array([-surplus, on_leverage, skew]) * taper).transpose(1, 2, 0)
    return CellCoupling(seen, slope / stretch, correction, damping, np.array([squared, damping]))


def girsanov_rest(
    exponent: Floats, own_slope: Floats, has_vol_map: bool = False
) -> tuple[Floats, Floats]:
    """c₄ and c₅ of the `Formula` that gives exp(λ M − λ² I / 2) a mean of 1.

    Girsanov's density for a shift that sees its own normal has the factor Π (1 + y), with
    y = −λ · own_slope · √(V dt). M and I hold the first two terms of Σ ln(1 + y). This is Padé's
    form of the rest, y³ / (3 + 9y / 4), which cannot outgrow them.

    With a `VolMap` the slopes are inside B, and B / I is less than a typical one. So the rest is
    held back the more.
    """
    rate = -exponent * own_slope
    return rate * rate * rate / 3, (3 if has_vol_map else 0.75) * np.abs(rate)


def _taper(on_leverage: Floats, skew: Floats, left: Floats, steps: Sequence[int]) -> Floats:
    """The correction is the first term of a series. Where it is not small beside the share of the
    variance that is `left` to Black's formula, it would add only noise: at ρ = ±1 near H = ½."""
    left = np.maximum(left, 1e-12)
    squared_size = (on_leverage * on_leverage + skew * skew / left) / (left * left * steps)
    return np.asarray(1 / (1 + squared_size * squared_size))
