"""VIX futures and options: `price_vix`."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rbergomi.backends import Backend, Devices
from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import checked_option
from gpu_rbergomi.common.results import WithGreeks, series_index
from gpu_rbergomi.common.rules import checked
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.engine.saved_work import Folder
from gpu_rbergomi.estimators.vix import LEGS
from gpu_rbergomi.models.many import checked_models, shape_of
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.job import DEFAULT_SEED, open_job
from gpu_rbergomi.pricing.vix_pricer import NO_LEVERAGE, VixPricer
from gpu_rbergomi.pricing.vix_valuation import VixRows, VixRun, vix_greeks
from gpu_rbergomi.products.european import Contracts, are_calls, checked_kinds
from gpu_rbergomi.products.vix import DEFAULT_WINDOW


@dataclass(frozen=True, kw_only=True, eq=False)
class VixResult(WithGreeks):
    """In decimals: 0.20 for a VIX of 20. Every array has the broadcast shape of the arguments.
    Several models add an axis before that."""

    maturity: Floats
    strike: Floats
    kind: NDArray[np.str_]
    future: Floats
    future_stderr: Floats
    price: Floats
    price_stderr: Floats
    implied_vol: Floats
    """Black's, with the future as the forward."""
    implied_vol_stderr: Floats
    status: NDArray[np.str_]
    paths: int
    """The most that any maturity used."""
    backend: str
    seed: int
    seconds: float
    index: Any = None
    """That of the arguments, if they were pandas Series. `to_frame` keeps it."""
    greeks: Mapping[str, Floats] = field(default_factory=dict)
    """Empty unless asked for. Each is an attribute too, and has a `_stderr`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"greeks": {}} | state)  # which an earlier release's pickle lacks

    def columns(self) -> dict[str, NDArray[Any]]:
        """Every array, flattened."""
        return {**super().columns(), **{name: greek.ravel() for name, greek in self.greeks.items()}}


class _Default(int):
    """A default that can be told from the same number given by the caller."""


DEFAULT_PATHS = _Default(2**18)
_MOST_RESTRIKES = 3


@one_blas_thread
def price_vix(
    model: Model | Iterable[Model],
    maturity: ArrayLike,
    *,
    strike: ArrayLike | None = None,
    kind: ArrayLike = "otm",
    discount: ArrayLike = 1.0,
    window: float = DEFAULT_WINDOW,
    paths: float | None = DEFAULT_PATHS,
    tol: float | None = None,
    max_paths: float | None = None,
    greeks: bool = False,
    backend: str | Backend = "auto",
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    devices: Devices = None,
    executor: Any = None,
    checkpoint: Folder = None,
    progress: Progress | None = None,
) -> VixResult:
    """Price the VIX future and options on it. With no `strike`, the option is at the money.

    `window` is the length in years that the VIX looks ahead. `tol` is the 95% bound on each implied
    vol's error, and takes the place of `paths`. The rest is as for `price`.

    `greeks` adds `vega`, `theta`, and `d_` before each parameter; the same of the future, as in
    `future_vega`; and `delta`, which is the number of futures that takes away the option's vega.

    >>> from gpu_rbergomi import RoughBergomi
    >>> vix = price_vix(RoughBergomi(0.1, 0.3, -0.9, 0.235**2), maturity=0.5, window=1 / 12)
    >>> float(vix.future.round(4)), float(vix.price.round(4))
    (0.234, 0.0085)
    """
    started = time.perf_counter()
    models = ModelTable.of(checked_models(model))
    if models.leverages:
        raise InputError(NO_LEVERAGE)
    pricer = VixPricer(checked_option("window", window), checked_option("seed", seed), bool(greeks))
    given = checked("strike", 1.0 if strike is None else strike, "vix_strike")
    terms = Contracts.build(maturity=maturity, strike=given, kind=kind, discount=discount)
    if paths is DEFAULT_PATHS and (tol, max_paths) != (None, None):
        paths = None
    how: dict[str, Any] = {"backend": backend, "threads": threads, "devices": devices}
    how |= {"executor": executor, "paths": paths, "tol": tol, "max_paths": max_paths}
    given_accuracy, _, engine = open_job(progress, LEGS, checkpoint=checkpoint, **how)
    run = VixRun.of(pricer, given_accuracy, engine)
    shape = shape_of(model, models) + terms.shape
    times, strikes, discounts = (
        np.tile(each.ravel(), len(models))
        for each in (terms.maturity, terms.strike, terms.discount)
    )
    kinds = np.broadcast_to(checked_kinds(kind), (len(models), *terms.shape)).ravel()
    row_model = np.arange(len(models)).repeat(terms.maturity.size)

    # At the money, the strike is the future of the run before. It is this run's too as soon as two
    # runs take the same paths, which they do at once unless `tol` chooses them.
    if strike is None:
        strikes = np.sqrt([model.curve(terms.maturity.ravel()) for model in models]).ravel()
    priced = run.price(models, row_model, times, strikes)
    for _ in range(_MOST_RESTRIKES if strike is None else 0):
        if (strikes != priced[0].future).any():
            strikes = priced[0].future
            priced = run.price(models, row_model, times, strikes)

    estimates, most_paths, _ = priced
    is_call = are_calls(kinds, np.log(strikes / estimates.future))
    price, price_stderr = estimates.price(strikes, is_call)
    intrinsic = np.maximum(np.where(is_call, 1, -1) * (estimates.future - strikes), 0)
    arrays: dict[str, Any] = {
        "maturity": times,
        "strike": strikes,
        "kind": np.where(is_call, "call", "put"),
        "future": estimates.future,
        "future_stderr": np.sqrt(estimates.future_variance),
        "price": discounts * np.maximum(price, intrinsic),
        "price_stderr": discounts * price_stderr,
        "implied_vol": estimates.vol,
        "implied_vol_stderr": estimates.vol_stderr,
        "status": estimates.status,
    }
    slopes: dict[str, Floats] = {}
    rows = VixRows(row_model, times, strikes, is_call, np.nan * times, discounts)
    found_greeks = vix_greeks(run, models, rows, priced) if greeks and len(times) else {}
    for name, found_greek in found_greeks.items():
        slopes |= {
            name: found_greek.value.reshape(shape),
            f"{name}_stderr": found_greek.stderr.reshape(shape),
        }
    return VixResult(
        **{name: array.reshape(shape) for name, array in arrays.items()},
        greeks=slopes,
        paths=most_paths,
        backend=engine.hardware.backend_name,
        seed=pricer.seed,
        index=series_index(shape, maturity, strike, kind, discount),
        seconds=time.perf_counter() - started,
    )
