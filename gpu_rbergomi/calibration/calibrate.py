"""The entry point of calibration."""

import itertools
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_rbergomi.backends import Backend, Devices
from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.calibration.families import FAMILIES, ROUGH_BERGOMI, Range, starts_and_ranges
from gpu_rbergomi.calibration.fit import best_fit, rough_job
from gpu_rbergomi.calibration.leverage import FINE, fit_leverage, with_steps_and_paths
from gpu_rbergomi.calibration.objective import Target
from gpu_rbergomi.calibration.report import Calibration, by_expiry, rmse
from gpu_rbergomi.calibration.surface import Surface
from gpu_rbergomi.calibration.swaps import positive_curve, variance_swaps
from gpu_rbergomi.calibration.vix import VixSurface
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import check_keywords, checked_option, taken_by
from gpu_rbergomi.common.rules import checked_choice
from gpu_rbergomi.common.wording import argument, named
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.files.chains.reader import read_quotes
from gpu_rbergomi.files.provenance import provenance
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.leverage import ONE
from gpu_rbergomi.models.volterra import Leveraged, Model, plain, with_misfit, with_parts
from gpu_rbergomi.pricing.european.price import PriceResult, price_contracts
from gpu_rbergomi.pricing.job import DEFAULT_SEED, Job, open_job
from gpu_rbergomi.products.european import HIGHEST_FUTURE, Contracts
from gpu_rbergomi.tables.formats import Source

DEFAULT_PATHS = 2**14
MIN_DELTA, MIN_MATURITY, MAX_MATURITY = 0.05, 0.019, 2.0  # the second is a week
VIX_WEIGHT, FUTURE_WEIGHT = 0.1, 1.0

_FINEST_GRID = 2048
_USUAL_PRICINGS_A_START = 15
SHARED_READING = "date", "rate", "time_unit", "decimal", "date_order", "encoding", "strict"
"""The keywords of `read_quotes` that hold for the VIX's file too."""
_CURVE_TOL = 5e-4  # in vol. It is far less than any fit leaves, and spares most fits uneven cells.
_REPORT_GAP = 1e-4  # in vol: the most that reading a quote off the nodes of its smile may add
# In vol. A fit that misses by more is warned of.
_POOR_RMSE = 0.02
_OUTSIDE_SHARE = 4  # of the paths, for the expiries that are reported but were not fitted
_WHY = {
    "vix": "the VIX of a leveraged model has no formula",
    "steps": "the paper's hybrid scheme has no leverage",
}


