"""Richardson extrapolation over three grids of cells that share their Brownian paths."""

import math

import numpy as np

from gpu_rbergomi.common.arrays import Floats

GRIDS, RATIO = 3, 4
"""How many grids there are, and the ratio of the steps of one to those of the next."""
FEWEST_STEPS = 64
"""For all of them."""


def grid_steps(finest: int) -> tuple[int, ...]:
    """Below `FEWEST_STEPS` there are only two grids."""
    return tuple(
        finest // RATIO**grid for grid in range(GRIDS - 1 if finest < FEWEST_STEPS else GRIDS)
    )


def order(hurst: Floats, seen: Floats) -> Floats:
    """The p with which the error falls as steps^−p, on a grid that sees this share of the vol.

    The correction cancels the error of order 3H + ½, and leaves one of order 2H + 1. But it matches
    moments, and where a cell hides most of the vol those rest on spikes too rare to move a price.
    """
    return 3 * hurst + 0.5 + (0.5 - hurst) * seen


def slowest_order(hurst: Floats, squared_scale: Floats) -> Floats:
    """A bound on the order of the error that extrapolation leaves. It is at most 1.

    Refining the grid by a factor of e adds 2H η² dt^(2H) to the variance of ln V. Where that is
    above 1, a few spikes hold most of the variance, and every grid finds new ones. The formula is
    not derived: it lies just below the orders that were measured there.
    """
    intermittency = 8 * hurst * squared_scale
    return np.asarray(np.minimum(3 * hurst + 0.5 / np.maximum(intermittency**2, 0.5), 1))


def richardson_weights(hurst: Floats, squared_scales: Floats, damping: Floats) -> Floats:
    """Weights on the grids: for the extrapolated price, and for the bias that it leaves.

    The two finer grids give the price, and the two coarser a worse one. Their difference is
    extrapolated in turn, as if it fell no faster than the error that was removed, nor than
    `slowest_order`. With only two grids, the bias is taken to be the finer one's own.
    """
    orders = order(hurst[:, None], damping[:, :-1] * damping[:, 1:])
    slowest = np.minimum(orders[:, 0], slowest_order(hurst, squared_scales[:, 0]))
    return _richardson_weights(orders, slowest)


def mapped_richardson_weights(subgrid: Floats, subgrid_log_variance: Floats) -> Floats:
    """The same for any kernel, with no correction. `subgrid` is the variance of X that each grid's
    cells miss, which goes as dt^(2H) for a power. So it tells which H the kernel acts like between
    two grids. `subgrid_log_variance` is about what the finest misses of the variance of ln V."""
    hurst = (np.diff(np.log(np.maximum(subgrid, 1e-300))) / (2 * math.log(RATIO))).clip(0, 0.5)
    orders = order(hurst, np.zeros(()))
    return _richardson_weights(
        orders, np.minimum(orders[:, 0], slowest_order(hurst[:, 0], subgrid_log_variance / 2))
    )


def leveraged_richardson_weights(grids: int) -> Floats:
    """A leverage is held over each cell, which errs at first order; and it misses a part of how the
    spot and the vol move together there, at an order of H + ½ and above. These two orders are not
    derived. On fits to SPX the error fell at about the first, and what was left no more slowly than
    at the second."""
    return np.asarray(_richardson_weights(np.full((1, grids - 1), 0.85), np.array([0.5]))[0])


def _richardson_weights(orders: Floats, slowest: Floats) -> Floats:
    fine, *coarser, rest = 1 / np.expm1(math.log(RATIO) * np.array([*orders.T, slowest]))
    if not coarser:
        return np.array([[1 + fine, -fine], [rest, -rest]]).transpose(2, 0, 1)
    nothing = 0 * fine
    (coarse,) = coarser
    better, worse = np.array([[1 + fine, -fine, nothing], [nothing, 1 + coarse, -coarse]])
    return np.array([better, (better - worse) * rest]).transpose(2, 0, 1)
