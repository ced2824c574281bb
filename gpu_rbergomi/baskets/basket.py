"""`Basket`: a model for each of several assets, and their correlations."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np

from gpu_rbergomi.baskets import files
from gpu_rbergomi.baskets.correlation import Law, Returns, as_matrix, checked_matrix
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked_number
from gpu_rbergomi.common.storage import write_whole
from gpu_rbergomi.common.wording import listed
from gpu_rbergomi.models.volterra import Model, checked_model
from gpu_rbergomi.products.levels import by_asset
from gpu_rbergomi.products.market import Market, checked_market

MOST_ASSETS = 20
_SAME_RATE = 0.0025  # the zero rates of two chains in one currency differ by less


@dataclass(frozen=True, eq=False)
class Basket:
    """Several assets in one currency. Each alone is exactly its own model.

    Args:
        models: By the assets' names. They may be of any families.
        correlation: Of the Brownian motions that drive the prices: one number for every pair, a
            matrix in the order of `models`, or a DataFrame labelled by the names. The returns
            show less than this: see `return_correlation`.
        vol_correlation: Likewise, of the part of each vol's driver that its own price's leaves.
            The default is `correlation`.

    >>> from gpu_rbergomi import RoughBergomi
    >>> model = RoughBergomi(0.1, 1.9, -0.8, 0.04)
    >>> basket = Basket({"SPX": model, "NDX": model}, correlation=0.8)
    >>> float(basket.return_correlation()[0, 1].round(2))
    0.69
    """

    models: Mapping[str, Model]
    correlation: Any = None
    vol_correlation: Any = None

    def __post_init__(self) -> None:
        models = by_asset("models", self.models)
        if not 0 < len(models) <= MOST_ASSETS:
            raise InputError(f"A basket has 1 to {MOST_ASSETS} assets, and not {len(models)}.")
        for name in models:
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"An asset's name is {name!r:.40}, but must be a word.")
        if self.correlation is None and len(models) > 1:
            raise InputError("A basket needs its correlation: one number, or a matrix.")
        vars(self)["models"] = {n: checked_model(m, f"The model of {n}") for n, m in models.items()}
        for name in "correlation", "vol_correlation":
            given = getattr(self, name)
            if given is not None or name == "correlation":
                vars(self)[name] = checked_matrix(name, 1 if given is None else given, self.assets)

    @property
    def assets(self) -> tuple[str, ...]:
        """Their names, in the order that every array has them."""
        return tuple(self.models)

    def with_models(self, models: Mapping[str, Model]) -> Self:
        """With these in the place of some assets' own."""
        if unknown := [name for name in by_asset("models", models) if name not in self.models]:
            raise InputError(f"The basket has no {unknown[0]!r}, but only {listed(self.assets)}.")
        return replace(self, models={**self.models, **models})

    def return_correlation(self, horizon: float = 1.0) -> Floats:
        """The matrix that daily returns would show, from today up to the horizon in years."""
        returns = Returns(
            list(self.models.values()), checked_number("horizon", horizon, "maturity")
        )
        prices, vols = self.law().matrices()
        correlation = np.eye(len(prices))
        for i, j in combinations(range(len(correlation)), 2):
            correlation[i, j] = correlation[j, i] = returns.of(i, j, prices[i, j], vols[i, j])
        return correlation

    @classmethod
    def from_return_correlation(
        cls,
        models: Mapping[str, Model],
        correlation: Any,
        vol_correlation: Any = None,
        horizon: float = 1.0,
    ) -> Self:
        """The basket whose `return_correlation` is this, as it was measured from closes."""
        from scipy.optimize import brentq

        like = cls(models, correlation, vol_correlation)
        returns = Returns(
            list(like.models.values()), checked_number("horizon", horizon, "maturity")
        )

        def shown(number: float, i: int, j: int, less: float = 0.0) -> float:
            of_vols = number if vol_correlation is None else like.vol_correlation[i, j]
            return returns.of(i, j, number, of_vols) - less

        prices_matrix = np.eye(len(like.assets))
        for i, j in combinations(range(len(prices_matrix)), 2):
            wanted = like.correlation[i, j]
            low, high = sorted([shown(-1, i, j), shown(1, i, j)])
            if not low - 1e-9 <= wanted <= high + 1e-9:
                raise InputError(
                    f"The returns of {like.assets[i]} and {like.assets[j]} cannot have a "
                    f"correlation of {wanted:g}. Their vols move apart, so it runs only from "
                    f"{low:.3f} to {high:.3f}. A higher vol_correlation, or models that are more "
                    "alike, would widen that."
                )
            prices_matrix[i, j] = prices_matrix[j, i] = brentq(
                shown, -1, 1, (i, j, np.clip(wanted, low, high))
            )
        name = "The correlation that would give those returns"
        return replace(like, correlation=checked_matrix(name, prices_matrix, like.assets))

    def save(
        self, path: str | os.PathLike[str], markets: Mapping[str, Market] | None = None
    ) -> None:
        """Write the basket as JSON, with each asset's market if they are given."""
        write_whole(path, basket_file(self, markets))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a basket that `save` wrote."""
        with files.opened(path) as (arguments, _):
            return cls(**arguments)

    @staticmethod
    def load_markets(path: str | os.PathLike[str]) -> dict[str, Market]:
        """The markets in such a file, by the assets' names."""
        with files.opened(path) as (_, markets):
            return markets

    def law(self, assets: Sequence[str] | None = None) -> Law:
        """For the engine: that of these assets, or of all."""
        places = [self.assets.index(name) for name in assets or self.assets]
        prices, vols = (
            None if matrix is None else as_matrix(matrix[np.ix_(places, places)])
            for matrix in (self.correlation, self.vol_correlation)
        )
        assert prices
        return Law(tuple(self.models[name] for name in assets or self.assets), prices, vols)

    @cached_property
    def _key(self) -> tuple[object, ...]:
        return self.assets, self.law()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Basket) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def basket_file(basket: Basket, markets: Mapping[str, Market] | None = None) -> bytes:
    checked = {} if markets is None else checked_markets(basket, markets)
    return files.basket_file(basket.models, checked, basket.correlation, basket.vol_correlation)


