"""`risk` adds up a book. Its rows share their paths, so their errors go together, and each total is
a sum of `Estimate`s."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import check_keywords, taken_by
from gpu_rbergomi.common.results import Tabular
from gpu_rbergomi.common.rules import SAME_DATE, checked
from gpu_rbergomi.common.wording import keyword, named
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.files.books.markets import MarketSource
from gpu_rbergomi.files.books.models import parameters_of
from gpu_rbergomi.files.books.reader import READING, Book, read_book
from gpu_rbergomi.files.provenance import Provenance, provenance
from gpu_rbergomi.files.tables.columns import list_faults
from gpu_rbergomi.files.tables.formats import Source
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.european.deltas import DeltaTargets
from gpu_rbergomi.pricing.european.valuation import EuropeanValuation
from gpu_rbergomi.pricing.exotic.holdings import value_holdings
from gpu_rbergomi.pricing.greeks import find_greeks, vega_by_segment
from gpu_rbergomi.pricing.hedging import checked_horizon, hedge_delta, warn_of_first_piece
from gpu_rbergomi.pricing.job import Job, open_job
from gpu_rbergomi.pricing.moves import Valuation
from gpu_rbergomi.products.status import Status

SPOT_SHOCKS = (-0.2, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2)
VOL_SHOCKS = (-0.05, 0.0, 0.05)
BUCKETS = (1 / 12, 0.25, 0.5, 1.0, 2.0)
MOST_SHOCKS, MOST_EACH_WAY = 100_000, 1001
_BY_BUCKET = "vega_by_bucket", "vega_by_segment"
_NEWER = ["rolled_theta", "vega_by_segment", "hedge_delta"]
TOTALS = ("value", "delta", "gamma", "theta", "vega")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Risk(Tabular):
    """In the book's currency. Each `_bias` is the estimated size of the grid's bias."""

    value: float
    value_stderr: float
    value_bias: float
    delta: float
    """For 1 of the spot. The forwards and the smile move with it."""
    delta_stderr: float
    delta_bias: float
    gamma: float
    gamma_stderr: float
    gamma_bias: float
    theta: float
    """For a year, as every maturity shortens under the same spot, rates and model."""
    theta_stderr: float
    theta_bias: float
    vega: float
    """For a parallel move of √ξ by 1.00."""
    vega_stderr: float
    vega_bias: float

    buckets: Sequence[str]
    """The names of the ranges of maturities."""
    vega_by_bucket: Floats
    """The vega of the options that expire in each."""
    vega_by_bucket_stderr: Floats
    vega_by_bucket_bias: Floats

    spot_shocks: Floats
    vol_shocks: Floats
    shocks: Floats
    """The change in value. It has a row for each spot shock, and a column for each vol shock."""
    shocks_stderr: Floats
    shocks_bias: Floats

    statuses: Mapping[str, int]
    """How many rows' prices have each status."""
    backend: str
    seed: int
    seconds: float
    notes: Sequence[str] = ()
    """How the book was read."""
    warnings: Sequence[str] = ()
    """Those of the notes that could mean a wrong number."""

    # A result that release 0.2 pickled has none of these, and so takes the defaults.
    rolled_theta: float = np.nan
    """For a year, as the curve rolls with the date: ξ(t) becomes ξ(t + dt)."""
    rolled_theta_stderr: float = np.nan
    rolled_theta_bias: float = np.nan
    vega_by_segment: Floats | None = None
    """For a move of √ξ by 1.00 within each of the buckets alone."""
    vega_by_segment_stderr: Floats | None = None
    vega_by_segment_bias: Floats | None = None
    hedge_delta: float = np.nan
    """The delta that leaves the least variance, as it counts the vol's expected move too."""
    hedge_delta_stderr: float = np.nan
    hedge_delta_bias: float = np.nan
    provenance: Provenance | None = None
    """What made it: the version, the options, and each input's name and hash."""

    def columns(self) -> dict[str, NDArray[Any]]:
        """A row for each total, each bucket and each shock; and then the newer measures."""
        names = [*TOTALS, "vega_by_bucket", "shocks"]
        names += [] if self.vega_by_segment is None else _NEWER
        counts = [np.size(getattr(self, name)) for name in names]
        measures = [{"vega_by_bucket": "vega", "shocks": "shock"}.get(n, n) for n in names]
        buckets = np.concatenate(
            [
                self.buckets if n in _BY_BUCKET else [""] * c
                for n, c in zip(names, counts, strict=True)
            ]
        )
        measure, (spot, vol) = np.repeat(measures, counts), np.full((2, sum(counts)), np.nan)
        grid = np.meshgrid(self.spot_shocks, self.vol_shocks, indexing="ij")
        spot[measure == "shock"], vol[measure == "shock"] = map(np.ravel, grid)
        found = {
            "measure": measure,
            "bucket": buckets.astype(str),
            "spot_shock": spot,
            "vol_shock": vol,
        }
        for column, end in ("value", ""), ("stderr", "_stderr"), ("bias", "_bias"):
            found[column] = np.concatenate([np.ravel(getattr(self, name + end)) for name in names])
        return found

    def __repr__(self) -> str:
        parts = (f"{n}={getattr(self, n):.6g} ± {getattr(self, f'{n}_stderr'):.2g}" for n in TOTALS)
        return f"<Risk: {', '.join(parts)}>"


