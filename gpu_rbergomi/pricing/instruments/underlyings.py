"""What instruments are written on, and its nested prices in a few states.

Each has a rough value and a rough deviation that follow from the variance w which a state expects.
What is fitted is the logarithm of the true one over that.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Array, Floats, take
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.estimators.vix import LEGS
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.job import open_job
from gpu_rbergomi.pricing.vix_pricer import VixPricer
from gpu_rbergomi.pricing.vix_valuation import VixRun
from gpu_rbergomi.schemes.squared_returns import excess_over_variance

_NODES = 8, 14  # of a variance swap's two quadratures, whose gap is taken for the error


class Nested(NamedTuple):
    """Each array has a row for each state, and the last two a column for each strike."""

    log_ratio: Floats
    """Of the forward over the rough value."""
    log_ratio_error: Floats
    vol: Floats
    vol_error: Floats
    """Each error is a 95% bound."""


@dataclass(frozen=True)
class Underlying(ABC):
    maturity: float
    has_smile: ClassVar[bool] = True

    def lags(self, now: float) -> tuple[float, float]:
        """Between which w is taken."""
        return 0.0, self.maturity - now

    def deviation(self, variance: Array, model: Model, now: float) -> Array:
        """Roughly that of its logarithm at the maturity."""
        return variance**0.5

    def vol_by_log_ratio(self, variance: Floats, now: float) -> Floats:
        """What turns an error in the `log_ratio` into one in a vol."""
        return 0 * variance

    @abstractmethod
    def nested(
        self, models: Sequence[Model], now: float, log_strikes: Floats, how: Mapping[str, Any]
    ) -> Nested:
        """The log-strikes are over the rough value. `how` has keywords of `price`."""

    def variances(self, models: Sequence[Model], now: float) -> Floats:
        first, last = self.lags(now)
        edges = np.array([first, last])
        return (last - first) * np.concatenate([each.curve.averages(edges) for each in models])


@dataclass(frozen=True)
class Spot(Underlying):
    """Its rough value is its forward."""

    def nested(
        self, models: Sequence[Model], now: float, log_strikes: Floats, how: Mapping[str, Any]
    ) -> Nested:
        shape, none = log_strikes.shape, np.zeros(len(models))
        rows = np.arange(len(models)).repeat(shape[1])
        terms = rows, np.full(len(rows), self.maturity - now), log_strikes.ravel()
        # No paths are aimed at the wings, as only the size of a price's error counts here.
        accuracy, method, engine = open_job(**how)
        pricer = EuropeanPricer(method)
        worklist = pricer.worklist(accuracy, ModelTable.of(models), *terms)
        found = take(engine.run(pricer, worklist, accuracy)[0], worklist.row_option)
        error = Z_95 * found.vol_stderr + found.vol_bias
        return Nested(none, none, found.vol.reshape(shape), error.reshape(shape))


@dataclass(frozen=True)
class Vix(Underlying):
    """Its rough value is √(w / window)."""

    window: float

    def lags(self, now: float) -> tuple[float, float]:
        left = max(self.maturity - now, 0)
        return left, left + self.window

    def deviation(self, variance: Array, model: Model, now: float) -> Array:
        lags = np.array([0, self.maturity - now]) + self.window / 3
        of_log_variance = model.volatility.log_kurtosis(np.ptp(model.kernel.variance(lags)))
        return 0 * variance + max(of_log_variance, 1e-12) ** 0.5 / 2

    def vol_by_log_ratio(self, variance: Floats, now: float) -> Floats:
        return np.sqrt(variance / self.window)

    def nested(
        self, models: Sequence[Model], now: float, log_strikes: Floats, how: Mapping[str, Any]
    ) -> Nested:
        shape, rough = log_strikes.shape, np.sqrt(self.variances(models, now) / self.window)
        accuracy, method, engine = open_job(None, LEGS, **how)
        run = VixRun.of(VixPricer(self.window, method.seed), accuracy, engine)
        rows = np.arange(len(models)).repeat(shape[1])
        strikes = (rough[:, None] * np.exp(log_strikes)).ravel()
        left = np.full(len(rows), self.maturity - now)
        found = run.price(ModelTable.of(models), rows, left, strikes)[0]
        future, variance = found.future[:: shape[1]], found.future_variance[:: shape[1]]
        return Nested(
            np.log(future / rough),
            Z_95 * np.sqrt(variance) / future,
            found.vol.reshape(shape),
            Z_95 * found.vol_stderr.reshape(shape),
        )


@dataclass(frozen=True)
class SquaredReturns(Underlying):
    """Of the forward, up to each of the dates that are to come. Their rough value is w."""

    dates: tuple[float, ...]
    has_smile = False

    def vol_by_log_ratio(self, variance: Floats, now: float) -> Floats:
        return np.asarray(np.sqrt(variance / (self.maturity - now)) / 2)

    def dates_after(self, now: float) -> Floats:
        return np.array([date for date in self.dates if date > now])

    def nested(
        self, models: Sequence[Model], now: float, log_strikes: Floats, how: Mapping[str, Any]
    ) -> Nested:
        dates, total = self.dates_after(now) - now, self.variances(models, now)
        coarse, fine = (excess_over_variance(models, dates, nodes) / total for nodes in _NODES)
        none = np.empty((len(models), 0))
        return Nested(np.log1p(fine), np.abs(fine - coarse), none, none)
