"""`risk`: from a book's file to its totals."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.engine.accuracy import Accuracy
from gpu_rbergomi.engine.run import Engine, Progress
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.books.markets import MarketSource
from gpu_rbergomi.files.books.models import parameters_of
from gpu_rbergomi.files.books.pricing import targets_of
from gpu_rbergomi.files.books.reader import Book, read_book
from gpu_rbergomi.files.tables.columns import list_faults
from gpu_rbergomi.files.tables.formats import Source
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.risk.result import Risk
from gpu_rbergomi.pricing.risk.totals import (
    BUCKETS,
    SPOT_SHOCKS,
    VOL_SHOCKS,
    Grid,
    Positions,
    find_risk,
)
from gpu_rbergomi.pricing.settings import Method, checked_settings
from gpu_rbergomi.rules import check_keywords, keywords_of
from gpu_rbergomi.wording import keyword


def risk(
    book: Source,
    model: Model | None = None,
    *,
    market: "MarketSource | None" = None,
    spot_shocks: ArrayLike = SPOT_SHOCKS,
    vol_shocks: ArrayLike = VOL_SHOCKS,
    buckets: ArrayLike = BUCKETS,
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
        **options: The other keywords of `price_book`, but for `greeks`.
    """
    check_keywords(options, risk, read_book, checked_settings)
    reading = {name: options.pop(name) for name in keywords_of(read_book) if name in options}
    grid = Grid.build(spot_shocks, vol_shocks, buckets)
    accuracy, method, hardware = checked_settings(**options)
    rows = read_book(book, parameters_of(model), positions=True, market=market, **reading)
    spots = spots_for_totals(rows)
    rows.remarks.warn()
    return risk_of(
        rows, spots, grid, accuracy, method, Engine(hardware, progress), delta_convention
    )


def risk_of(
    book: Book,
    spots: Floats,
    grid: Grid,
    accuracy: Accuracy,
    method: Method,
    engine: Engine,
    delta_convention: str,
) -> Risk:
    live = Positions(book.contracts, spots[book.is_live], book.weight[book.is_live])
    expired = Positions(book.expired, spots[book.is_expired], book.weight[book.is_expired])
    exotics = [(holding, book.weight[row]) for row, holding in book.exotics.items()]
    terms = book.models, book.row_model, live, expired, exotics, grid
    found = find_risk(*terms, accuracy, method, engine, targets_of(book, delta_convention))
    return replace(found, notes=book.remarks.notes, warnings=book.remarks.doubts)


def spots_for_totals(book: Book) -> Floats:
    """Every row must be valid. One that has only a forward takes the book's spot."""
    if book.faults:
        faults = list_faults(book.table, book.faults)
        raise InputError(f"{faults}\nThe totals need every row. Mend or remove these.")
    known = book.spot[~np.isnan(book.spot)]
    if len(known) and np.ptp(known) > 1e-6 * known.max():
        book.remarks.doubt(
            f"The spots run from {known.min():g} to {known.max():g}. Delta and gamma add up each "
            "row's sensitivity to its own."
        )
    if len(known):
        return np.nan_to_num(book.spot, nan=float(np.median(known)))
    nearest = book.expired if book.is_expired.any() else book.contracts
    spot = float((nearest.forward * nearest.discount)[np.argmin(nearest.maturity)])
    if (nearest.forward != 1).any():
        book.remarks.doubt(
            f"There is no spot, so it is taken to be the nearest forward, discounted: {spot:g}. "
            f"Delta, gamma and theta depend on it. Give {keyword('spot')}."
        )
    return np.full(len(book.spot), spot)