@one_blas_thread
def calibrate(
    quotes: "Quotes | Source",
    *,
    family: str | None = None,
    leverage: bool = False,
    vix: "Quotes | Source | None" = None,
    vix_weight: float = VIX_WEIGHT,
    future_weight: float = FUTURE_WEIGHT,
    hurst: float | None = None,
    eta: float | None = None,
    rho: float | None = None,
    xi: float | ForwardVariance | None = None,
    initial: Model | Calibration | None = None,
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
        family: "rough_bergomi" (the default), "shifted", "two_factor", "mixed" or "quintic".
        leverage: Then fit a `Leverage` to every expiry from `min_maturity` on. The result's model
            is a `Leveraged`, and its quotes are all of those.
        vix: The same day's VIX options, whose vols and futures are then fitted too.
        vix_weight: What the RMSE of the VIX's vols is multiplied by, beside that of `quotes`.
        future_weight: Likewise for the RMSE of its futures.
        hurst: Given a value, this parameter is fixed at it. Likewise `eta`, `rho` and `xi`.
        initial: A model, or an earlier fit, whose parameters the search starts from.
        fit_curve: Move the curve so that the smiles' levels match. If false, it stays the curve
            of the market's variance swaps.
        bounds: For any free parameter, such as "rho", its lowest and highest value.
        min_delta: Quotes from this delta to 1 less it are fitted.
        min_maturity: With `max_maturity`, the range that is fitted, in years.
        paths: For the last steps of the fit, and for the report. The search takes fewer.
        steps: Fit the hybrid scheme on this grid, and not the continuous-time model.
        **reading: The keywords of `read_quotes`. The rest are those of `price`.
    """
    arguments = {name: value for name, value in locals().items() if name != "reading"} | reading
    started = time.perf_counter()
    check_keywords(reading, calibrate, read_quotes)
    if reading.get("on_vix"):
        raise InputError("on_vix cannot be used here. Give the VIX's options as vix, beside SPX's.")
    for name in ("vix", "steps") if leverage else ():
        if arguments[name] is not None:
            raise InputError(
                f"{named(name)} cannot be used with {named('leverage')}: {_WHY[name]}."
            )
    family = checked_choice(named("family"), family or ROUGH_BERGOMI, FAMILIES)
    given = {"hurst": hurst, "eta": eta, "rho": rho}
    fixed = {name: value for name, value in given.items() if value is not None}
    earlier = initial.model if isinstance(initial, Calibration) else initial
    earlier = plain(earlier) if isinstance(earlier, Leveraged) else earlier
    starts, free = starts_and_ranges(family, fixed, bounds, earlier)
    weights = (
        checked_option("vix_weight", vix_weight),
        checked_option("future_weight", future_weight),
    )
    ranges = {"min_delta": min_delta, "min_maturity": min_maturity, "max_maturity": max_maturity}
    ranges = {name: checked_option(name, value) for name, value in ranges.items()}
    job = open_job(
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
    chosen = _in_range(market, **ranges)
    fit_curve = fit_curve and xi is None
    unknowns = len(free) + fit_curve * len(np.unique(chosen.maturity))
    if len(chosen) < max(unknowns, 1):
        raise InputError(
            f"{len(chosen)} of the {len(market):,} usable quotes are in range, too few for "
            f"{max(unknowns, len(free), 1)} unknowns. Widen {named('min_delta')}, "
            f"{named('min_maturity')} or {named('max_maturity')}, fix parameters, or add "
            f"{argument('fit_curve', False)}."
        )

    job = job._replace(accuracy=replace(job.accuracy, curve_tol=_CURVE_TOL))
    swaps = variance_swaps(market)
    vix_surface = None
    counter = itertools.count(1)
    curve = positive_curve(swaps.maturity, swaps.rate) if xi is None else xi
    if vix is not None:
        vix_quotes = _in_range(_vix_quotes(vix, market, reading), **ranges)
        if not len(vix_quotes):
            raise InputError(
                "None of the VIX's quotes is within the range of deltas and maturities."
            )
        vix_surface = VixSurface(vix_quotes, job.engine)

    def tick() -> None:
        if progress:
            done = next(counter)
            progress(done, max(_USUAL_PRICINGS_A_START * len(starts), done + 3))

    surface = Surface(
        chosen,
        _in_range(market, min_delta, 0, np.inf) if fit_curve else chosen,
        FAMILIES[family],
    )
    target = Target(surface, vix_surface, weights, fit_curve, rough_job(job), tick)
    starts = [with_misfit(with_parts(start, xi=curve), None) for start in starts]
    fit = best_fit(target, FAMILIES[family], free, starts, job, is_warm=earlier is not None)
    surface.release_memory()
    fresh = Job(replace(fit.accuracy, gap_tol=_REPORT_GAP), job.method.reseeded(1), job.engine)
    vix_fit = None
    if vix_surface:
        vix_fit = vix_surface.report(fit.model, job.accuracy.paths or 0, fresh.method.seed, weights)
    model = fit.model
    before = None
    doubts = list[str]()
    if leverage:
        chosen = _in_range(market, ranges["min_delta"], ranges["min_maturity"], np.inf)
        job = job._replace(accuracy=replace(job.accuracy, gap_tol=_REPORT_GAP))
        model, doubts = fit_leverage(plain(model), chosen, job, fit_curve, tick)
        before = _repriced(fit.model, chosen, fresh).implied_vol
    repriced = _repriced(model, chosen, with_steps_and_paths(fresh, *FINE) if leverage else fresh)
    if before is not None and rmse(chosen, repriced.implied_vol) > rmse(chosen, before):
        model = Leveraged(plain(fit.model), ONE)
        repriced = _repriced(fit.model, chosen, fresh)
    every = _in_range(market, ranges["min_delta"], 0, np.inf)
    others = every.without(np.isin(every.maturity, chosen.maturity), "fitted")
    fewer = with_steps_and_paths(fresh, 1 / _OUTSIDE_SHARE, fresh.accuracy.first_steps)
    result = Calibration(
        model=model,
        stderr=fit.stderr,
        quote_stderr=fit.quote_stderr,
        quotes=chosen,
        repriced=repriced,
        before=before,
        outside=by_expiry(
            others, _repriced(model, others, fewer).implied_vol if len(others) else others.mid
        ),
        variance_swaps=swaps,
        family=family,
        vix=vix_fit,
        converged=fit.converged,
        warnings=(),
        seconds=time.perf_counter() - started,
        provenance=provenance("calibrate", arguments, *job.origin, market.date),
    )
    doubts = [*_warnings(result, free, uses_swaps=xi is None), *doubts]
    return replace(result, model=with_misfit(model, result.misfit), warnings=doubts)


def _repriced(model: Model, quotes: Quotes, job: Job) -> PriceResult:
    contracts = Contracts.build(maturity=quotes.maturity, log_strike=quotes.log_strike)
    return price_contracts([model], np.zeros(len(quotes), np.int64), contracts, job)


def _vix_quotes(given: "Quotes | Source", market: Quotes, reading: Mapping[str, Any]) -> Quotes:
    shared = taken_by(SHARED_READING, reading)
    quotes = given if isinstance(given, Quotes) else read_quotes(given, on_vix=True, **shared)
    if (quotes.forward > HIGHEST_FUTURE).any():
        raise InputError(
            f"{named('vix')} has a forward of {np.nanmax(quotes.forward):g}, which is no VIX "
            "future. Were the two chains swapped?"
        )
    if quotes.date and market.date and quotes.date != market.date:
        raise InputError(
            f"The VIX's quotes are of {quotes.date}, but the others are of {market.date}."
        )
    return quotes


def _in_range(quotes: Quotes, min_delta: float, min_maturity: float, max_maturity: float) -> Quotes:
    outside = (quotes.maturity < min_maturity) | (quotes.maturity > max_maturity)
    quotes = quotes.without(outside, "outside the range of maturities")
    is_far = np.abs(quotes.delta - 0.5) > 0.5 - min_delta + 1e-9
    return quotes.without(is_far, "outside the range of deltas")


def _warnings(result: Calibration, free: Mapping[str, Range], uses_swaps: bool) -> Iterator[str]:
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
    for name, (low, high, step) in free.items():
        value = result.model.parameters()[name]
        ends = (low, value, high) if step else np.log([low, value, high])
        gap = min(np.diff(ends))
        whole = ends[2] - ends[0]
        if gap < min(1e-3 * whole, (step or 1) / 10):
            yield f"{name} rests on a bound of its range, {low:g} to {high:g}."
    if "hurst" in free and len(np.unique(result.quotes.maturity)) == 1:
        yield "One expiry cannot tell hurst from eta. Fix one of them."
    if result.vix and np.isnan(result.vix.futures).all():
        yield "The VIX's quotes have no futures, so only their vols were fitted."
    if not result.converged:
        yield "The fit had not settled when it ran out of steps. More paths may help."
    times, errors, is_large = result.misfit
    if any(is_large):
        worst = int(np.argmax(np.multiply(errors, is_large)))
        advice = f" {argument('leverage', True)} fits those from {named('min_maturity')} on."
        yield (
            f"The model is far from the quotes at {sum(is_large)} of {len(times)} expiries, and "
            f"misses by {100 * errors[worst]:.1f} vol points at {times[worst]:.3g} years. A deal "
            f"that ends there gets a warning.{advice if result.before is None else ''}"
        )
    if result.rmse > _POOR_RMSE:
        yield (
            f"The RMSE is {100 * result.rmse:.1f} vol points, so the model does not fit these "
            "quotes. Check the notes on how they were read."
        )