@one_blas_thread
def risk(
    book: Source,
    model: Model | None = None,
    *,
    market: "MarketSource | None" = None,
    spot_shocks: ArrayLike = SPOT_SHOCKS,
    vol_shocks: ArrayLike = VOL_SHOCKS,
    buckets: ArrayLike = BUCKETS,
    hedge_horizon: float | None = None,
    delta_convention: str = "d_plus",
    progress: Progress | None = None,
    **options: Any,
) -> Risk:
    """A book's value, its Greeks and its gains under shocks, each with its error.

    Rows are weighted by the column `quantity`, and by `multiplier` if there is one. A row that is
    not valid is an error, as the totals would be wrong without it.

    Args:
        book: With `model` and `market`, as for `price_book`.
        spot_shocks: Moves of the spot, as shares of it.
        vol_shocks: Parallel moves of √ξ: 0.05 is five vol points.
        buckets: The maturities, in years, at which one bucket of vega ends and the next begins.
        hedge_horizon: The years for which the hedge of `hedge_delta` is held. The default is an
            instant.
        **options: The other keywords of `price_book`, but for `greeks`.
    """
    check_keywords(options, risk, open_job, also=READING)
    grid = RiskGrid.build(spot_shocks, vol_shocks, buckets)
    job, reading = open_job(progress, **taken_by(open_job, options)), taken_by(READING, options)
    rows = read_book(book, parameters_of(model), positions=True, market=market, **reading)
    spots = spots_for_totals(rows)
    rows.remarks.warn()
    totals = add_up(rows, spots, grid, job, delta_convention, hedge_horizon)
    arguments = {"book": book, "model": model, "market": market, **grid._asdict(), **options}
    arguments |= {"delta_convention": delta_convention, "hedge_horizon": hedge_horizon}
    return replace(totals, provenance=provenance("risk", arguments, *job.origin, rows.date))


class RiskGrid(NamedTuple):
    spot_shocks: Floats
    vol_shocks: Floats
    buckets: Floats

    @classmethod
    def build(cls, spot_shocks: ArrayLike, vol_shocks: ArrayLike, buckets: ArrayLike) -> Self:
        given = {"spot_shock": spot_shocks, "vol_shock": vol_shocks, "bucket": buckets}
        found = cls(*(np.unique(checked(named(f"{n}s"), v, n)) for n, v in given.items()))
        for name, values in zip(cls._fields, found, strict=True):
            if len(values) > MOST_EACH_WAY:
                raise InputError(
                    f"{named(name)} has {len(values):,} numbers, but may have {MOST_EACH_WAY:,}."
                )
        if (count := len(found.spot_shocks) * len(found.vol_shocks)) > MOST_SHOCKS:
            raise InputError(
                f"{named('spot_shocks')} and {named('vol_shocks')} make {count:,} shocks, but may "
                f"make {MOST_SHOCKS:,}."
            )
        return found


