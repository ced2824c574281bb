"""The entry point: prices and implied volatilities of European options."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from gpu_rbergomi.backends import Backend, Devices
from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import checked_option
from gpu_rbergomi.common.results import WithGreeks, data_frame, series_index
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.engine.saved_work import Folder
from gpu_rbergomi.models.many import checked_models
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.deltas import DeltaTargets, checked_deltas
from gpu_rbergomi.pricing.european.valuation import EuropeanValuation
from gpu_rbergomi.pricing.european.wings import Pricing
from gpu_rbergomi.pricing.greeks import find_greeks, parameter_greeks
from gpu_rbergomi.pricing.hedging import checked_horizon, hedge_delta, warn_of_first_segment
from gpu_rbergomi.pricing.job import DEFAULT_SEED, Job, open_job
from gpu_rbergomi.products.european import Contracts, check_room, checked_kinds

if TYPE_CHECKING:
    import pandas as pd

_KINDS = np.array(["put", "call"])


@dataclass(frozen=True, kw_only=True, eq=False)
class PriceResult(WithGreeks):
    """Prices with their errors. Every array has the broadcast shape of the arguments."""

    maturity: Floats
    strike: Floats
    log_strike: Floats
    kind: NDArray[np.str_]
    """`"call"` or `"put"`: the side that `price` is for."""
    forward: Floats
    discount: Floats

    price: Floats
    price_stderr: Floats
    implied_vol: Floats
    """NaN where the price has none."""
    implied_vol_stderr: Floats
    implied_vol_bias: Floats
    """The estimated size of the discretisation error that remains. NaN when not estimated."""
    status: NDArray[np.str_]
    """`"ok"`, or the reason for distrust. See `Status`."""
    paths_by_option: Integers
    steps_by_option: Integers

    greeks: Mapping[str, Floats]
    """Empty unless asked for. Each is an attribute too: `delta`, `gamma`, `vega`,
    `hedge_delta`, and `d_` before each of the model's parameters, as in `d_eta`; and each with
    `_stderr` or `_bias` after it."""

    paths: int
    """The most that any option used. Both halves of a pair count."""
    steps: int
    """The most that any option used."""
    estimator: str
    backend: str
    convolution: str
    dtype: str
    seed: int
    seconds: float
    model_index: Integers | None = None
    """Each option's place in the sequence of models, if a sequence was priced."""
    index: Any = None
    """That of the arguments, if they were pandas Series. `to_frame` keeps it."""

    def columns(self) -> dict[str, NDArray[Any]]:
        """What was found for each option, flattened: the columns that a priced book gains."""
        names = "price price_stderr implied_vol implied_vol_stderr implied_vol_bias status"
        columns = {name: getattr(self, name) for name in names.split()}
        columns |= {"paths": self.paths_by_option, "steps": self.steps_by_option, **self.greeks}
        return {name: array.ravel() for name, array in columns.items()}

    def to_frame(self) -> "pd.DataFrame":
        """One row for each option: its terms, then `columns`."""
        names = "maturity strike log_strike kind forward discount"
        terms = {name: getattr(self, name).ravel() for name in names.split()}
        if self.model_index is not None:
            terms = {"model_index": self.model_index.ravel(), **terms}
        return data_frame(terms | self.columns(), self.index)

    def __repr__(self) -> str:
        names = ["price", "implied_vol", "implied_vol_stderr", "implied_vol_bias", "status"]
        names += [name for name in self.greeks if f"{name}_stderr" in self.greeks]
        arrays = "".join(
            f"    {name}={np.array2string(getattr(self, name), separator=', ', threshold=20)},\n"
            for name in names
        )
        return (
            f"PriceResult(\n{arrays}    paths={self.paths}, steps={self.steps}, "
            f"estimator={self.estimator!r}, backend={self.backend!r}, seed={self.seed}, "
            f"seconds={self.seconds:.3g},\n)"
        )


