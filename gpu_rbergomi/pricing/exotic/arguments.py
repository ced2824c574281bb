"""From a call's models, products and markets to holdings."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from gpu_rbergomi.baskets.basket import Basket, checked_markets
from gpu_rbergomi.baskets.holdings import Holding, Product, held
from gpu_rbergomi.common.errors import AssumptionWarning, InputError, warn
from gpu_rbergomi.common.wording import listed
from gpu_rbergomi.models.many import checked_models
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.products.market import Market, checked_market

AnyModel: TypeAlias = Model | Basket
AnyMarket: TypeAlias = Market | Mapping[str, Market] | None


class GivenModels(NamedTuple):
    models: Sequence[AnyModel]
    shape: tuple[int, ...]
    """Empty if one was given alone."""

    @classmethod
    def of(cls, given: Any) -> "GivenModels":
        if isinstance(given, Basket):
            return cls([given], ())
        if isinstance(given, Mapping):
            raise InputError(
                "model is a mapping. For several assets, make a Basket of their models."
            )
        if isinstance(given, str | bytes) or not isinstance(given, Iterable):
            return cls(checked_models(given), ())
        models = given if isinstance(given, Sequence) else list(given)
        if not len(models):
            raise InputError("model is empty, but there must be at least one.")
        if not isinstance(models[0], Basket):
            return cls(checked_models(models), (len(models),))
        for place, basket in enumerate(models):
            if not isinstance(basket, Basket) or basket.assets != models[0].assets:
                raise InputError(
                    f"model[{place}] must be a basket of {listed(models[0].assets)} in that order, "
                    "as the first is."
                )
        return cls(models, (len(models),))

    @property
    def assets(self) -> tuple[str, ...]:
        """None unless they are baskets."""
        first = self.models[0]
        return first.assets if isinstance(first, Basket) else ()

    def markets(self, given: AnyMarket) -> dict[str, Market]:
        """By the assets' names."""
        first = self.models[0]
        if isinstance(first, Basket):
            return checked_markets(first, given)
        return {"": Market(1) if given is None else checked_market(given)}


def checked_holdings(
    products: Any, model: AnyModel, markets: Mapping[str, Market]
) -> tuple[list[Holding], tuple[int, ...]]:
    """With their fixings, and the shape that their results have."""
    is_many = isinstance(products, Iterable) and not isinstance(products, str)
    holdings: list[Holding] = []
    warnings: list[str] = []
    for place, product in enumerate(products if is_many else [products]):
        name = f"products[{place}]" if is_many else "products"
        if not isinstance(product, Product):
            raise InputError(f"{name} is {product!r:.60}, but must be a product, such as an Asian.")
        try:
            holding = held(product, model, markets, warnings.append)
            holdings.append(holding)
            lines = [] if holding.level else holding.product.check_against(holding.market.spot)
        except InputError as error:
            raise InputError((f"{name}: " if is_many else "") + str(error)) from None
        warnings += [(f"{name}: " if is_many else "") + line for line in lines]
    has_spread = any(market.funding_spread for market in markets.values())
    if has_spread and holdings and not any(holding.product.is_note for holding in holdings):
        warnings.append(
            "The funding spread discounts only notes, and there is none here. If a Payoff is one, "
            "give it is_note=True."
        )
    for line in dict.fromkeys(warnings):
        warn(line, AssumptionWarning)
    return holdings, (len(holdings),) if is_many else ()
