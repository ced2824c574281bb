"""The maps g from X to the vol, which is √ξ(t) · g(t, X(t)). Each has E[g²] = 1."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import factorial
from types import ModuleType
from typing import Any, Self

import numpy as np
from numpy.polynomial import polynomial

from gpu_rbergomi.common.arrays import Array, Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.models.parts import ModelPart

MOST_LOGNORMALS, MOST_COEFFICIENTS = 6, 10


class Volatility(ModelPart, ABC):
    """The back ends can work out the two kinds below, so a new map is a subclass of one."""

    @abstractmethod
    def expected_square(self, x: Array, known: Floats, total: Floats, xp: ModuleType = np) -> Array:
        """E[g²] given a part x of X. The part has the variance `known`, and X has `total`."""

    def values(self, x: Floats, variance: Floats) -> Floats:
        """g itself, where X has this variance."""
        return np.asarray(np.sqrt(self.expected_square(x, variance, variance)))

    @abstractmethod
    def log_kurtosis(self, variance: float) -> float:
        """ln E[g⁴], where X has this variance. For a lognormal it is the variance of ln V."""

    @abstractmethod
    def translated(self, by: float) -> "Volatility":
        """The map whose g is this one's at X + by, scaled so that E[g²] is 1 again."""

    @property
    @abstractmethod
    def direction(self) -> int:
        """1 if g rises with X at both ends, −1 if it falls at both, and 0 if neither."""

    @property
    def sign_at_zero(self) -> float:
        """g today, when X is 0. NaN if it has no value there."""
        return 1.0


class Exponential(Volatility):
    """g² = Σ weights · exp(etas · X − etas² Var X / 2)."""

    @abstractmethod
    def terms(self) -> tuple[Floats, Floats]:
        """The etas and the weights."""

    def expected_square(self, x: Array, known: Floats, total: Floats, xp: ModuleType = np) -> Array:
        return sum(
            weight * xp.exp(xp.minimum(eta * x - _like(x, eta * eta / 2 * known, xp), 70))
            for eta, weight in np.transpose(self.terms()).tolist()
        )

    def log_kurtosis(self, variance: float) -> float:
        etas, weights = self.terms()
        etas, weights = etas[weights > 0], weights[weights > 0]
        exponents = etas[:, None] * etas * variance
        top = exponents.max()
        return float(top + np.log(weights @ np.exp(exponents - top) @ weights))

    def translated(self, by: float) -> Volatility:
        etas, weights = self.terms()
        weights = weights * np.exp(etas * by)
        return MixedLognormal(etas, weights / weights.sum()) if len(etas) > 1 else self

    @property
    def direction(self) -> int:
        return 1


@dataclass(frozen=True)
class Lognormal(Exponential):
    """g² = exp(ηX − η² Var X / 2)."""

    eta: float

    def __post_init__(self) -> None:
        self._number("eta")

    def terms(self) -> tuple[Floats, Floats]:
        return np.array([self.eta]), np.ones(1)


@dataclass(frozen=True)
class MixedLognormal(Exponential):
    """g² is the weighted sum of those of several lognormals. The weights sum to 1."""

    etas: Any
    weights: Any

    def __post_init__(self) -> None:
        self._lists(MOST_LOGNORMALS, etas="eta", weights="share")
        total = sum(self.weights)
        if abs(total - 1) > 1e-9:
            raise InputError(
                f"The weights sum to {total:.10g}, but must sum to 1, so that E[V] is the forward "
                "variance."
            )

    def terms(self) -> tuple[Floats, Floats]:
        return np.array(self.etas), np.array(self.weights)

    def parameters(self) -> dict[str, float]:
        """The weights are named `share_0` and so on, as a kernel may have weights too."""
        parameters = {n.replace("weight", "share"): v for n, v in super().parameters().items()}
        return parameters if len(self.etas) > 1 else {"eta_0": self.etas[0]}

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        """The weights that are not given keep their ratios."""
        shares = {int(n[6:]): value for n, value in values.items() if n.startswith("share_")}
        others = super().with_parameters({n: v for n, v in values.items() if n[:6] != "share_"})
        if not shares:
            return others
        weights = np.maximum(self.weights, 1e-300)
        weights[list(shares)] = 0
        weights *= max(1 - sum(shares.values()), 0) / (weights.sum() or 1)
        weights[list(shares)] = list(shares.values())
        return replace(others, weights=weights)


@dataclass(frozen=True)
class Polynomial(Volatility):
    """g = p(X) / √E[p(X)²], with the lowest power first. Its sign is kept."""

    coefficients: Any

    def __post_init__(self) -> None:
        self._lists(MOST_COEFFICIENTS, coefficients="coefficient")
        if not any(self.coefficients):
            raise InputError("coefficients are all 0, so the polynomial gives no vol.")

    def smoothed(self, power: int, variance: Floats) -> Floats:
        """The coefficients of E[p(x + ε)^power] in a last axis, for a normal ε of this variance."""
        table = self._tables[power]
        return np.asarray(np.asarray(variance)[..., None] ** np.arange(len(table)) @ table)

    def square_coefficients(self, known: Floats, total: Floats) -> Floats:
        """Those of `expected_square` in x, in a last axis."""
        return self.smoothed(2, np.maximum(total - known, 0)) / self.smoothed(2, total)[..., :1]

    def expected_square(self, x: Array, known: Floats, total: Floats, xp: ModuleType = np) -> Array:
        rows = self.square_coefficients(known, total)
        square = xp.zeros_like(x, order="C")
        x = x.copy()
        for coefficient in _like(x, np.moveaxis(rows, -1, 0)[::-1], xp):
            square *= x
            square += coefficient
        return xp.maximum(square, 0)

    def values(self, x: Floats, variance: Floats) -> Floats:
        return np.asarray(
            np.copysign(super().values(x, variance), polynomial.polyval(x, self.coefficients))
        )

    def log_kurtosis(self, variance: float) -> float:
        second, fourth = (self.smoothed(power, np.array(variance))[0] for power in (2, 4))
        return float(np.log(fourth / second**2))

    def translated(self, by: float) -> Volatility:
        coefficients = self.coefficients
        slopes = (
            polynomial.polyval(by, polynomial.polyder(coefficients, n))
            for n in range(len(coefficients))
        )
        return Polynomial([slope / factorial(n) for n, slope in enumerate(slopes)])

    @property
    def sign_at_zero(self) -> float:
        return float(np.sign(self.coefficients[0]) or np.nan)

    @property
    def direction(self) -> int:
        trimmed = np.trim_zeros(self.coefficients, "b")
        return 0 if len(trimmed) % 2 else int(np.sign(trimmed[-1]))

    @cached_property
    def _tables(self) -> dict[int, Floats]:
        """Row j has the coefficients of the derivative of order 2j, over 2^j j!."""
        tables = {}
        scaled = np.array(self.coefficients) / np.abs(self.coefficients).max()
        for power in 1, 2, 4:
            size = power * (len(scaled) - 1) + 1
            row = polynomial.polypow(scaled, power)
            tables[power] = np.zeros(((size + 1) // 2, size))
            for j, out in enumerate(tables[power]):
                out[: len(row)] = row / (2**j * factorial(j))
                row = row[2:] * np.arange(2, len(row)) * np.arange(1, len(row) - 1)
        return tables


def _like(x: Array, values: Floats, xp: ModuleType) -> Array:
    return xp.asarray(np.array(values, x.dtype, order="C"))
