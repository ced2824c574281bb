"""The entry point for VIX futures and options."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rbergomi.backends import Backend, Devices
from gpu_rbergomi.common.arrays import Floats, take
from gpu_rbergomi.common.options import checked_option
from gpu_rbergomi.common.results import Tabular, series_index
from gpu_rbergomi.common.rules import checked
from gpu_rbergomi.engine.accuracy import Accuracy
from gpu_rbergomi.engine.plan import Plan
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.estimators.vix import LEGS, VixEstimates
from gpu_rbergomi.models.volterra import Model, checked_model
from gpu_rbergomi.pricing.job import DEFAULT_SEED, open_job
from gpu_rbergomi.pricing.vix.pricer import VixPricer
from gpu_rbergomi.products.european import Contracts, are_calls, checked_kinds
from gpu_rbergomi.schemes.vix import FEWEST_NODES, MOST_NODES


@dataclass(frozen=True, kw_only=True, eq=False)
class VixResult(Tabular):
    """In decimals: 0.20 for a VIX of 20. Every array has the broadcast shape of the arguments."""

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


class _Default(int):
    """A default that can be told from the same number given by the caller."""


DEFAULT_WINDOW, DEFAULT_PATHS = 30 / 365, _Default(2**18)
_MOST_RESTRIKES = 3


def price_vix(
    model: Model,
    maturity: ArrayLike,
    *,
    strike: ArrayLike | None = None,
    kind: ArrayLike = "otm",
    discount: ArrayLike = 1.0,
    window: float = DEFAULT_WINDOW,
    paths: float | None = DEFAULT_PATHS,
    tol: float | None = None,
    max_paths: float | None = None,
    backend: str | Backend = "auto",
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    devices: Devices = None,
    executor: Any = None,
    progress: Progress | None = None,
) -> VixResult:
    """Price the VIX future and options on it. With no `strike`, the option is at the money.

    `window` is the length in years that the VIX looks ahead. `tol` is the 95% bound on each implied
    vol's error, and takes the place of `paths`. The rest is as for `price`.

    >>> from gpu_rbergomi import RoughBergomi
    >>> vix = price_vix(RoughBergomi(0.1, 0.3, -0.9, 0.235**2), maturity=0.5, window=1 / 12)
    >>> float(vix.future.round(4)), float(vix.price.round(4))
    (0.234, 0.0085)
    """
    started, model = time.perf_counter(), checked_model(model)
    pricer = VixPricer(checked_option("window", window), checked_option("seed", seed))
    given = checked("strike", 1.0 if strike is None else strike, "vix_strike")
    terms = Contracts.build(maturity=maturity, strike=given, kind=kind, discount=discount)
    if paths is DEFAULT_PATHS and (tol, max_paths) != (None, None):
        paths = None
    where: dict[str, Any] = {
        "backend": backend,
        "threads": threads,
        "devices": devices,
        "executor": executor,
    }
    given_accuracy, _, engine = open_job(
        progress, LEGS, paths=paths, tol=tol, max_paths=max_paths, **where
    )
    accuracy = Accuracy.of(given_accuracy.asked, LEGS, FEWEST_NODES, MOST_NODES)
    times = terms.maturity.ravel()

    def run(strikes: Floats) -> tuple[VixEstimates, int]:
        plan = Plan.build([model], np.zeros(len(times), np.int64), times, strikes)
        found, spent = engine.run(pricer, plan, accuracy)
        most_paths = int(spent.paths.max(initial=accuracy.paths or 0))
        return take(found, plan.row_option), most_paths

    # At the money, the strike is the future of the run before. It is this run's too as soon as two
    # runs take the same paths, which they do at once unless `tol` chooses them.
    strikes = np.sqrt(model.curve(times)) if strike is None else terms.strike.ravel()
    found, most_paths = run(strikes)
    for _ in range(_MOST_RESTRIKES if strike is None else 0):
        if (strikes != found.future).any():
            found, most_paths = run(strikes := found.future)

    kinds = np.broadcast_to(checked_kinds(kind), terms.shape).ravel()
    is_call = are_calls(kinds, np.log(strikes / found.future))
    price, price_stderr = found.price(strikes, is_call)
    intrinsic = np.maximum(np.where(is_call, 1, -1) * (found.future - strikes), 0)
    arrays: dict[str, Any] = {
        "maturity": times,
        "strike": strikes,
        "kind": np.where(is_call, "call", "put"),
        "future": found.future,
        "future_stderr": np.sqrt(found.future_variance),
        "price": terms.discount.ravel() * np.maximum(price, intrinsic),
        "price_stderr": terms.discount.ravel() * price_stderr,
        "implied_vol": found.vol,
        "implied_vol_stderr": found.vol_stderr,
        "status": found.status,
    }
    return VixResult(
        **{name: array.reshape(terms.shape) for name, array in arrays.items()},
        paths=most_paths,
        backend=engine.hardware.backend_name,
        seed=pricer.seed,
        index=series_index(terms.shape, maturity, strike, kind, discount),
        seconds=time.perf_counter() - started,
    )
