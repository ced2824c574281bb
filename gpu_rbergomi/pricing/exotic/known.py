"""Products that need no paths: shares, futures, and deals that the past has settled."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from gpu_rbergomi.baskets.holdings import Holding
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.moves import Move, Valuation
from gpu_rbergomi.products.exotics import Share
from gpu_rbergomi.products.levels import Level
from gpu_rbergomi.products.market import Market, RateMove, later
from gpu_rbergomi.products.paths import Exotic, ObservedPaths
from gpu_rbergomi.products.status import STATUS_DTYPE, Status

_SPOT_STEP = 2**-12


class KnownValuation(Valuation):
    """Its values have no error. The holdings all have the same `assets`."""

    vol_steps = segment_steps = jump_steps = np.array([0.01])
    time_steps = np.array([1e-4])

    def __init__(self, holdings: Sequence[Holding]) -> None:
        self._holdings = holdings
        products = [holding.product for holding in holdings]
        self.models = ModelTable.of(holdings[0].models[:1])  # which moves none of them
        self.assets = holdings[0].assets
        self.row_model = np.zeros(len(holdings), np.int64)
        self.dates = np.array([product.future_dates[:1] or (1.0,) for product in products])
        self.maturity = np.zeros(len(holdings))
        self.spot = np.array([holding.market.spot for holding in holdings])
        has_expired = [not (p.payment_times.max() > 0 or isinstance(p, Share)) for p in products]
        self.status = np.where(has_expired, Status.EXPIRED, Status.OK).astype(STATUS_DTYPE)

    @property
    def value(self) -> Estimate:
        return self.reprice([Move()])[0]

    def spot_steps(self) -> tuple[Floats, Floats]:
        steps = np.full((1, len(self._holdings)), _SPOT_STEP)
        return -steps, steps

    def reprice(self, moves: Sequence[Move]) -> Estimate:
        prices = Estimate.zeros(len(moves), len(self._holdings))
        value = cache(_value)
        for values, move in zip(prices.value, moves, strict=True):
            amounts = np.column_stack(np.broadcast_arrays(move.spot, move.years, values)[:2])
            rows = zip(self._holdings, amounts.tolist(), strict=True)
            values[:] = [
                value(each.product, each.market, each.level, move.rates, *arguments)
                for each, arguments in rows
            ]
        return prices


def _value(
    product: Exotic,
    market: Market,
    level: Level | None,
    rates: RateMove | None,
    spot_move: float,
    years: float,
) -> float:
    dates = np.array(product.future_dates)
    discounts = product.discounts(market, years, rates)
    if rates and len(dates):  # a future, which has only one
        spot_move += float(np.log(rates.on_forwards(dates[-1])))
    market = later(market, dates, years) if len(dates) else market
    if level and level.kind == "each":
        seen = ObservedPaths(np.array([level.past]), market.spot, discounts)
        value = float(product.value(seen)[0])
    else:
        value = product.on_forwards(market, dates - years, float(np.exp(spot_move)), discounts)
    if not np.isfinite(value):
        raise InputError(f"{product} pays NaN or an infinite amount.")
    return value