@one_blas_thread
def price(
    model: Model | Sequence[Model],
    maturity: ArrayLike,
    *,
    strike: ArrayLike | None = None,
    log_strike: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    kind: ArrayLike = "otm",
    forward: ArrayLike = 1.0,
    discount: ArrayLike = 1.0,
    delta_convention: str = "d_plus",
    greeks: bool = False,
    hedge_horizon: float | None = None,
    paths: float | None = None,
    tol: float | None = None,
    price_tol: float | None = None,
    max_paths: float | None = None,
    steps: int | None = None,
    max_steps: int | None = None,
    estimator: str = "auto",
    backend: str | Backend = "auto",
    convolution: str = "auto",
    dtype: DTypeLike | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    devices: Devices = None,
    executor: Any = None,
    checkpoint: Folder = None,
    progress: Progress | None = None,
) -> PriceResult:
    """Price European options by Monte Carlo. Arguments up to `discount` broadcast together.

    To price the same options under many models in turn, `prepare` is several times faster.
    To fit with SciPy's optimisers, give them `jacobian`: their own small steps are lost in float32.

    Args:
        model: The model to price under. A sequence of them, such as `Models`, adds a first axis to
            the result.
        maturity: In years.
        strike: Give this, `log_strike` or `delta`.
        log_strike: ln(strike / forward).
        delta: The strike is the one with this Black delta on the model's smile. It is N(−d), which
            rises with the strike, unless `kind` is "call", when it is N(d).
        kind: "call" or "C", "put" or "P", or "otm": a call above the forward, and else a put.
        forward: The forward price at the maturity.
        discount: The discount factor to the maturity.
        delta_convention: "d_plus" or "d_minus": the d in `delta`.
        greeks: Add delta, gamma, vega, `hedge_delta`, and the slope by each parameter.
        hedge_horizon: The years for which the hedge of `hedge_delta` is held. The default is an
            instant.
        paths: How many to simulate, counting both halves of a pair. Give this or `tol`.
        tol: The 95% bound on each implied vol's error. The default is 1e-3.
        price_tol: With it, an option is also done once its price, as a share of the forward, is
            known this well. That spares the paths that the vols of far wings would take.
        max_paths: The cap on the paths that `tol` may spend on a maturity. The default is 2**24.
        steps: Price the paper's hybrid scheme on this many steps to each maturity. Without it
            the price is the continuous-time model's, and `tol` covers the grid's bias too.
        max_steps: The cap on the steps when `steps` is not given. The default is 4096.
        estimator: "auto", "base", "antithetic", "conditional", "controlled" or "mixed".
        backend: "auto", "cupy", "native" or "numpy".
        convolution: "auto", "fft" or "recursive".
        dtype: "float32" (the default) or "float64", for the paths. Sums are float64.
        seed: The same seed gives the same answer.
        threads: For the CPU back ends. The default is every core that the process may use.
        devices: The GPUs to use: their numbers, or "all". The default is CuPy's current one.
        executor: A Dask client or a `concurrent.futures` executor to spread the work over.
        checkpoint: A folder in which work is saved as it goes. After a kill, the same call carries
            on. The folder is yours to delete.
        progress: Called now and then with the work done and the work planned so far.

    Raises:
        InputError: An argument is not valid.
        BackendError: The back end cannot run on this machine.

    >>> from gpu_rbergomi import RoughBergomi
    >>> model = RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
    >>> smile = price(model, maturity=0.25, log_strike=[-0.1787, 0.0, 0.1041], steps=312)
    >>> smile.implied_vol.round(2), smile.status.tolist()
    (array([0.3 , 0.21, 0.16]), ['ok', 'ok', 'ok'])
    """
    models = checked_models(model)
    horizon = checked_horizon(hedge_horizon)
    contracts = checked_contracts(maturity, strike, log_strike, delta, kind, forward, discount)
    job = open_job(
        progress,
        paths=paths,
        tol=tol,
        price_tol=price_tol,
        max_paths=max_paths,
        steps=steps,
        max_steps=max_steps,
        estimator=estimator,
        backend=backend,
        convolution=convolution,
        dtype=dtype,
        seed=seed,
        threads=threads,
        devices=devices,
        executor=executor,
        checkpoint=checkpoint,
    )
    given = maturity, strike, log_strike, delta, kind, forward, discount
    row_model, terms = under_each(model, len(models), contracts, given)
    targets = delta_targets(terms.contracts.shape, delta, kind, delta_convention)
    result = price_contracts(models, row_model, terms.contracts, job, targets, greeks, horizon)
    if terms.model_index is None and terms.index is None:
        return result
    return replace(result, model_index=terms.model_index, index=terms.index)


def checked_contracts(
    maturity: ArrayLike,
    strike: ArrayLike | None,
    log_strike: ArrayLike | None,
    delta: ArrayLike | None,
    *others: ArrayLike,
) -> Contracts:
    """The others are the kind, forward and discount. Strikes by delta start at the money."""
    if delta is not None:
        if strike is not None or log_strike is not None:
            raise InputError("Give only one of strike, log_strike and delta.")
        log_strike = 0 * checked_deltas("delta", delta)
    return Contracts.build(maturity, strike, log_strike, *others)


def delta_targets(
    shape: tuple[int, ...], delta: ArrayLike | None, kind: ArrayLike, convention: str
) -> DeltaTargets | None:
    checked_option("delta_convention", convention)
    if delta is None:
        return None
    deltas, kinds = np.full(shape, delta, float), np.full(shape, checked_kinds(kind))
    return DeltaTargets.of(deltas, kinds, convention)


