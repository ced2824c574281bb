"""The entry point for products that depend on the path."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpu_rbergomi.backends import Backend, Devices
from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.common.errors import AssumptionWarning, InputError, warn
from gpu_rbergomi.common.results import WithGreeks
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.engine.saved_work import Folder
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Model, checked_model
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.exotic.valuation import upper_bounds, value_holdings
from gpu_rbergomi.pricing.greeks import find_greeks
from gpu_rbergomi.pricing.hedging import checked_horizon, hedge_delta, warn_of_first_piece
from gpu_rbergomi.pricing.job import DEFAULT_SEED, Job, open_job
from gpu_rbergomi.products.exotics import Bermudan
from gpu_rbergomi.products.market import Market, checked_market, for_paths
from gpu_rbergomi.products.paths import Exotic, Holding
from gpu_rbergomi.products.status import STATUS_DTYPE, Status


@dataclass(frozen=True, kw_only=True, eq=False)
class ExoticResult(WithGreeks):
    """Every array has an entry for each product, or no axis if one product was given alone."""

    price: Floats
    """For a Bermudan it is a lower bound."""
    price_stderr: Floats
    price_bias: Floats
    """The estimated size of the grid's bias."""
    status: NDArray[np.str_]
    paths_by_product: Integers
    steps_by_product: Integers

    greeks: Mapping[str, Floats]
    """Empty unless asked for. Each is an attribute too: `delta`, `gamma`, `vega` and
    `hedge_delta`, and each with `_stderr` or `_bias` after it."""
    bounds: Mapping[str, Floats]
    """Likewise `upper_bound`, which is NaN for all but Bermudans."""

    backend: str
    dtype: str
    seed: int
    seconds: float

    @property
    def paths(self) -> int:
        """The most that any product used. Both halves of a pair count."""
        return int(self.paths_by_product.max(initial=0))

    @property
    def steps(self) -> int:
        """The most cells that any product used, on its finest grid."""
        return int(self.steps_by_product.max(initial=0))

    def columns(self) -> dict[str, NDArray[Any]]:
        """Every array, flattened."""
        found = {n: getattr(self, n) for n in ("price", "price_stderr", "price_bias", "status")}
        found |= {"paths": self.paths_by_product, "steps": self.steps_by_product}
        return {
            name: each.ravel() for name, each in {**found, **self.greeks, **self.bounds}.items()
        }


@one_blas_thread
def price_exotic(
    model: Model,
    products: Exotic | Iterable[Exotic],
    market: Market | None = None,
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
        products: Such as an `Asian`, or a list of them.
        market: The default has a spot of 1, and no rates. Its history gives a live deal the
            fixings that it lacks.
        tol: The 95% bound on each price's whole error, the grid's bias included. It is a share of
            the spot, or of a notional of 1 where the payoff has no currency. The default is 1e-3.
        steps: Fixes the finest grid, at this many cells or the next number that meets the dates.
        greeks: Adds delta, gamma, vega and `hedge_delta`. The terms and the past fixings stay.
        hedge_horizon: The years for which the hedge of `hedge_delta` is held. The default is an
            instant.
        upper_bound: Adds one for each `Bermudan`, whose price is a lower bound.

    The rest is as for `price`.

    >>> from gpu_rbergomi import Asian, RoughBergomi
    >>> model, months = RoughBergomi(0.1, 1.9, -0.8, 0.04), np.arange(1, 13) / 12
    >>> found = price_exotic(model, Asian(months, strike=100), Market(100, 0.03, 0.01), tol=2e-4)
    >>> float(found.price.round(1)), str(found.status)
    (4.8, 'ok')
    """
    model, market = checked_model(model), Market(1) if market is None else checked_market(market)
    listed, market = _checked_products(products, market), for_paths(market)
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
    holdings = [Holding(each, model, market) for each in listed]
    shape = () if isinstance(products, Exotic) else (len(listed),)
    return price_holdings(holdings, shape, job, greeks, checked_horizon(hedge_horizon), upper_bound)


def price_holdings(
    holdings: Sequence[Holding],
    shape: tuple[int, ...],
    job: Job,
    with_greeks: bool,
    hedge_horizon: float | None = None,
    with_bounds: bool = False,
) -> ExoticResult:
    started, count = time.perf_counter(), len(holdings)
    groups = (
        ["price"],
        ["delta", "gamma", "vega", "hedge_delta"] * with_greeks,
        ["upper_bound"] * with_bounds,
    )
    found = {name: Estimate.zeros(count) * np.nan for name in chain(*groups)}
    status, (paths, steps) = np.zeros(count, STATUS_DTYPE), np.zeros((2, count), np.int64)
    if with_greeks:
        simulated = {holding.model: None for holding in holdings if holding.product.needs_paths}
        warn_of_first_piece(ModelTable.of(list(simulated)), hedge_horizon)
    for valuation, places in value_holdings(holdings, job):
        status[places] = valuation.status
        paths[places] = valuation.paths
        steps[places] = valuation.steps
        greeks = find_greeks(valuation, "vega") if with_greeks else {}
        if greeks:
            greeks["hedge_delta"] = hedge_delta(valuation, greeks["delta"], hedge_horizon)
        for name, each in {"price": valuation.value, **greeks}.items():
            found[name].parts[places] = each.parts
        products = ((place, holdings[place].product) for place in places.tolist())
        bermudans = {place: each for place, each in products if isinstance(each, Bermudan)}
        if with_bounds and bermudans and not valuation.paths:
            found["upper_bound"].parts[list(bermudans)] = found["price"].parts[list(bermudans)]
        elif with_bounds and bermudans:
            (_, model, market), own = holdings[places[0]], np.array(list(bermudans))
            bounds = upper_bounds(model, list(bermudans.values()), market, job)
            found["upper_bound"].parts[own] = bounds.value.parts
            status[own] = np.where(status[own] == Status.OK.value, bounds.status, status[own])
    arrays: list[dict[str, Any]] = [{}, {}, {}]
    for group, names in zip(arrays, groups, strict=True):
        for name in names:
            group |= {key: each.reshape(shape) for key, each in found[name].named(name).items()}
    return ExoticResult(
        **arrays[0],
        status=status.reshape(shape),
        paths_by_product=paths.reshape(shape),
        steps_by_product=steps.reshape(shape),
        greeks=arrays[1],
        bounds=arrays[2],
        backend=job.engine.hardware.backend_name,
        dtype=job.method.dtype,
        seed=job.method.seed,
        seconds=time.perf_counter() - started,
    )


def _checked_products(given: Any, market: Market) -> list[Exotic]:
    """With their fixings."""
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    products: list[Any] = list(given) if is_many else [given]
    warnings: list[str] = []
    for place, product in enumerate(products):
        name = f"products[{place}]" if is_many else "products"
        if not isinstance(product, Exotic):
            raise InputError(f"{name} is {product!r:.60}, but must be a product, such as an Asian.")
        try:
            dated = product.in_years(market, warnings.append)
            warnings += dated.doubts_on(market)
            products[place] = dated.fixed_by(market)
            lines = products[place].check_against(market.spot)
            warnings += [f"{name}: " * is_many + line for line in lines]
        except InputError as error:
            raise InputError(f"{name}: " * is_many + str(error)) from None
    for line in dict.fromkeys(warnings):
        warn(line, AssumptionWarning)
    return products