def add_up(
    book: Book,
    spots: Floats,
    grid: RiskGrid,
    job: Job,
    delta_convention: str,
    hedge_horizon: float | None,
) -> Risk:
    start, horizon = time.perf_counter(), checked_horizon(hedge_horizon)
    if job.method.estimator != "auto":
        raise InputError(
            f"{named('estimator')} is {job.method.estimator!r}, but must be auto: the error of a "
            "total comes from its scrambles."
        )
    spot_shocks, vol_moves = (np.union1d(0, each) for each in grid[:2])
    spot_moves, gone, held = np.log1p(spot_shocks), book.expired, book.weight[book.is_expired]
    totals = {name: Estimate.zeros() for name in (*TOTALS, "rolled_theta", "hedge_delta")}
    totals["value"] += gone.payoffs(np.zeros(1))[0] @ held
    totals["delta"] += (gone.discount * gone.intrinsic_delta) @ held
    totals["hedge_delta"] = totals["delta"]
    totals |= dict.fromkeys(_BY_BUCKET, Estimate.zeros(len(grid.buckets) + 1))
    values = (
        Estimate.zeros(len(spot_moves), len(vol_moves)) + gone.payoffs(spot_moves) @ held[:, None]
    )
    statuses = Counter([Status.EXPIRED.value] * len(held))
    simulated = [holding.model for holding in book.exotics.values() if holding.product.needs_paths]
    europeans = book.models if book.is_live.any() else []
    warn_of_first_piece(ModelTable.of([*dict.fromkeys(simulated), *europeans]), horizon)
    for valuation, weight in _valuations(book, spots, job, delta_convention):
        totals["value"] += valuation.value.summed(weight)
        for name, total in _greeks(*valuation.condensed(weight), grid.buckets, horizon).items():
            totals[name] += total
        values += valuation.shocked(weight, spot_moves, vol_moves)
        statuses.update(valuation.status.tolist())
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
        notes=book.remarks.notes,
        warnings=book.remarks.warnings,
    )


def _greeks(
    valuation: Valuation, weight: Floats, edges: Floats, horizon: float | None
) -> dict[str, Estimate]:
    if not len(weight):
        return {}
    rolls = ["rolled_theta"] * bool(valuation.models.curves)  # a flat curve is the same once rolled
    rows = find_greeks(valuation, "vega", "theta", *rolls)
    rows["hedge_delta"] = hedge_delta(valuation, rows["delta"], horizon)
    found = {name: each.summed(weight) for name, each in rows.items()}
    found.setdefault("rolled_theta", found["theta"])
    bucket = np.searchsorted(edges, valuation.maturity - SAME_DATE)
    found["vega_by_bucket"] = rows["vega"].summed(weight * (bucket == np.c_[: len(edges) + 1]))
    found["vega_by_segment"] = vega_by_segment(valuation, rows["vega"], edges, weight)
    return found


def _valuations(
    book: Book, spots: Floats, job: Job, delta_convention: str
) -> Iterator[tuple[Valuation, Floats]]:
    """Each with the weights of its rows."""
    targets = DeltaTargets.of(book.strike_delta, book.kind, delta_convention)
    if (live := book.is_live).any():
        terms = book.models, book.row_model, book.contracts, job, targets
        yield EuropeanValuation.run(*terms, spots[live], book.carried[live]), book.weight[live]
    weights = book.weight[list(book.exotics)]
    for valuation, places in value_holdings(list(book.exotics.values()), job):
        yield valuation, weights[places]


def spots_for_totals(book: Book) -> Floats:
    """Every row must be valid. One that has only a forward takes the book's spot."""
    for row in book.totals:
        book.remarks.note(f"Row {book.table.row_numbers[row]} is a total, and is left out.")
    if positions := {row: why for row, why in book.faults.items() if row not in book.totals}:
        faults = list_faults(book.table, positions)
        raise InputError(f"{faults}\nThe totals need every row. Mend or remove these.")
    known = book.spot[~np.isnan(book.spot)]
    if len(known) and np.ptp(known) > 1e-6 * known.max():
        book.remarks.warning(
            f"The spots run from {known.min():g} to {known.max():g}. Delta and gamma add up each "
            "row's sensitivity to its own."
        )
    if len(known):
        return np.nan_to_num(book.spot, nan=float(np.median(known)))
    nearest = book.expired if book.is_expired.any() else book.contracts
    spot = float((nearest.forward * nearest.discount)[np.argmin(nearest.maturity)])
    if (nearest.forward != 1).any():
        book.remarks.warning(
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
