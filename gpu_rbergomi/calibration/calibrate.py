"""The entry point of calibration."""

import itertools
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_rbergomi.backends import Backend, Devices
from gpu_rbergomi.calibration.fit import Fit
from gpu_rbergomi.calibration.report import Calibration
from gpu_rbergomi.calibration.surface import Surface
from gpu_rbergomi.calibration.swaps import positive_curve, variance_swaps
from gpu_rbergomi.calibration.uncertainty import uncertainties
from gpu_rbergomi.engine.run import Engine, Progress
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.files.chains.reader import read_quotes
from gpu_rbergomi.files.tables.formats import Source
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.rough_bergomi import RoughBergomi, checked_model
from gpu_rbergomi.pricing.european.price import price_contracts
from gpu_rbergomi.pricing.settings import DEFAULT_SEED, checked_settings
from gpu_rbergomi.products.european import Contracts
from gpu_rbergomi.rules import check_keywords, checked_choice, checked_number
from gpu_rbergomi.wording import argument, named

DEFAULT_PATHS = 2**14
MIN_DELTA, MIN_MATURITY, MAX_MATURITY = 0.05, 0.019, 2.0  # the second is a week
BOUNDS = {"hurst": (0.01, 0.5), "eta": (0.05, 6.0), "rho": (-1.0, 1.0)}
_START = {"hurst": 0.15, "eta": 1.6, "rho": -0.6}

_FINEST_GRID = 2048
_USUAL_PRICINGS = 15
_POOR_RMSE = 0.02


def calibrate(
    quotes: "Quotes | Source",
    *,
    hurst: float | None = None,
    eta: float | None = None,
    rho: float | None = None,
    xi: float | ForwardVariance | None = None,
    initial: RoughBergomi | Calibration | None = None,
    fit_curve: bool = True,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    min_delta: float = MIN_DELTA,
    min_maturity: float = MIN_MATURITY,
    max_maturity: float = MAX_MATURITY,
    paths: float = DEFAULT_PATHS,
    steps: int | None = None,
    estimator: str = "auto",
    backend: str | Backend = "auto",
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    devices: Devices = None,
    progress: Progress | None = None,
    **reading: Any,
) -> Calibration:
    """Fit the model to option quotes, by least squares on their mid implied vols.

    Args:
        quotes: A file, a DataFrame or `Quotes`.
        hurst: Given a value, this parameter is fixed at it. Likewise `eta`, `rho` and `xi`.
        initial: A model, or an earlier fit, whose H, η and ρ the search starts from.
        fit_curve: Move the curve so that at-the-money vols match. If false, it stays the curve
            of the market's variance swaps.
        bounds: For any of "hurst", "eta" and "rho", its lowest and highest value.
        min_delta: Quotes from this delta to 1 less it are fitted.
        min_maturity: With `max_maturity`, the range that is fitted, in years.
        paths: For the last steps of the fit, and for the report. The search takes fewer.
        steps: Fit the hybrid scheme on this grid, and not the continuous-time model.
        **reading: The keywords of `read_quotes`. The rest are those of `price`.
    """
    started = time.perf_counter()
    check_keywords(reading, calibrate, read_quotes)
    fixed = {"hurst": hurst, "eta": eta, "rho": rho}
    free = {name: limits for name, limits in _checked_bounds(bounds).items() if fixed[name] is None}
    guess = _START if initial is None else _shape_of(initial)
    accuracy, method, hardware = checked_settings(
        paths=paths,
        steps=steps,
        max_steps=_FINEST_GRID if steps is None else None,
        estimator=estimator,
        backend=backend,
        seed=seed,
        threads=threads,
        devices=devices,
    )
    if isinstance(quotes, Quotes) and reading:
        raise InputError(f"{', '.join(reading)} cannot be used: these quotes are already read.")
    market = quotes if isinstance(quotes, Quotes) else read_quotes(quotes, **reading)
    chosen = _in_range(market, min_delta, min_maturity, max_maturity)
    fit_curve = fit_curve and xi is None
    unknowns = len(free) + fit_curve * len(np.unique(chosen.maturity))
    if len(chosen) < max(unknowns, 1):
        raise InputError(
            f"{len(chosen)} of the {len(market):,} usable quotes are in range, too few for "
            f"{max(unknowns, len(free), 1)} unknowns. Widen {named('min_delta')}, "
            f"{named('min_maturity')} or {named('max_maturity')}, fix parameters, or add "
            f"{argument('fit_curve', False)}."
        )

    swaps = variance_swaps(market)
    first: dict[str, Any] = fixed | {name: np.clip(guess[name], *free[name]) for name in free}
    start = RoughBergomi(
        **first, xi=positive_curve(swaps.maturity, swaps.rate) if xi is None else xi
    )
    counter = itertools.count(1)

    def tick() -> None:
        if progress:
            done = next(counter)
            progress(done, max(_USUAL_PRICINGS, done + 3))

    engine = Engine(hardware)
    fit = Fit(Surface(chosen, engine), start, free, fit_curve, accuracy, method, tick)
    fit.run()
    from_noise, from_quotes = uncertainties(fit)
    row_model = np.zeros(len(chosen), np.int64)
    contracts = Contracts.build(maturity=chosen.maturity, log_strike=chosen.log_strike)
    result = Calibration(
        model=fit.model,
        stderr=from_noise,
        quote_stderr=from_quotes,
        quotes=chosen,
        repriced=price_contracts(
            [fit.model], row_model, contracts, fit.accuracy, method.reseeded(1), engine
        ),
        variance_swaps=swaps,
        converged=fit.converged,
        warnings=(),
        seconds=time.perf_counter() - started,
    )
    return replace(result, warnings=list(_warnings(result, free, uses_swaps=xi is None)))


