"""The VIX on a path, beside a control whose options have known prices."""

from functools import lru_cache
from types import ModuleType
from typing import Protocol

import numpy as np

from gpu_rbergomi.common.arrays import Array, Floats
from gpu_rbergomi.models.volatilities import Volatility
from gpu_rbergomi.models.volterra import Model, short_cuts
from gpu_rbergomi.products.black import black_price
from gpu_rbergomi.schemes.vix import VixLaw, vix_law

_POINTS = np.linspace(-9, 12, 2101)  # of the leading normal. A kink leaves an error of about 1e-7.
_CHANCES = np.exp(-0.5 * _POINTS**2) / np.exp(-0.5 * _POINTS**2).sum()


class Control(Protocol):
    law: VixLaw
    future: float
    deviation: float
    """Of its logarithm."""

    def prices(self, strikes: Floats) -> Floats:
        """Of a call where the strike is above its future, and else of a put."""

    def draw(self, normals: Array, xp: ModuleType) -> list[tuple[Array, Array]]:
        """The VIX and the control, on each of a pair of paths. `normals` have the shape (2, pairs,
        at least half the law's factors)."""


@lru_cache(maxsize=512)
def vix_control(model: Model, maturity: float, window: float, nodes: int) -> Control:
    law = vix_law(model, maturity, window, nodes)
    return GeometricMean(law) if short_cuts(model) else LeadingFactor(law, model.volatility)


class GeometricMean:
    """For a lognormal variance, whose geometric mean over the window is lognormal too."""

    def __init__(self, law: VixLaw) -> None:
        self.law, self._drifts = law, -(law.loadings**2).sum(axis=1) / 2
        self._mean = (np.log(law.level) + law.shares @ self._drifts) / 2
        self._loadings = law.shares @ law.loadings / 2
        self.deviation = float(np.linalg.norm(self._loadings))
        self.future = float(np.exp(self._mean + self.deviation**2 / 2))

    def prices(self, strikes: Floats) -> Floats:
        return black_price(self.deviation, maturity=1, strike=strikes, forward=self.future)

    def draw(self, normals: Array, xp: ModuleType) -> list[tuple[Array, Array]]:
        law = self.law
        moves = _moves(np.vstack([law.loadings, self._loadings]), normals, 0, xp)
        masses = xp.asarray(law.level * law.shares * np.exp(self._drifts))[:, None]
        return [
            (xp.sqrt((masses * xp.exp(leg[:-1])).sum(axis=0)), xp.exp(float(self._mean) + leg[-1]))
            for leg in (moves, -moves)
        ]


class LeadingFactor:
    """For any model: the root of E[VIX²] given the one normal that moves the window as a whole.

    Its prices are a quadrature. The paths of a pair share that normal and mirror the others, so
    little noise is left, and none if the kernel is one exponential.
    """

    def __init__(self, law: VixLaw, volatility: Volatility) -> None:
        self.law, self._volatility = law, volatility
        self._leading = law.loadings[:, :1]
        self._values = self._vix(self._leading * _POINTS, self._leading, np)
        self.future = float(_CHANCES @ self._values)
        logarithms = np.log(np.maximum(self._values / self.future, 1e-9))
        self.deviation = float(np.sqrt(_CHANCES @ (logarithms - _CHANCES @ logarithms) ** 2))

    def prices(self, strikes: Floats) -> Floats:
        order = np.argsort(self._values)
        values, chances = self._values[order], _CHANCES[order]
        places, terms = values.searchsorted(strikes), np.array([chances, chances * values])
        below = np.pad(terms.cumsum(axis=1), [(0, 0), (1, 0)])[:, places]
        above = np.pad(terms[:, ::-1].cumsum(axis=1)[:, ::-1], [(0, 0), (0, 1)])[:, places]
        calls, puts = above[1] - strikes * above[0], strikes * below[0] - below[1]
        return np.asarray(np.where(strikes > self.future, calls, puts))

    def draw(self, normals: Array, xp: ModuleType) -> list[tuple[Array, Array]]:
        loadings, leading = self.law.loadings, xp.asarray(self._leading) * normals[0, :, 0]
        control, rest = self._vix(leading, self._leading, xp), _moves(loadings, normals, 1, xp)
        return [
            (self._vix(moves, loadings, xp), control) for moves in (leading + rest, leading - rest)
        ]

    def _vix(self, moves: Array, loadings: Floats, xp: ModuleType) -> Array:
        law, known = self.law, (loadings * loadings).sum(axis=1, keepdims=True)
        squares = self._volatility.expected_square(moves, known, law.variances[:, None], xp)
        return xp.sqrt((xp.asarray(law.level * law.shares)[:, None] * squares).sum(axis=0))


def _moves(loadings: Floats, normals: Array, first: int, xp: ModuleType) -> Array:
    """Of the factors from this one on. It is a loop, as a matrix product would need cuBLAS."""
    columns = xp.asarray(loadings)
    factors = range(first, loadings.shape[1])
    return sum(columns[:, i, None] * normals[i % 2, :, i // 2] for i in factors)
