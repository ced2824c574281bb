"""The entry point for products that depend on the path."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpu_rbergomi.backends import Backend, Devices
from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.baskets.holdings import Holding, Product
from gpu_rbergomi.common.arrays import Integers
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.engine.saved_work import Folder
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.exotic.arguments import AnyMarket, AnyModel, GivenModels, checked_holdings
from gpu_rbergomi.pricing.exotic.greeks import BY_ASSET, CORRELATION, exotic_greeks
from gpu_rbergomi.pricing.exotic.holdings import upper_bounds, value_holdings
from gpu_rbergomi.pricing.exotic.known import KnownValuation
from gpu_rbergomi.pricing.exotic.results import ExoticResult as ExoticResult  # for pickles
from gpu_rbergomi.pricing.exotic.results import Tally
from gpu_rbergomi.pricing.hedging import checked_horizon, warn_of_first_segment
from gpu_rbergomi.pricing.job import DEFAULT_SEED, Job, open_job
from gpu_rbergomi.products.exotics import Bermudan
from gpu_rbergomi.products.status import Status


@one_blas_thread
def price_exotic(
    model: AnyModel | Iterable[AnyModel],
    products: Product | Iterable[Product],
    market: AnyMarket = None,
    *,
    tol: float | None = None,
    paths: float | None = None,
    max_paths: float | None = None,
    steps: int | None = None,
    max_steps: int | None = None,
    greeks: bool = False,
    hedge_horizon: float | None = None,
    upper_bound: bool = False,
    backend: str | Backend = "auto",
    dtype: DTypeLike | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    devices: Devices = None,
    executor: Any = None,
    checkpoint: Folder = None,
    progress: Progress | None = None,
) -> ExoticResult:
    """Price products that depend on the path, in continuous time. They share their paths.

    Args:
        model: One, or a `Basket`; or many, as `Models` or a list.
        products: Such as an `Asian`, or a list of them. On a basket each is a `WorstOf`, a
            `BestOf`, a `Weighted` or a `Payoff`.
        market: The default has a spot of 1, and no rates. Its history gives a live deal the
            fixings that it lacks. A basket takes a mapping from each asset's name to its own.
        tol: The 95% bound on each price's whole error, the grid's bias included. It is a share of
            the spot, or of a notional of 1 where the payoff has no currency. The default is 1e-3.
        steps: Fixes the finest grid, at this many cells or the next number that meets the dates.
        greeks: Adds delta, gamma, vega and `hedge_delta`. The terms and the past fixings stay.
            On a basket they are by asset, and `d_correlation` is added.
        hedge_horizon: The years for which the hedge of `hedge_delta` is held. The default is an
            instant.
        upper_bound: Adds one for each `Bermudan`, whose price is a lower bound.

    The rest is as for `price`.

    >>> from gpu_rbergomi import Asian, Market, RoughBergomi
    >>> model, months = RoughBergomi(0.1, 1.9, -0.8, 0.04), np.arange(1, 13) / 12
    >>> result = price_exotic(model, Asian(months, strike=100), Market(100, 0.03, 0.01), tol=2e-4)
    >>> float(result.price.round(1)), str(result.status)
    (4.8, 'ok')
    """
    given = GivenModels.of(model)
    first, shape = checked_holdings(products, given.models[0], given.markets(market))
    job = open_job(
        progress,
        tol=tol,
        paths=paths,
        max_paths=max_paths,
        steps=steps,
        max_steps=max_steps,
        backend=backend,
        dtype=dtype,
        seed=seed,
        threads=threads,
        devices=devices,
        executor=executor,
        checkpoint=checkpoint,
    )
    holdings = [holding._replace(model=model) for model in given.models for holding in first]
    wanted = greeks, checked_horizon(hedge_horizon), upper_bound
    return price_holdings(
        holdings, given.shape + shape, job, *wanted, given.assets, bool(given.shape)
    )


def price_holdings(
    holdings: Sequence[Holding],
    shape: tuple[int, ...],
    job: Job,
    with_greeks: bool,
    hedge_horizon: float | None = None,
    with_bounds: bool = False,
    assets: Sequence[str] = (),
    together: bool = False,
) -> ExoticResult:
    """`assets` are those of the basket, if there is one. `together` is as for `value_holdings`."""
    count = len(holdings)
    tally = Tally(len(holdings), assets)
    if with_greeks:
        tally.greeks = {name: Estimate.zeros(count, len(assets) or 1) for name in BY_ASSET}
        simulated = {m: None for h in holdings if h.product.needs_paths for m in h.models}
        warn_of_first_segment(ModelTable.of(list(simulated)), hedge_horizon)
    if with_greeks and assets:
        tally.greeks[CORRELATION] = Estimate.zeros(count)
    if with_bounds:
        tally.bounds["upper_bound"] = Estimate.zeros(count) * np.nan
    for valuation, places in value_holdings(holdings, job, together):
        tally.note(places, valuation.value, valuation.status, valuation.paths, valuation.steps)
        if with_greeks:
            by_asset, of_all = exotic_greeks(valuation, hedge_horizon)
            for asset, greeks in by_asset.items():
                for name, of_greek in greeks.items():
                    tally.greeks[name].parts[places, assets.index(asset) if assets else 0] = (
                        of_greek.parts
                    )
            for name, of_greek in of_all.items():
                tally.greeks[name].parts[places] = of_greek.parts
        if with_bounds:
            bermudans = places[[isinstance(holdings[place].product, Bermudan) for place in places]]
            _bound(
                tally, bermudans, holdings, None if isinstance(valuation, KnownValuation) else job
            )
    if not assets:
        tally.greeks = {name: greek[:, 0] for name, greek in tally.greeks.items()}
    return tally.result(shape, job)


def _bound(tally: Tally, places: Integers, holdings: Sequence[Holding], job: Job | None) -> None:
    """Of the Bermudans of one valuation. With no job they need no paths, and have their prices."""
    prices = tally.price[places]
    if job and len(places):
        bounds = upper_bounds([holdings[place] for place in places], job)
        prices = bounds.value
        status = tally.status[places]
        tally.status[places] = np.where(status == Status.OK.value, bounds.status, status)
    tally.bounds["upper_bound"].parts[places] = prices.parts
