"""`risk` adds up a book. Its rows share their paths, so their errors go together, and each total is
a sum of `Estimate`s."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.baskets.basket import Basket
from gpu_rbergomi.books.greeks import THETAS, BookGreeks, Position, checked_greek_tol
from gpu_rbergomi.books.market_risk import to_the_quotes, to_the_rates
from gpu_rbergomi.books.totals import Risk as Risk  # where pickles look for it
from gpu_rbergomi.common.arrays import Floats, first_known
from gpu_rbergomi.common.errors import AssumptionWarning, InputError, warn
from gpu_rbergomi.common.options import check_keywords, taken_by
from gpu_rbergomi.common.rules import checked
from gpu_rbergomi.common.wording import keyword, listed, named
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.files.books.markets import MarketSources
from gpu_rbergomi.files.books.models import parameters_of
from gpu_rbergomi.files.books.reader import READING, Book, VixPositions, read_book
from gpu_rbergomi.files.books.vix_rows import FUTURE
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.files.provenance import provenance
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.european.deltas import DeltaTargets
from gpu_rbergomi.pricing.european.valuation import EuropeanValuation
from gpu_rbergomi.pricing.exotic.greeks import BY_ASSET, CORRELATION
from gpu_rbergomi.pricing.exotic.holdings import value_holdings
from gpu_rbergomi.pricing.hedging import checked_horizon, warn_of_first_segment
from gpu_rbergomi.pricing.job import Job, open_job
from gpu_rbergomi.pricing.vix_pricer import NO_LEVERAGE, VixPricer
from gpu_rbergomi.pricing.vix_valuation import VixRows, VixRun, VixValuation
from gpu_rbergomi.products.european import Contracts, are_calls
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.products.vix import DEFAULT_WINDOW
from gpu_rbergomi.tables.columns import list_faults
from gpu_rbergomi.tables.formats import Source

SPOT_SHOCKS = (-0.2, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2)
VOL_SHOCKS = (-0.05, 0.0, 0.05)
BUCKETS = (1 / 12, 0.25, 0.5, 1.0, 2.0)
MOST_SHOCKS, MOST_EACH_WAY = 100_000, 1001


@runtime_checkable
class Fit(Protocol):
    """What `risk` needs of a `Calibration`."""

    @property
    def model(self) -> Model: ...
    @property
    def quotes(self) -> Quotes: ...


@one_blas_thread
def risk(
    book: Source,
    model: "Model | Basket | Fit | None" = None,
    *,
    market: "MarketSources" = None,
    spot_shocks: ArrayLike = SPOT_SHOCKS,
    vol_shocks: ArrayLike = VOL_SHOCKS,
    buckets: ArrayLike = BUCKETS,
    hedge_horizon: float | None = None,
    greek_tol: float | Mapping[str, float] | None = None,
    market_risk: bool = False,
    delta_convention: str = "d_plus",
    progress: Progress | None = None,
    **options: Any,
) -> Risk:
    """A book's value, its Greeks and its gains under shocks, each with its error.

    Rows are weighted by the column `quantity`, and by `multiplier` if there is one. A row that is
    not valid is an error, as the totals would be wrong without it.

    Args:
        book: With `model` and `market`, as for `price_book`. `model` may be a fit, which sets
            `market_risk`, and whose quotes are the market if none is given.
        spot_shocks: Moves of the spot, as shares of it.
        vol_shocks: Parallel moves of √ξ: 0.05 is five vol points.
        buckets: The maturities, in years, at which one bucket of vega ends and the next begins.
        hedge_horizon: The years for which the hedge of `hedge_delta` is held. The default is an
            instant.
        greek_tol: Adds paths until delta, gamma, theta and vega are each known to this share of
            their size, with 95% confidence. Or it gives the error that some may have in their own
            units, as in `{"theta": 10}`.
        market_risk: Adds `market_vega`, `market_skew`, `rate_risk` and `dividend_risk`.
        **options: The other keywords of `price_book`, but for `greeks`.
    """
    check_keywords(options, risk, open_job, also=READING)
    grid = RiskGrid.build(spot_shocks, vol_shocks, buckets)
    greek_tol = checked_greek_tol(greek_tol)
    job = open_job(progress, **taken_by(open_job, options))
    reading = taken_by(READING, options)
    if isinstance(model, Fit):
        is_bare = market is None and reading.get("spot") is None
        market = (
            Market.from_quotes(model.quotes)
            if is_bare and (model.quotes.forward > 0).any()
            else market
        )
        model, market_risk = model.model, True
    rows = read_book(book, parameters_of(model), positions=True, market=market, **reading)
    spots = spots_for_totals(rows)
    rows.diagnostics.warn()
    totals = add_up(rows, spots, grid, job, delta_convention, hedge_horizon, greek_tol, market_risk)
    if totals.greeks_missed:
        warn(missed_greeks(totals), AssumptionWarning)
    arguments = {"book": book, "model": model, "market": market, **grid._asdict(), **options}
    arguments |= {"delta_convention": delta_convention, "hedge_horizon": hedge_horizon}
    arguments |= {"greek_tol": greek_tol, "market_risk": market_risk or None}
    return replace(totals, provenance=provenance("risk", arguments, *job.origin, rows.date))


class RiskGrid(NamedTuple):
    spot_shocks: Floats
    vol_shocks: Floats
    buckets: Floats

    @classmethod
    def build(cls, spot_shocks: ArrayLike, vol_shocks: ArrayLike, buckets: ArrayLike) -> Self:
        given = {"spot_shock": spot_shocks, "vol_shock": vol_shocks, "bucket": buckets}
        shocks = cls(*(np.unique(checked(named(f"{n}s"), v, n)) for n, v in given.items()))
        for name, values in zip(cls._fields, shocks, strict=True):
            if len(values) > MOST_EACH_WAY:
                raise InputError(
                    f"{named(name)} has {len(values):,} numbers, but may have {MOST_EACH_WAY:,}."
                )
        count = len(shocks.spot_shocks) * len(shocks.vol_shocks)
        if count > MOST_SHOCKS:
            raise InputError(
                f"{named('spot_shocks')} and {named('vol_shocks')} make {count:,} shocks, but may "
                f"make {MOST_SHOCKS:,}."
            )
        return shocks


def add_up(
    book: Book,
    spots: Floats,
    grid: RiskGrid,
    job: Job,
    delta_convention: str,
    hedge_horizon: float | None,
    greek_tol: float | Mapping[str, float] | None = None,
    market_risk: bool = False,
) -> Risk:
    start = time.perf_counter()
    horizon = checked_horizon(hedge_horizon)
    if job.method.estimator != "auto":
        raise InputError(
            f"{named('estimator')} is {job.method.estimator!r}, but must be auto: the error of a "
            "total comes from its scrambles."
        )
    spot_shocks, vol_moves = (np.union1d(0, each) for each in grid[:2])
    spot_moves = np.log1p(spot_shocks)
    gone = book.expired
    held = book.weight[book.is_expired]
    value = Estimate.zeros() + gone.payoffs(np.zeros(1))[0] @ held
    values = (
        Estimate.zeros(len(spot_moves), len(vol_moves)) + gone.payoffs(spot_moves) @ held[:, None]
    )
    statuses = Counter([Status.EXPIRED.value] * len(held))
    condensed = []
    simulated = [
        m for exotic in book.exotics.values() if exotic.product.needs_paths for m in exotic.models
    ]
    others = [*(book.models if book.is_live.any() else []), *(book.vix.models if book.vix else [])]
    warn_of_first_segment(ModelTable.of([*dict.fromkeys(simulated), *others]), horizon)
    positions = []
    for valuation, weight, asset in _positions(book, spots, job, delta_convention):
        value += valuation.value.summed(weight)
        statuses.update(valuation.status.tolist())
        positions.append(Position(valuation, weight, asset))
        condensed.append(Position(*valuation.condensed(weight), asset))
    greeks = BookGreeks(condensed, horizon)
    missed = greeks.refine(greek_tol, job.accuracy.max_paths) if greek_tol else []
    totals = {"value": value, **_greeks(book, greeks)}
    totals["vega_by_bucket"], totals["vega_by_segment"] = greeks.vegas(grid.buckets)
    if market_risk:
        totals |= _in_the_markets_terms(book, positions, greeks, grid.buckets, job)
    for valuation, weight, _ in positions:
        values += valuation.shocked(weight, spot_moves, vol_moves)

    gains = values - values[spot_moves.searchsorted(0), vol_moves.searchsorted(0)]
    asked = np.ix_(np.isin(spot_shocks, grid.spot_shocks), np.isin(vol_moves, grid.vol_shocks))
    numbers: dict[str, Any] = {
        key: each if each.ndim else float(each)
        for name, total in (totals | {"shocks": gains[asked]}).items()
        for key, each in total.named(name).items()
    }
    return Risk(
        **numbers,
        buckets=_names(grid.buckets),
        spot_shocks=grid.spot_shocks,
        vol_shocks=grid.vol_shocks,
        statuses=dict(statuses),
        backend=job.engine.hardware.backend_name,
        seed=job.method.seed,
        seconds=time.perf_counter() - start,
        notes=book.diagnostics.notes,
        warnings=book.diagnostics.warnings,
        greeks_missed=tuple(missed),
        assets=tuple(book.markets),
    )


def missed_greeks(totals: Risk) -> str:
    return (
        f"{named('max_paths')} was reached before {named('greek_tol')} was met for "
        f"{listed(totals.greeks_missed)}. The errors that are given are those reached."
    )


def _greeks(book: Book, greeks: BookGreeks) -> dict[str, Estimate]:
    """By the names that `Risk` has for them. An option that expires today has only a delta."""
    assets = list(book.markets) or [""]
    totals = greeks.totals()
    zero = Estimate.zeros()
    gone, is_gone = book.expired, book.is_expired
    is_on = book.asset[is_gone] == np.c_[assets]
    of_gone = is_on @ (gone.discount * gone.intrinsic_delta * book.weight[is_gone])
    by_name = {name: totals.get((name, ""), zero) for name in THETAS}
    for name in BY_ASSET:
        by_asset = Estimate(np.array([totals.get((name, asset), zero).parts for asset in assets]))
        by_asset += of_gone if name.endswith("delta") else 0.0
        adds_up = name == "vega" or len(assets) == 1
        by_name[name] = by_asset.summed(np.ones(len(assets))) if adds_up else zero * np.nan
        if book.markets:
            by_name[f"{name}_by_asset"] = by_asset
    if book.markets:
        by_name[CORRELATION] = totals.get((CORRELATION, ""), zero)
    return by_name


def _in_the_markets_terms(
    book: Book, positions: Sequence[Position], greeks: BookGreeks, edges: Floats, job: Job
) -> dict[str, Estimate]:
    assets = list(book.markets) or [""]
    quoted = to_the_quotes(positions, assets, edges, job)
    rates = to_the_rates(positions, greeks.deltas(), edges)
    risks = {"rate_risk": rates[0], "dividend_risk": rates[1]}
    for place, name in enumerate(("market_vega", "market_skew")):
        risks[name] = quoted[place].summed(np.ones(len(assets)))
        if book.markets:
            risks[f"{name}_by_asset"] = quoted[place]
    return risks


def _positions(book: Book, spots: Floats, job: Job, delta_convention: str) -> Iterator[Position]:
    for asset in dict.fromkeys(book.asset[book.is_live].tolist()):
        rows = book.is_live & (book.asset == asset)
        live = rows[book.is_live]
        models = book.models
        row_model = book.row_model
        if book.markets:
            models = [models[row_model[live][0]]]
            row_model = 0 * row_model
        contracts = Contracts(*(array[live] for array in vars(book.contracts).values()))
        targets = DeltaTargets.of(book.strike_delta[live], book.kind[live], delta_convention)
        terms = models, row_model[live], contracts, job, targets, spots[rows], book.carried[rows]
        yield Position(EuropeanValuation.run(*terms), book.weight[rows], asset)
    weights = book.weight[list(book.exotics)]
    for valuation, places in value_holdings(list(book.exotics.values()), job):
        yield Position(valuation, weights[places])
    if on_vix := book.vix:
        weight = book.weight[on_vix.rows] * on_vix.terms.unit
        asset = str(book.asset[on_vix.rows[0]])
        yield Position(_vix_valuation(on_vix, spots[on_vix.rows], job), weight, asset)


def _vix_valuation(positions: VixPositions, spots: Floats, job: Job) -> VixValuation:
    """A future with no strike was last settled at today's price."""
    _, (maturity, strike, kind, discount, _), models, row_model = positions
    if any(models.leverages[place] for place in row_model if models.leverages):
        raise InputError(NO_LEVERAGE)
    models = models.plain
    pricer = VixPricer(DEFAULT_WINDOW, job.method.seed, keeps_replicates=True)
    run = VixRun.of(pricer, job.accuracy, job.engine)
    is_future = kind == FUTURE
    near_the_future = np.sqrt(models.averages(row_model, maturity[:, None] + [0, DEFAULT_WINDOW]))
    tried = np.where(is_future, near_the_future[:, 0], strike)
    priced = run.price(models, row_model, maturity, tried)
    future = priced[0].future
    is_call = are_calls(np.where(is_future, "call", kind), np.log(tried / future))
    settled = np.where(is_future, first_known(strike, future), np.nan)
    rows = VixRows(row_model, maturity, tried, is_call, settled, discount)
    return VixValuation(run, models, rows, priced, spots)


