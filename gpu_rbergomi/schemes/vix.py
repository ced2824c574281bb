"""The law of the VIX: forward variances at nodes over its window, with their exact covariance.

VIX² = the mean over u in [T, T + window] of ξ(u) E[g(u, X(u))² given the path up to T]
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.volterra import Model, closed_forms

FEWEST_NODES, MOST_NODES = 24, 384

# X is rough only at u = T. Gauss's rule in (u − T)^(1/4) crowds the nodes there.
_CROWDING = 4
_CELLS_A_NODE = 32


class VixLaw(NamedTuple):
    """VIX² = level · Σ shares · (the mean of g² at each node), where what is known of X there is
    loadings @ z, for independent normals z."""

    level: float
    shares: Floats
    loadings: Floats
    """For rough Bergomi they are those of ηX. For the others, the first factor is the mean of X
    over the window."""
    variances: Floats
    """Of X at the nodes."""

    @property
    def factors(self) -> int:
        """How many normals a path takes."""
        return int(self.loadings.shape[1])


def vix_law(model: Model, maturity: float, window: float, nodes: int) -> VixLaw:
    points, gauss = _gauss_rule(nodes)
    points = (points + 1) / 2
    lags = window * points**_CROWDING
    shares = _CROWDING * points ** (_CROWDING - 1) * gauss / 2
    curve = model.xi
    if isinstance(curve, ForwardVariance):
        # Each node takes the curve's integral over a stretch as long as its weight.
        integrals = _integrals(curve, maturity + window * np.append(0, np.cumsum(shares))) / window
        masses = np.maximum(integrals, shares * curve.values.min())
    else:
        masses = shares * curve
    kernel = model.kernel
    lognormal = closed_forms(model)
    covariance = (lognormal[1] if lognormal else 1.0) ** 2 * kernel.covariance(maturity, lags)
    variances, directions = np.linalg.eigh(covariance)
    kept = variances >= 1e-11 * variances[-1] if covariance.any() else np.arange(nodes) == 0
    loadings = (directions * np.sqrt(variances.clip(0)))[:, kept][:, ::-1]
    loadings *= np.where(loadings[-1] < 0, -1, 1)  # LAPACK leaves the signs open
    shares = masses / masses.sum()
    loadings = loadings if lognormal else _mean_first(loadings, shares)
    return VixLaw(masses.sum(), shares, loadings, kernel.variance(maturity + lags))


def _mean_first(loadings: Floats, shares: Floats) -> Floats:
    """The same law, by Householder's reflection of the normals."""
    mirror = shares @ loadings
    mirror[0] += np.copysign(np.linalg.norm(mirror), mirror[0]) + 1e-100
    reflected = loadings - np.outer(loadings @ mirror, 2 * mirror / (mirror @ mirror))
    return np.asarray(reflected * np.copysign(1, shares @ reflected[:, 0]))


def quadrature_bias(
    model: Model, maturity: float, window: float, law: VixLaw, deviation: float
) -> float:
    """The size of the error in implied vol that comes of having so few nodes.

    The loadings are smooth, so Gauss's rule is all but exact unless the curve jumps within the
    window. They are interpolated onto fine cells here, and the deviation of their mean is taken
    both ways. `deviation` is that of the logarithm of the VIX.
    """
    nodes = len(law.shares)
    edges = np.linspace(0, 1, _CELLS_A_NODE * nodes + 1)
    masses = _integrals(model.curve, maturity + window * edges**_CROWDING)
    middles = edges[:-1] + edges[1:] - 1  # on [−1, 1], as Gauss's points are
    polynomials = legendre.legfit(_gauss_rule(nodes)[0], law.loadings, nodes - 1)
    fine = np.linalg.norm(legendre.legval(middles, polynomials) @ masses / masses.sum())
    coarse = np.linalg.norm(law.shares @ law.loadings)
    return float(abs(fine - coarse) / (coarse or 1) * deviation / np.sqrt(maturity))


@lru_cache(maxsize=8)
def _gauss_rule(nodes: int) -> tuple[Floats, Floats]:
    return legendre.leggauss(nodes)


def _integrals(curve: ForwardVariance, edges: Floats) -> Floats:
    return np.diff(edges * curve.variance_swap(edges))
