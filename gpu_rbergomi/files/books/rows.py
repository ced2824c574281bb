"""The terms of all a book's rows, whether they are Europeans or exotics."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.files.books import contracts, exotics, markets
from gpu_rbergomi.files.books.inputs import STRIKE_ROLES, Inputs
from gpu_rbergomi.files.terms.symbols import Symbols, read_symbols


class Terms(NamedTuple):
    maturity: Floats
    strike: Floats
    log_strike: Floats
    delta: Floats
    forward: Floats
    discount: Floats
    spot: Floats
    kind: NDArray[np.str_]


def require_european_terms(inputs: Inputs, symbols: Symbols) -> None:
    layout, roles = inputs.layout, inputs.columns.fields.keys()
    if np.isnan(symbols.expiry).all():
        if not roles & {"maturity", "days", "expiry"}:
            what = "maturity column with values, and needs that or expiry"
            raise layout.lacks(what, "maturity", "expiry", "symbol")
        if not roles & set(STRIKE_ROLES):
            advice = " For strikes by delta, name that column strike_delta."
            what = "strike column with values, and needs that or log_strike"
            by_delta = bool(layout.best("delta"))
            raise layout.lacks(what, "strike", "log_strike", advice=advice * by_delta)


def read_terms(
    inputs: Inputs, symbols: Symbols, named: Sequence[exotics.Named]
) -> tuple[Terms, dict[int, exotics.Row]]:
    """Those of the Europeans, and the exotics by row."""
    # Such a book is in units of the forward, as a training set is, and means the defaults.
    is_usual = not (inputs.columns.fields.keys() & {"strike", "symbol", "forward", "spot"})
    is_usual &= not (inputs.given.market or inputs.given.spot)
    if named:
        return _mixed_terms(inputs, named, is_usual)
    return _european_terms(inputs, symbols, is_usual), {}


def _european_terms(inputs: Inputs, symbols: Symbols, is_usual: bool) -> Terms:
    maturity = contracts.maturities(inputs, symbols)
    forward, discount, spot = markets.levels(inputs, maturity, is_usual)
    strike, log_strike, delta = contracts.strikes(inputs, symbols, forward, spot)
    inputs.columns.reject(
        (maturity == 0) & ~np.isnan(delta), "it has expired, so no strike has that delta."
    )
    by_side = np.where(np.isnan(delta), log_strike, np.abs(delta) - 0.5)
    kind = contracts.kinds(inputs, symbols, by_side, is_usual)
    return Terms(maturity, strike, log_strike, delta, forward, discount, spot, kind)


def _mixed_terms(
    inputs: Inputs, named: Sequence[exotics.Named], is_usual: bool
) -> tuple[Terms, dict[int, exotics.Row]]:
    """For a book with exotics, whose rows have no European terms but the spot."""
    is_exotic, count = np.array([each is not None for each in named]), len(named)
    terms = Terms._make([*np.full((7, count), np.nan), np.full(count, "call")])
    exotics.reject_stray_terms(inputs.columns, named)
    if not is_exotic.all():
        with inputs.only(~is_exotic) as part:
            found = _european_terms(part, read_symbols(part.columns.text("symbol")), is_usual)
        for whole, own in zip(terms, found, strict=True):
            whole[~is_exotic] = own
    places = np.flatnonzero(is_exotic).tolist()
    with inputs.only(is_exotic) as part:
        rows = exotics.read_rows(part, [named[place] for place in places], is_usual)
    for row, (_, market) in rows.items():
        terms.spot[places[row]] = market.spot
    return terms, {places[row]: each for row, each in rows.items()}