def _shape_of(initial: RoughBergomi | Calibration) -> dict[str, float]:
    model = initial.model if isinstance(initial, Calibration) else checked_model(initial, "initial")
    return {name: getattr(model, name) for name in BOUNDS}


def _checked_bounds(
    given: Mapping[str, tuple[float, float]] | None,
) -> dict[str, tuple[float, float]]:
    bounds = dict(BOUNDS)
    for name, limits in (given or {}).items():
        checked_choice("a name in bounds", name, BOUNDS)
        ends = [checked_number(f"a bound on {name}", end, name) for end in np.ravel(limits)]
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise InputError(f"The bounds on {name} are {limits}, but must be a low and a high.")
        bounds[name] = ends[0], ends[1]
    return bounds


def _in_range(quotes: Quotes, min_delta: float, shortest: float, longest: float) -> Quotes:
    min_delta = checked_number("min_delta", min_delta)
    shortest = checked_number("min_maturity", shortest, "maturity_limit")
    longest = checked_number("max_maturity", longest, "maturity_limit")
    outside = (quotes.maturity < shortest) | (quotes.maturity > longest)
    quotes = quotes.without(outside, "outside the range of maturities")
    return quotes.without(
        np.abs(quotes.delta - 0.5) > 0.5 - min_delta + 1e-9, "outside the range of deltas"
    )


def _warnings(
    result: Calibration, free: Mapping[str, tuple[float, float]], uses_swaps: bool
) -> Iterator[str]:
    swaps = result.variance_swaps
    if uses_swaps and len(lacking := swaps.lacks_wing):
        yield (
            f"A wing is missing at {len(lacking)} of {len(swaps.rate)} expiries, the first at "
            f"{lacking[0]:.3g} years, so their variance swaps are probably too low."
        )
    if uses_swaps and (falls := int((np.diff(swaps.maturity * swaps.rate) <= 0).sum())):
        yield (
            f"Total variance falls at {falls} expiries, which is a calendar arbitrage. The curve "
            "is kept positive there, so it cannot match them exactly."
        )
    for name, (low, high) in free.items():
        value = getattr(result.model, name)
        if min(value - low, high - value) < 1e-3 * (high - low):
            yield f"{name} rests on a bound of its range, {low:g} to {high:g}."
    if "hurst" in free and len(np.unique(result.quotes.maturity)) == 1:
        yield "One expiry cannot tell hurst from eta. Fix one of them."
    if not result.converged:
        yield "The fit had not settled when it ran out of steps. More paths may help."
    if result.rmse > _POOR_RMSE:
        yield (
            f"The RMSE is {100 * result.rmse:.1f} vol points, so the model does not fit these "
            "quotes. Check the notes on how they were read."
        )
