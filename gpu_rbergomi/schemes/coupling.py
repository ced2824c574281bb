"""How the cells of a basket's assets go together. docs/method.md derives it.

In each cell an asset takes three normals: that of its vol's driver W; that of Z, the part of its
price's driver that W leaves; and ε, for the move that comes of the vol that the grid does not show.
Under rough Bergomi the last two always have the same ratio, so they become one.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from gpu_rbergomi.backends.dated import DRIVER, MIXES, OWN, UNSEEN
from gpu_rbergomi.baskets.correlation import Law, driver_correlation, hermite_coefficients
from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.models.kernels import Kernel
from gpu_rbergomi.models.volatilities import Volatility
from gpu_rbergomi.models.volterra import closed_forms, leverage_of

_SINGULAR = 1e-10  # an eigenvalue below this is taken for 0
_LARGEST_EXPONENT = 50


def streams(law: Law) -> int:
    """How many independent normals a cell takes. One asset takes none of them, unless a leverage
    needs its spot in every cell."""
    if len(law.models) == 1 and not leverage_of(law.models[0]):
        return 0
    return sum(2 if closed_forms(model) else 3 for model in _distinct(law).models)


def _distinct(law: Law) -> Law:
    return Law(law.models[:1]) if law.share_paths else law


def decided_by(law: Law) -> tuple[object, ...]:
    """All of a law that its `mixing` depends on, which the curves are no part of."""
    return *law[1:], *((model.kernel, model.volatility, model.rho) for model in law.models)


def mixing(law: Law, dates: Floats, grids: Sequence[Integers]) -> list[list[Floats]]:
    """`DatedGrid.mixing` for each asset and grid."""
    dt = np.diff(dates, prepend=0) / np.array(grids)
    _, firsts, places = np.unique(np.log(dt).round(9), return_index=True, return_inverse=True)
    weights = _weights(_distinct(law), dt.ravel()[firsts], float(dates[-1]))
    return [list(of_asset[places.reshape(dt.shape)]) for of_asset in weights]


def _weights(law: Law, dt: Floats, horizon: float) -> Floats:
    """Of shape (assets, lengths of cell, MIXES, streams)."""
    count = len(law.models)
    rho = np.array([model.rho for model in law.models])
    prices, vols = law.matrices()
    free = np.sqrt(1 - rho * rho)
    drivers = driver_correlation(rho, prices, vols)
    own_with_driver = np.outer(free, rho) * prices - np.outer(rho, free) * vols
    correlation = np.outer(free, free) * prices + np.outer(rho, rho) * vols
    unseen, sizes = _unseen(law, drivers, dt, horizon)

    # What the assets take beside W, as weights on Z and on ε.
    is_mapped = np.array([not closed_forms(model) for model in law.models])
    angles = np.where(is_mapped, 0, np.arctan2(sizes, free))[..., None]
    apart = np.broadcast_to(np.eye(count)[is_mapped], (len(dt), is_mapped.sum(), count))
    on_own = np.hstack([np.cos(angles) * np.eye(count), 0 * apart])
    on_unseen = np.hstack([np.sin(angles) * np.eye(count), apart])

    # W takes the first streams alone, and the others take what W leaves of them.
    on_first = on_own @ own_with_driver @ _power(drivers, -0.5)
    left = on_own @ correlation @ on_own.swapaxes(1, 2) + on_unseen @ unseen @ on_unseen.swapaxes(
        1, 2
    )
    others = np.dstack([on_first, _power(left - on_first @ on_first.swapaxes(1, 2), 0.5)])
    weights = np.zeros((count, len(dt), MIXES, others.shape[-1]))
    weights[:, :, DRIVER, :count] = _power(drivers, 0.5)[:, None]
    weights[:, :, OWN] = others[:, :count].swapaxes(0, 1)
    weights[is_mapped, :, UNSEEN] = others[:, count:].swapaxes(0, 1)
    return weights


def _unseen(law: Law, drivers: Floats, dt: Floats, horizon: float) -> tuple[Floats, Floats]:
    """The correlations of the ε, and the deviation of each one's move over the cell's mean vol.

    They make the covariance of two returns over a cell what it is in continuous time. From the
    covariance of the sub-grid vols goes what the returns share already, as each cell's vol rises
    with its own normal.
    """
    models = law.models
    prices = np.array(law.correlation)
    scales = np.array([_scale(model.kernel, model.volatility, horizon) for model in models])
    own_weights = np.column_stack([model.kernel.own_weights(dt)[0] for model in models])
    subgrid = np.empty((len(dt), len(models), len(models)))
    for i, j in combinations_with_replacement(range(len(models)), 2):
        both = models[i].kernel.hidden_variance_with(models[j].kernel, dt)
        subgrid[:, i, j] = subgrid[:, j, i] = drivers[i, j] * both
    products = np.maximum(np.outer(scales, scales), 1e-12)
    of_vols = np.expm1(np.minimum(products * subgrid, _LARGEST_EXPONENT)) / products
    lean = own_weights * [model.rho for model in models]
    covariance = prices * of_vols - prices * prices * lean[:, :, None] * lean[:, None]
    deviations = np.sqrt(covariance.diagonal(0, 1, 2).clip(1e-300))
    # The kernel's sign counts, as a mapped asset's ε is turned by the sign of its slope.
    signed = np.where(own_weights < 0, -deviations, deviations)
    correlation = (covariance / signed[:, :, None] / signed[:, None]).clip(-1, 1)
    correlation = _power(np.where(np.eye(len(models)), 1, correlation), 1)
    norms = np.sqrt(correlation.diagonal(0, 1, 2))
    return correlation / norms[:, :, None] / norms[:, None], scales * deviations


def _scale(kernel: Kernel, volatility: Volatility, horizon: float) -> float:
    """The slope of ln g on X. For another map it is the typical ratio of its bend to its slope."""
    if eta := getattr(volatility, "eta", None):
        return float(eta / 2)
    return _typical_scale(volatility, round(float(kernel.variance(np.array([horizon / 2]))[0]), 12))


@lru_cache(maxsize=256)
def _typical_scale(volatility: Volatility, variance: float) -> float:
    squares = hermite_coefficients(volatility, np.array(max(variance, 1e-12))) ** 2
    orders = np.arange(len(squares))
    slopes = squares @ orders
    bends = squares @ (orders * (orders - 1))
    return float(np.sqrt(bends / slopes / variance)) if slopes > 1e-16 else 0.0


def _power(matrices: Floats, power: float) -> Floats:
    """Of symmetric ones, with no eigenvalue below 0. It is smooth in them, as a factor by Cholesky
    is not where they are singular. So nearby laws have nearby paths."""
    values, vectors = np.linalg.eigh(matrices)
    powers = np.where(values > _SINGULAR, np.maximum(values, _SINGULAR) ** power, 0)
    return np.asarray(vectors * powers[..., None, :] @ vectors.swapaxes(-1, -2))
