"""The law of the VIX: a weighted sum of lognormal forward variances, with exact covariance.

VIX² = the mean over u in [T, T + window] of ξ(u) exp(η X(u) − η² Var X(u) / 2),
X(u) = √(2H) ∫ (u − s)^(H − ½) dW¹(s) over [0, T]
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import hyp2f1

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.schemes.base import Scenario

FEWEST_NODES, MOST_NODES = 24, 384

# X is rough only at u = T. Gauss's rule in (u − T)^(1/4) crowds the nodes there.
_CROWDING = 4
_CELLS_A_NODE = 32


class VixLaw(NamedTuple):
    """VIX² = level · Σ shares · exp(drifts + loadings @ z), for independent normals z."""

    level: float
    shares: Floats
    drifts: Floats
    loadings: Floats

    @property
    def factors(self) -> int:
        """How many normals a path takes."""
        return int(self.loadings.shape[1])

    def geometric(self) -> tuple[float, Floats]:
        """The mean and loadings of the logarithm of the VIX, were its mean a geometric one."""
        return (np.log(self.level) + self.shares @ self.drifts) / 2, self.shares @ self.loadings / 2


@lru_cache(maxsize=512)
def vix_law(scenario: Scenario, window: float, nodes: int) -> VixLaw:
    model, maturity = scenario.model, scenario.maturity
    points, gauss = _gauss_rule(nodes)
    points = (points + 1) / 2
    lags, shares = window * points**_CROWDING, _CROWDING * points ** (_CROWDING - 1) * gauss / 2
    if isinstance(curve := model.xi, ForwardVariance):
        # Each node takes the curve's integral over a stretch as long as its weight.
        integrals = _integrals(curve, maturity + window * np.append(0, np.cumsum(shares))) / window
        masses = np.maximum(integrals, shares * curve.values.min())
    else:
        masses = shares * curve
    covariance = model.eta**2 * (
        _covariance(model.hurst, maturity + lags) - _covariance(model.hurst, lags)
    )
    variances, directions = np.linalg.eigh(covariance)
    kept = variances >= 1e-11 * variances[-1] if model.eta else np.arange(nodes) == 0
    loadings = (directions * np.sqrt(variances.clip(0)))[:, kept][:, ::-1]
    loadings *= np.where(loadings[-1] < 0, -1, 1)  # LAPACK leaves the signs open
    return VixLaw(masses.sum(), masses / masses.sum(), -(loadings**2).sum(axis=1) / 2, loadings)


def quadrature_bias(scenario: Scenario, window: float, law: VixLaw) -> float:
    """The size of the error in implied vol that comes of having so few nodes.

    The loadings are smooth, so Gauss's rule is all but exact unless the curve jumps within the
    window. They are interpolated onto fine cells here, and the vol of the geometric mean is taken
    both ways.
    """
    nodes = len(law.shares)
    edges = np.linspace(0, 1, _CELLS_A_NODE * nodes + 1)
    masses = _integrals(scenario.model.curve, scenario.maturity + window * edges**_CROWDING)
    middles = edges[:-1] + edges[1:] - 1  # on [−1, 1], as Gauss's points are
    polynomials = legendre.legfit(_gauss_rule(nodes)[0], law.loadings, nodes - 1)
    fine = legendre.legval(middles, polynomials) @ masses / masses.sum() / 2
    gap = np.linalg.norm(fine) - np.linalg.norm(law.geometric()[1])
    return float(abs(gap) / np.sqrt(scenario.maturity))


@lru_cache(maxsize=8)
def _gauss_rule(nodes: int) -> tuple[Floats, Floats]:
    return legendre.leggauss(nodes)


def _integrals(curve: ForwardVariance, edges: Floats) -> Floats:
    return np.diff(edges * curve.variance_swap(edges))


def _covariance(hurst: float, times: Floats) -> Floats:
    """Of the Volterra process at these times."""
    early, late, power = np.minimum.outer(times, times), np.maximum.outer(times, times), hurst + 0.5
    series = hyp2f1(1 - power, 1, 1 + power, early / late)
    return np.asarray(2 * hurst / power * early**power * late ** (power - 1) * series)