def spots_for_totals(book: Book) -> Floats:
    """Every row must be valid. One that has only a forward takes the book's spot."""
    for row in book.totals:
        book.diagnostics.note(f"Row {book.table.row_numbers[row]} is a total, and is left out.")
    if positions := {row: why for row, why in book.faults.items() if row not in book.totals}:
        faults = list_faults(book.table, positions)
        raise InputError(f"{faults}\nThe totals need every row. Mend or remove these.")
    if book.markets:
        of_assets = [book.markets[name].spot if name else np.nan for name in book.asset.tolist()]
        return first_known(book.spot, np.array(of_assets))
    known = book.spot[~np.isnan(book.spot)]
    if len(known) and np.ptp(known) > 1e-6 * known.max():
        book.diagnostics.warning(
            f"The spots run from {known.min():g} to {known.max():g}. Delta and gamma add up each "
            "row's sensitivity to its own."
        )
    if len(known):
        return np.nan_to_num(book.spot, nan=float(np.median(known)))
    if not (book.is_expired | book.is_live).any():  # it is all on the VIX
        book.diagnostics.warning(
            f"There is no spot, so hedge_delta is for a spot of 1. Give {keyword('spot')}."
        )
        return np.ones(len(book.spot))
    nearest = book.expired if book.is_expired.any() else book.contracts
    spot = float((nearest.forward * nearest.discount)[np.argmin(nearest.maturity)])
    if (nearest.forward != 1).any():
        book.diagnostics.warning(
            f"There is no spot, so it is taken to be the nearest forward, discounted: {spot:g}. "
            f"Delta, gamma and theta depend on it. Give {keyword('spot')}."
        )
    return np.full(len(book.spot), spot)


def _names(edges: Floats) -> list[str]:
    tenors = [f"{years:g}Y" if years >= 1 else f"{12 * years:.3g}M" for years in edges]
    if not tenors:
        return ["all"]
    between = (f"{low} to {high}" for low, high in pairwise(tenors))
    return [f"up to {tenors[0]}", *between, f"over {tenors[-1]}"]