def under_each(
    model: object, count: int, contracts: Contracts, arguments: Sequence[object]
) -> tuple[Integers, "ResultTerms"]:
    """For the one model or the `count` that a user gave: each row's model, and the contracts under
    all of them."""
    size = contracts.maturity.size
    check_room(count * size, f"{count:,} models by {size:,} contracts")
    row_model = np.arange(count).repeat(size)
    if isinstance(model, Model):
        return row_model, ResultTerms(contracts, index=series_index(contracts.shape, *arguments))
    return row_model, ResultTerms(
        contracts.repeated(count), row_model.reshape(count, *contracts.shape)
    )


def price_contracts(
    models: Sequence[Model],
    row_model: Integers,
    contracts: Contracts,
    job: Job,
    targets: DeltaTargets | None = None,
    with_greeks: bool = False,
    hedge_horizon: float | None = None,
) -> PriceResult:
    """Price contract i, counted in flattened order, under `models[row_model[i]]`."""
    start = time.perf_counter()
    valuation = EuropeanValuation.run(models, row_model, contracts, job, targets)
    if targets:
        solved = vars(valuation.contracts).values()
        contracts = Contracts(*(each.reshape(contracts.shape) for each in solved))
    terms = ResultTerms(contracts)
    if with_greeks:
        return result_with_greeks(valuation, terms, hedge_horizon, start)
    return terms.result(valuation.pricing, job, {}, start)


def result_with_greeks(
    valuation: EuropeanValuation, terms: "ResultTerms", hedge_horizon: float | None, start: float
) -> PriceResult:
    found_greeks = find_greeks(valuation, "vega", *parameter_greeks(valuation.models))
    found_greeks["hedge_delta"] = hedge_delta(valuation, found_greeks["delta"], hedge_horizon)
    if len(valuation.row_model):
        warn_of_first_segment(valuation.models, hedge_horizon)
    greeks = {
        name: each
        for greek, estimate in found_greeks.items()
        for name, each in estimate.named(greek).items()
    }
    return terms.result(valuation.pricing, valuation.job, greeks, start)


class ResultTerms:
    """What a result has that no model changes."""

    def __init__(
        self, contracts: Contracts, model_index: Integers | None = None, index: Any = None
    ) -> None:
        self.contracts, self.model_index, self.index = contracts, model_index, index

    @cached_property
    def _fixed(self) -> tuple[Floats, Floats, NDArray[np.str_]]:
        """The terms that are numbers, in a first axis; the intrinsic values; and the kinds."""
        contracts = self.contracts
        numbers = (
            contracts.maturity,
            contracts.strike,
            contracts.log_strike,
            contracts.forward,
            contracts.discount,
        )
        return (
            np.array(numbers),
            contracts.intrinsic,
            _KINDS.take(contracts.is_call.astype(np.intp)),
        )

    def result(
        self, pricing: Pricing, job: Job, greeks: Mapping[str, Floats], start: float
    ) -> PriceResult:
        """It shares no array with these terms, which may serve again."""
        estimates, spent, _ = pricing
        shape = self.contracts.shape
        numbers, intrinsic, kinds = self._fixed
        numbers = numbers.copy()
        forward, discount = numbers[3, ...], numbers[4, ...]
        # Programs may count on the places of the columns, so the newest come last.
        in_order = sorted(
            greeks, key=lambda name: 2 if name.startswith("hedge") else "_bias" in name
        )
        return PriceResult(
            maturity=numbers[0, ...],
            strike=numbers[1, ...],
            log_strike=numbers[2, ...],
            kind=np.array(kinds, _KINDS.dtype),
            forward=forward,
            discount=discount,
            price=np.asarray(discount * (forward * estimates.price.reshape(shape) + intrinsic)),
            price_stderr=np.asarray(discount * forward * estimates.price_stderr.reshape(shape)),
            implied_vol=estimates.vol.reshape(shape),
            implied_vol_stderr=estimates.vol_stderr.reshape(shape),
            implied_vol_bias=estimates.vol_bias.reshape(shape),
            status=estimates.status.reshape(shape),
            paths_by_option=spent.paths.reshape(shape).copy(),
            steps_by_option=spent.steps.reshape(shape).copy(),
            greeks={name: greeks[name].reshape(shape) for name in in_order},
            paths=int(np.maximum.reduce(spent.paths, initial=0)),
            steps=int(np.maximum.reduce(spent.steps, initial=0)),
            estimator=job.method.estimator,
            backend=job.engine.hardware.backend_name,
            convolution=job.method.convolution,
            dtype=job.method.dtype,
            seed=job.method.seed,
            seconds=time.perf_counter() - start,
            model_index=self.model_index,
            index=self.index,
        )
