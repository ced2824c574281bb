"""A model's VIX futures, and its VIX vols at the moneyness of each quote."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Floats, take
from gpu_rbergomi.engine.pricer import Accuracy
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.estimators.vix import LEGS, vix_control
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.models.volterra import Model, with_parts
from gpu_rbergomi.pricing.vix_pricer import VixPricer
from gpu_rbergomi.products.european import points_in_one
from gpu_rbergomi.products.vix import DEFAULT_WINDOW
from gpu_rbergomi.schemes.vix import FEWEST_NODES


class VixPrices(NamedTuple):
    """Each has a first axis for the models."""

    futures: Floats
    vols: Floats
    """0 where the model gives a quote no time value."""


class VixSurface:
    def __init__(self, quotes: Quotes, engine: Engine) -> None:
        self.quotes, self._engine = quotes, engine
        self.maturity, self._first, self.expiry = np.unique(
            quotes.maturity, return_index=True, return_inverse=True
        )
        futures = quotes.forward[self._first]
        self.futures = futures / points_in_one(futures)
        """The market's, as decimals. They are NaN if the quotes have none."""

    def price(self, models: Sequence[Model], paths: int, nodes: int, seed: int) -> VixPrices:
        """The strikes are set by the future of the control, which is near the model's."""
        places: dict[Model, int] = {}
        model_of = [places.setdefault(with_parts(model, rho=0), len(places)) for model in models]
        scenarios = ((model, time) for model in places for time in self.maturity.tolist())
        futures = [vix_control(*scenario, DEFAULT_WINDOW, nodes).future for scenario in scenarios]
        priced = self._at(list(places), np.reshape(futures, (len(places), -1)), paths, nodes, seed)
        return take(priced, np.array(model_of))

    def report(self, model: Model, paths: int, seed: int, weights: tuple[float, float]) -> "VixFit":
        """With the strikes set by the model's own futures."""
        steps_and_paths = paths, FEWEST_NODES, seed
        priced = self._at([model], self.price([model], *steps_and_paths).futures, *steps_and_paths)
        return VixFit(
            self.quotes, priced.vols[0], self.maturity, self.futures, priced.futures[0], *weights
        )

    def _at(
        self, models: Sequence[Model], futures: Floats, paths: int, nodes: int, seed: int
    ) -> VixPrices:
        strikes = futures[:, self.expiry] * np.exp(self.quotes.log_strike)
        row_model = np.arange(len(models)).repeat(len(self.quotes))
        worklist = Worklist.build(
            models, row_model, np.tile(self.quotes.maturity, len(models)), strikes.ravel()
        )
        accuracy = Accuracy({}, paths + -paths % LEGS, None, paths, nodes, nodes)
        by_option, _ = self._engine.run(VixPricer(DEFAULT_WINDOW, seed), worklist, accuracy)
        estimates = take(by_option, worklist.row_option.reshape(strikes.shape))
        return VixPrices(estimates.future[:, self._first], np.nan_to_num(estimates.vol))


@dataclass(frozen=True, eq=False)
class VixFit:
    """The VIX's side of a joint fit, on fresh random numbers. All are decimals."""

    quotes: Quotes
    model_vols: Floats
    """At each quote's moneyness: the strike over the model's future is that over the market's."""
    maturity: Floats
    futures: Floats
    model_futures: Floats
    """These three have an entry for each expiry."""
    vix_weight: float
    future_weight: float

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean((self.model_vols - self.quotes.mid) ** 2)))

    @property
    def future_rmse(self) -> float:
        """NaN if the quotes have no futures."""
        return float(np.sqrt(np.mean((self.model_futures - self.futures) ** 2)))

    def by_expiry(self) -> dict[str, list[float]]:
        """Columns with a row for each expiry, fit for `pandas.DataFrame`."""
        errors = [self.model_vols[w] - self.quotes.mid[w] for _, w in self.quotes.expiries()]
        return {
            "maturity": self.maturity.tolist(),
            "future": self.futures.tolist(),
            "model_future": self.model_futures.tolist(),
            "quotes": list(map(len, errors)),
            "rmse": [float(np.sqrt(np.mean(each * each))) for each in errors],
        }

    def columns(self) -> dict[str, Floats]:
        """A row for each quote."""
        columns = self.quotes.columns()
        del columns["discount"]
        return columns | {"model_vol": self.model_vols}
