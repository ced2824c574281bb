"""The change in a book's value under large moves of the spot and of the vol.

The smile moves with the spot, so a move of the spot is a move along the smile. Each smile is priced
once for each move of the vol: at the strikes that are needed, or if those are many on a lattice.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.arrays import Floats, Integers
from gpu_rbergomi.models.forward_variance import shifted
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.differences import Differences, Point, Priced
from gpu_rbergomi.pricing.measures import EXACT
from gpu_rbergomi.products.black import black_price
from gpu_rbergomi.products.european import Contracts

_LATTICE_STEP = 0.15  # in asinh(k / σ√T)


class _Smile(NamedTuple):
    rows: Integers
    model: int
    maturity: float
    vol: float
    """Roughly that at the money."""
    wanted: Floats
    """The log-strikes of its rows, with a column for each move of the spot."""
    nodes: Floats
    """Those that are priced."""


def shocked_values(
    models: Sequence[Model],
    row_model: Integers,
    contracts: Contracts,
    weight: Floats,
    priced: Priced,
    spot_moves: Floats,
    vol_moves: Floats,
    differences: Differences,
) -> Floats:
    """The book's time value, by move of the spot and of the vol."""
    values = np.zeros((len(spot_moves), len(vol_moves), len(EXACT)))
    smiles = _smiles(models, row_model, contracts, spot_moves)
    if not smiles:
        return values
    curves = {xi: [shifted(xi, move) for move in vol_moves] for xi in {m.xi for m in models}}
    moved = [replace(model, xi=xi) for model in models for xi in curves[model.xi]]
    counts, nodes = [len(s.nodes) for s in smiles], np.concatenate([s.nodes for s in smiles])
    model, maturity = (
        np.repeat([getattr(s, n) for s in smiles], counts) for n in ("model", "maturity")
    )
    points = {
        str(place): Point(len(vol_moves) * model + place, maturity, nodes)
        for place in range(len(vol_moves))
    }
    # The grid and the paths that the easiest row needed do for a gain, which is a difference.
    steps, paths = (
        np.repeat([each[smile.rows].min() for smile in smiles], counts)
        for each in (priced.steps, priced.paths)
    )
    effort = Priced(nodes, steps, paths, np.zeros(len(nodes)))
    unmoved = points[str(np.abs(vol_moves).argmin())]
    prices = np.stack(list(differences.prices(moved, points, unmoved, effort).values()), axis=1)
    size = weight * contracts.discount * contracts.forward
    for smile, own in zip(smiles, np.split(prices, np.cumsum(counts)[:-1]), strict=True):
        values += _summed(smile, own, size[smile.rows])
    return np.asarray(values * (1 + spot_moves)[:, None, None])


def _smiles(
    models: Sequence[Model], row_model: Integers, contracts: Contracts, spot_moves: Floats
) -> list[_Smile]:
    order = np.lexsort((contracts.maturity, row_model))
    ends = (np.diff(contracts.maturity[order]) != 0) | (np.diff(row_model[order]) != 0)
    found = []
    for rows in np.split(order, np.flatnonzero(ends) + 1) if len(order) else ():
        model, maturity = int(row_model[rows[0]]), float(contracts.maturity[rows[0]])
        vol = float(np.sqrt(models[model].curve.variance_swap(maturity)))
        wanted = contracts.log_strike[rows, None] - np.log1p(spot_moves)
        nodes, deviation = np.unique(wanted), vol * np.sqrt(maturity)
        low, high = np.arcsinh(nodes[[0, -1]] / deviation)
        if len(nodes) > (count := max(int((high - low) / _LATTICE_STEP) + 2, 6)):
            nodes = deviation * np.sinh(np.linspace(low, high, count))
        found.append(_Smile(rows, model, maturity, vol, wanted, nodes))
    return found


def _summed(smile: _Smile, prices: Floats, size: Floats) -> Floats:
    """Black's price has the same kink at the money, so what is left over is smooth enough for a
    spline. That is linear in the prices, and so carries their replicates too."""
    if np.isin(smile.wanted, smile.nodes).all():
        return np.asarray(np.tensordot(size, prices[smile.nodes.searchsorted(smile.wanted)], 1))
    from scipy.interpolate import make_interp_spline

    def black(log_strike: Floats) -> Floats:
        return black_price(smile.vol, maturity=smile.maturity, log_strike=log_strike)

    def place(log_strike: Floats) -> Floats:
        return np.asarray(np.arcsinh(log_strike / (smile.vol * np.sqrt(smile.maturity))))

    basis = make_interp_spline(place(smile.nodes), np.eye(len(smile.nodes)), k=5)
    shares = np.array([size @ basis(place(column)) for column in smile.wanted.T])
    rest = prices - black(smile.nodes)[:, None, None] * EXACT
    return np.asarray(
        np.tensordot(shares, rest, 1) + (size @ black(smile.wanted))[:, None, None] * EXACT
    )
