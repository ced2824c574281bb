"""The law of the VIX: a weighted sum of lognormal forward variances, with exact covariance.

VIX² = the mean over u in [T, T + window] of ξ(u) exp(η X(u) − η² Var X(u) / 2),
X(u) = √(2H) ∫ (u − s)^(H − ½) dW¹(s) over [0, T]
"""

from typing import NamedTuple

import numpy as np
from scipy.special import hyp2f1

from cpu_fallback.inputs import Floats
from gpu_rbergomi.forward_variance import ForwardVariance
from gpu_rbergomi.model import RoughBergomi

# X is rough only at u = T. Gauss's rule in (u − T)^(1/4) crowds the nodes there.
_NODES, _CROWDING = 24, 4


class VixLaw(NamedTuple):
    """VIX² = level · Σ shares · exp(drifts + loadings @ z), for independent normals z."""

    level: float
    shares: Floats
    drifts: Floats
    loadings: Floats

    def geometric(self) -> tuple[float, Floats]:
        """The mean and loadings of the logarithm of the VIX, were its mean a geometric one."""
        return (np.log(self.level) + self.shares @ self.drifts) / 2, self.shares @ self.loadings / 2


def vix_law(model: RoughBergomi, maturity: float, window: float) -> VixLaw:
    points, gauss = np.polynomial.legendre.leggauss(_NODES)
    points = (points + 1) / 2
    lags, shares = window * points**_CROWDING, _CROWDING * points ** (_CROWDING - 1) * gauss / 2
    if isinstance(curve := model.xi, ForwardVariance):
        # Each node takes the curve's integral over a stretch as long as its weight.
        edges = maturity + window * np.append(0, np.cumsum(shares))
        integrals = np.diff(edges * curve.variance_swap(edges)) / window
        masses = np.maximum(integrals, shares * curve.values.min())
    else:
        masses = shares * curve
    covariance = model.eta**2 * (
        _covariance(model.hurst, maturity + lags) - _covariance(model.hurst, lags)
    )
    variances, directions = np.linalg.eigh(covariance)
    kept = variances >= 1e-11 * variances[-1] if model.eta else np.arange(_NODES) == 0
    loadings = (directions * np.sqrt(variances.clip(0)))[:, kept][:, ::-1]
    loadings *= np.where(loadings[-1] < 0, -1, 1)  # LAPACK leaves the signs open
    return VixLaw(masses.sum(), masses / masses.sum(), -(loadings**2).sum(axis=1) / 2, loadings)


def _covariance(hurst: float, times: Floats) -> Floats:
    """Of the Volterra process at these times."""
    early, late, power = np.minimum.outer(times, times), np.maximum.outer(times, times), hurst + 0.5
    series = hyp2f1(1 - power, 1, 1 + power, early / late)
    return np.asarray(2 * hurst / power * early**power * late ** (power - 1) * series)