def checked_markets(basket: Basket, given: Any) -> dict[str, Market]:
    """One for each asset, in the basket's order. With none, each has a spot of 1 and no rates."""
    if given is None:
        return dict.fromkeys(basket.assets, Market(1))
    if isinstance(given, Market) and len(basket.assets) == 1:
        return {basket.assets[0]: given}
    markets = by_asset("market", given)
    if missing := [name for name in basket.assets if name not in markets]:
        has = f", but only for {listed(list(map(str, markets)))}" if markets else ""
        raise InputError(f"There is no market for {listed(missing)}{has}.")
    checked = {
        name: checked_market(markets[name], f"The market of {name}") for name in basket.assets
    }
    dates = {market.date: name for name, market in checked.items() if market.date}
    if len(dates) > 1:
        days = listed([f"{name}'s is of {date}" for date, name in dates.items()])
        raise InputError(f"The markets must all be of one day, but {days}.")
    today = next(iter(dates), None)
    return {n: m if m.date == today else replace(m, date=today) for n, m in checked.items()}


def doubts_on_rates(markets: Mapping[str, Market], maturity: float) -> list[str]:
    """Of one deal's assets. The first one's market discounts it."""
    (first, lead), *others = markets.items()
    return [
        f"{first} and {name} have different rates or funding spreads. A deal on both is discounted "
        f"as {first} is, and both are taken to be in one currency."
        for name, market in others
        if market.funding_spread != lead.funding_spread
        or abs(market.rates(maturity)[0] - lead.rates(maturity)[0]) > _SAME_RATE
    ]
