"""A product as it is held: with its fixings, and all else that decides its price."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from gpu_rbergomi.baskets.basket import Basket, doubts_on_rates
from gpu_rbergomi.baskets.correlation import Law
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.products.exotics import Payoff
from gpu_rbergomi.products.levels import EachOf, Level, OnAssets, WorstOf
from gpu_rbergomi.products.market import Market, for_paths
from gpu_rbergomi.products.paths import Exotic
from gpu_rbergomi.products.schedules import Say

Product: TypeAlias = Exotic | OnAssets

Markets: TypeAlias = tuple[tuple[str, Market], ...]
"""Each asset's name with its market. The name is empty for the one asset of a plain model."""


class Holding(NamedTuple):
    product: Exotic
    model: Model | Basket
    market: Market
    """Its spot is that which the product sees today, and its rates discount the product."""
    markets: Markets
    """Of all the model's assets."""
    level: Level | None = None
    """None if the product sees the spot of the model's one asset."""

    @classmethod
    def on_one(cls, product: Exotic, model: Model, market: Market, asset: str = "") -> "Holding":
        return cls(product, model, market, ((asset, market),))

    @property
    def assets(self) -> tuple[str, ...]:
        """Those that it depends on."""
        return self.level.assets if self.level else (self.markets[0][0],)

    @property
    def models(self) -> tuple[Model, ...]:
        """Of those."""
        return law_of(self.model, self.assets).models


def law_of(model: Model | Basket, assets: tuple[str, ...]) -> Law:
    return model.law(assets) if isinstance(model, Basket) else Law((model,))


def held(
    product: Product, model: Model | Basket, markets: Mapping[str, Market], say: Say
) -> Holding:
    """`markets` are by the assets' names, and have the histories."""
    plain = tuple((name, for_paths(market)) for name, market in markets.items())
    if isinstance(product, Payoff) and (isinstance(model, Basket) or product.past_by_asset):
        if product.past:
            raise InputError(
                "on a basket, a Payoff's past must have each asset's spots by its name, as in "
                "past={'SPX': [5000], 'NDX': [17000]}."
            )
        product = EachOf(product, past=product.past_by_asset)
    if isinstance(product, OnAssets):
        dated, level, market = product.struck(markets, say)
        for line in doubts_on_rates(
            {name: markets[name] for name in level.assets}, dated.dates[-1]
        ):
            say(line)
        return Holding(dated, model, market, plain, level)
    if len(markets) > 1:
        raise InputError(
            f"a {type(product).__name__} sees one spot, but the basket has {len(markets)}. Put it "
            f"in a {WorstOf.__name__}, a BestOf or a Weighted; or for one asset, price it on that "
            "asset's own model."
        )
    (market,) = markets.values()
    dated = product.in_years(market, say)
    for line in dated.doubts_on(market):
        say(line)
    return Holding(dated.fixed_by(market), model, plain[0][1], plain)
