"""What instruments are written on, and its nested prices in a few states.

Each has a rough value and a rough deviation that follow from the variance w which a state expects.
What is fitted is the logarithm of the true one over that.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Array, Floats, Integers, take
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.estimators.vix import LEGS
from gpu_rbergomi.models.forward_variance import Curves
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.job import open_job
from gpu_rbergomi.pricing.vix_pricer import VixPricer
from gpu_rbergomi.pricing.vix_valuation import VixRun
from gpu_rbergomi.schemes.squared_returns import excess_over_variance

_NODES = 8, 14  # of a variance swap's two quadratures, whose gap is taken for the error


class Restart(NamedTuple):
    """Some states of one date, each as a model that starts then."""

    now: float
    models: Sequence[Model]
    variance: Floats
    log_strikes: Floats
    """Over the rough value, in a row for each state."""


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
    def nested(self, restarts: Sequence[Restart], how: Mapping[str, Any]) -> Nested:
        """Of all their states, end to end. `how` has keywords of `price`."""

    def variances(self, models: Sequence[Model], now: float) -> Floats:
        first, last = self.lags(now)
        curves = Curves([model.curve for model in models])
        places = np.arange(len(models))
        edges = np.tile([first, last], (len(models), 1))
        return (last - first) * curves.averages(places[:, None], edges)[:, 0]

    def _options(self, restarts: Sequence[Restart]) -> tuple[ModelTable, Integers, Floats, Floats]:
        """The models; each option's model and time left; and each model's row of log-strikes."""
        models = ModelTable.of([model for restart in restarts for model in restart.models])
        log_strikes = np.vstack([restart.log_strikes for restart in restarts])
        left = np.concatenate(
            [np.full(restart.log_strikes.size, self.maturity - restart.now) for restart in restarts]
        )
        return models, np.arange(len(models)).repeat(log_strikes.shape[1]), left, log_strikes


@dataclass(frozen=True)
class Spot(Underlying):
    """Its rough value is its forward."""

    def nested(self, restarts: Sequence[Restart], how: Mapping[str, Any]) -> Nested:
        models, rows, left, log_strikes = self._options(restarts)
        shape = log_strikes.shape
        none = np.zeros(len(models))
        # The wings get no importance sampling, as only the size of a price's error counts here.
        accuracy, method, engine = open_job(**how)
        pricer = EuropeanPricer(method)
        worklist = pricer.worklist(accuracy, models, rows, left, log_strikes.ravel())
        estimates = take(engine.run(pricer, worklist, accuracy)[0], worklist.row_option)
        error = Z_95 * estimates.vol_stderr + estimates.vol_bias
        return Nested(none, none, estimates.vol.reshape(shape), error.reshape(shape))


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

    def nested(self, restarts: Sequence[Restart], how: Mapping[str, Any]) -> Nested:
        models, rows, left, log_strikes = self._options(restarts)
        shape = log_strikes.shape
        rough = np.sqrt(np.concatenate([restart.variance for restart in restarts]) / self.window)
        accuracy, method, engine = open_job(None, LEGS, **how)
        run = VixRun.of(VixPricer(self.window, method.seed), accuracy, engine)
        estimates = run.price(models, rows, left, (rough[:, None] * np.exp(log_strikes)).ravel())[0]
        future, variance = estimates.future[:: shape[1]], estimates.future_variance[:: shape[1]]
        return Nested(
            np.log(future / rough),
            Z_95 * np.sqrt(variance) / future,
            estimates.vol.reshape(shape),
            Z_95 * estimates.vol_stderr.reshape(shape),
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

    def nested(self, restarts: Sequence[Restart], how: Mapping[str, Any]) -> Nested:
        coarse, fine = (
            np.concatenate([self._excess(restart, nodes) for restart in restarts])
            for nodes in _NODES
        )
        none = np.empty((len(fine), 0))
        return Nested(np.log1p(fine), np.abs(fine - coarse), none, none)

    def _excess(self, restart: Restart, nodes: int) -> Floats:
        dates = self.dates_after(restart.now) - restart.now
        return excess_over_variance(restart.models, dates, nodes) / restart.variance
