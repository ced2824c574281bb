"""Importance sampling for a far strike: a drift of W¹ towards the likeliest path that ends there.

That path is the nearest point, in the space of the normals, at which ln S is the log-strike. It
is found on a few cells, by Hasofer and Lind's iteration with its steps damped.
"""

import numpy as np

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.schemes.variances import Variances
from gpu_rbergomi.schemes.weights import cell_weights

PIECES = 8
"""The drift is constant on each of this many. Every grid has a whole number of cells to a piece,
and so all see the same Brownian path."""

_ITERATIONS, _SETTLING, _LONGEST_STEP, _FARTHEST = 16, 0.5, 1.5, 12.0


def likeliest_path(variances: Variances, rho: Floats, log_strike: Floats) -> Floats:
    """Each piece's increment of W¹, in its own standard deviations. Every row is by itself."""
    lags = np.subtract.outer(np.arange(PIECES), np.arange(PIECES))
    weights = variances.scales([PIECES]) * cell_weights(variances.hurst[:, None], PIECES)
    # Of each piece's ln vol, to each normal. `take` lays out one row as it does many, and so the
    # sums below run in one order.
    response = np.where(lags >= 0, weights.take(lags, axis=1), 0.0)
    log_levels = np.log(variances.by_step([PIECES])[0]) / 2 - (response * response).sum(axis=2)
    rho, point = rho[:, None], np.zeros((len(rho), PIECES + 1))
    normals, orthogonal, other = point[:, :PIECES], point[:, PIECES:], np.sqrt(1 - rho * rho)
    for iteration in range(_ITERATIONS):
        vols = np.exp((log_levels + (response * normals[:, None]).sum(axis=2)).clip(-40, 5))
        deviation = np.sqrt(_dot(vols, vols))
        move = rho * _dot(vols, normals) + (other * orthogonal - deviation / 2) * deviation
        by_log_vol = vols * (rho * normals + vols * (other * orthogonal / deviation - 1))
        by_normal = rho * vols + (by_log_vol[:, :, None] * response).sum(axis=1)
        slope = np.concatenate([by_normal, other * deviation], axis=1)
        # Onto the tangent plane, and along it some of the way to its nearest point.
        across = slope / _dot(slope, slope)
        onto, along = across * (log_strike[:, None] - move), across * _dot(slope, point) - point
        point += _at_most(onto + along / (2 + iteration * _SETTLING), _LONGEST_STEP)
    # The rougher the variance, the more a burst at any time will do. So the drift is spread out.
    normals += (0.5 - variances.hurst[:, None]) * (normals.mean(axis=1, keepdims=True) - normals)
    return np.nan_to_num(_at_most(normals, _FARTHEST))


def drifts(path: Floats, steps: int) -> Floats:
    """What `likeliest_path` adds to each normal of a grid."""
    return np.asarray(path.repeat(steps // PIECES, axis=1) * (PIECES / steps) ** 0.5)


def volterra_of(drifts: Floats, weights: Floats) -> Floats:
    """What the drifts add to each cell's Y, for scenarios with these weights."""
    steps = drifts.shape[1]
    reach, added = weights[:steps].cumsum(), np.zeros_like(drifts)
    starts = range(0, steps, steps // PIECES)
    for start, change in zip(starts, np.diff(drifts[:, starts], prepend=0).T, strict=True):
        added[:, start:] += change[:, None] * reach[: steps - start]
    return added


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray((left * right).sum(axis=1, keepdims=True))


def _at_most(vectors: Floats, length: float) -> Floats:
    return vectors * (length / np.maximum(np.sqrt(_dot(vectors, vectors)), length))
