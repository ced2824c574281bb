"""How a basket's assets move together, and the correlation that their returns then show.

Asset i's price is driven by Bᵢ, and its vol by Wᵢ = ρᵢ Bᵢ + √(1 − ρᵢ²) Yᵢ. The B have one matrix
of correlations and the Y another, and no B is correlated with any Y. So any two valid matrices make
a valid model, in which each asset alone is its own.
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander
from numpy.polynomial.polynomial import polyval
from scipy.special import factorial

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked
from gpu_rbergomi.common.wording import listed
from gpu_rbergomi.models.volatilities import Volatility
from gpu_rbergomi.models.volterra import Model

Matrix: TypeAlias = tuple[tuple[float, ...], ...]

_ROUNDING = 1e-9
_TIMES, _NODES, _TERMS = 128, 96, 48


class Law(NamedTuple):
    """All that decides the paths of some assets, but for their forwards. One asset has one too."""

    models: tuple[Model, ...]
    correlation: Matrix = ((1.0,),)
    vol_correlation: Matrix | None = None
    """None if it is `correlation`, and moves with that."""
    share_paths: bool = False
    """Whether its two models are one asset, with a leverage and without, on the same normals."""

    def matrices(self) -> tuple[Floats, Floats]:
        return np.array(self.correlation), np.array(self.vol_correlation or self.correlation)

    def shifted(self, by: float) -> "Law | None":
        """With this added to the correlation of every two assets. None if that is not valid."""
        matrix = np.array(self.correlation) + by * (1 - np.eye(len(self.models)))
        return self._replace(correlation=as_matrix(matrix)) if _is_valid(matrix) else None


def as_matrix(values: Floats) -> Matrix:
    return tuple(map(tuple, values.tolist()))


def checked_matrix(name: str, given: Any, assets: Sequence[str]) -> Floats:
    """From one number for every pair, a matrix in the order of the assets, or a labelled table."""
    count = len(assets)
    if hasattr(given, "columns") and any(isinstance(label, str) for label in given.columns):
        if missing := [a for a in assets if a not in given.columns or a not in given.index]:
            raise InputError(f"{name} has no row and column for {listed(missing)}.")
        given = given.loc[list(assets), list(assets)]
    matrix = checked(name, given, "correlation")
    if not matrix.ndim:
        matrix = np.where(np.eye(count), 1.0, matrix)
    if matrix.shape != (count, count):
        raise InputError(
            f"{name} has the shape {matrix.shape}, but must be one number, or have a row and a "
            f"column for each of {listed(assets)}."
        )
    for row, column in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING)[:1].tolist():
        raise InputError(
            f"{name} must be symmetric, but has both {matrix[row, column]:g} and "
            f"{matrix[column, row]:g} for {assets[row]} and {assets[column]}."
        )
    for row in np.flatnonzero(np.abs(matrix.diagonal() - 1) > _ROUNDING)[:1].tolist():
        raise InputError(
            f"{name} has {matrix[row, row]:g} for {assets[row]} with itself, but that must be 1."
        )
    matrix = np.where(np.eye(count), 1.0, (matrix + matrix.T) / 2)
    if not _is_valid(matrix):
        raise InputError(
            f"{name} is not positive semidefinite: no assets can have those of "
            f"{listed([assets[i] for i in _at_odds(matrix)])} all at once. Its least eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}."
        )
    matrix.flags.writeable = False
    return matrix


def _is_valid(matrix: Floats) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] > -_ROUNDING)


def _at_odds(matrix: Floats) -> list[int]:
    """A few assets whose own matrix is not valid."""
    kept = list(range(len(matrix)))
    for asset in reversed(range(len(matrix))):
        others = [each for each in kept if each != asset]
        kept = kept if _is_valid(matrix[np.ix_(others, others)]) else others
    return kept


def driver_correlation(rho: Floats, correlation: Floats, vol_correlation: Floats) -> Floats:
    """That of the W."""
    free = np.sqrt(1 - rho * rho)
    return np.asarray(np.outer(rho, rho) * correlation + np.outer(free, free) * vol_correlation)


def hermite_coefficients(volatility: Volatility, variance: Floats) -> Floats:
    """Of g, where X has each of these variances, in a last axis. Those of two maps give E[gᵢ gⱼ]
    as a power series in the correlation of their X."""
    nodes, table = _hermite_rule()
    column = np.asarray(variance)[..., None]
    return np.asarray(volatility.values(np.sqrt(column) * nodes, column) @ table)


@cache
def _hermite_rule() -> tuple[Floats, Floats]:
    nodes, weights = hermegauss(_NODES)
    polynomials = hermevander(nodes, _TERMS - 1) / np.sqrt(factorial(np.arange(_TERMS)))
    return nodes, polynomials * (weights / weights.sum())[:, None]


class Returns:
    """The correlation of short returns, such as a day's, pooled from today up to a horizon.

    It is below that of the B, as one asset may be calm while the other is not.
    """

    def __init__(self, models: Sequence[Model], horizon: float) -> None:
        edges = horizon * np.linspace(0, 1, _TIMES + 1) ** 2
        times = (edges[1:] + edges[:-1]) / 2
        self._models = models
        variances = [model.kernel.variance(times) for model in models]
        series = [
            hermite_coefficients(model.volatility, variance)
            * np.sqrt(model.curve.averages(edges) * np.diff(edges))[:, None]
            / np.sqrt(model.curve.variance_swap(horizon) * horizon)
            for model, variance in zip(models, variances, strict=True)
        ]
        self._series = {}
        for i, j in combinations(range(len(models)), 2):
            shared = models[i].kernel.variance_with(models[j].kernel, times)
            alike = shared / np.sqrt(variances[i] * variances[j])
            self._series[i, j] = (series[i] * series[j] * alike[:, None] ** np.arange(_TERMS)).sum(
                0
            )

    def of(self, i: int, j: int, correlation: float, vol_correlation: float) -> float:
        """For two assets, with i < j."""
        rho = np.array([self._models[i].rho, self._models[j].rho])
        drivers = driver_correlation(rho, np.array(correlation), np.array(vol_correlation))[0, 1]
        return float(correlation * polyval(drivers, self._series[i, j]))
