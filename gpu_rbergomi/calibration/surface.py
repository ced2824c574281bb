"""A model's vols at the quotes, as a smooth function of its parameters.

*Smiles* are the vols at each expiry's nodes, of shape (..., expiries, nodes).
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers, take
from gpu_rbergomi.engine.accuracy import Accuracy
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.job import Method
from gpu_rbergomi.products.black import unit_vega

# A smile is priced at this many strikes, however many are quoted, and splined between them.
_NODES = 11
_MARGIN = 1.1  # they reach this far beyond the quotes, for the stretch in `vols`
_NOISIEST = 0.05


class Priced(NamedTuple):
    smiles: Floats
    """With a first axis for the models."""
    noise: Floats
    """How those move as each Sobol scramble is left out, in an axis before the models'."""
    bias: float
    """What is sure of the grid's remaining bias, but for the worst tenth of the nodes."""


class Surface:
    """With one method the random numbers are common to every model priced."""

    def __init__(self, quotes: Quotes, engine: Engine) -> None:
        self.quotes, self._engine = quotes, engine
        self.maturity, first, self.expiry = np.unique(
            quotes.maturity, return_index=True, return_inverse=True
        )
        self._expiries = np.arange(len(first))
        lowest = quotes.log_strike[first]
        highest = np.maximum.reduceat(quotes.log_strike, first)

        # The nodes are even in asinh(k / scale), and so closer where a rough smile bends most.
        width = np.minimum.reduceat(quotes.mid, first) * np.sqrt(self.maturity)
        ends = _MARGIN * np.array([np.minimum(lowest, -width / 2), np.maximum(highest, width / 2)])
        self._scale = 2 * width
        self._low, high = np.arcsinh(ends / self._scale)
        self._spacing = (high - self._low) / (_NODES - 1)
        self._nodes = self._scale[:, None] * np.sinh(np.linspace(self._low, high, _NODES).T)

        # The level of a smile is matched at the money, or at the quote nearest to it.
        self._anchors = np.clip(0, lowest, highest)
        self.anchor_shares = np.concatenate(
            [
                _shares(anchor, quotes.log_strike[where])
                for anchor, (_, where) in zip(self._anchors, quotes.expiries(), strict=True)
            ]
        )
        """Each quote's part in the market's vol at its expiry's anchor."""
        self.anchor_vols = np.add.reduceat(self.anchor_shares * quotes.mid, first)

    def price(self, models: Sequence[Model], accuracy: Accuracy, method: Method) -> Priced:
        """Models priced together share the random numbers; those with one H share the convolution
        too, and those that differ only in ρ the whole path."""
        shape = len(models), *self._nodes.shape
        k, maturity = (np.broadcast_to(a, shape) for a in (self._nodes, self.maturity[:, None]))
        row_model = np.arange(len(models)).repeat(self._nodes.size)
        pricer = EuropeanPricer(method, for_differences=True)
        like = 0 * row_model, maturity.ravel()
        plan = pricer.plan(accuracy, models, row_model, maturity.ravel(), k.ravel(), like=like)
        by_option, _ = self._engine.run(pricer, plan, accuracy)
        found = take(by_option, plan.row_option.reshape(shape))

        usable = found.vol_stderr < _NOISIEST  # where few paths reach, a vol is mostly noise
        smiles, vega = np.where(usable, found.vol, np.nan), unit_vega(found.vol, maturity, k)
        for place in zip(*np.nonzero(~usable.all(axis=-1)), strict=True):
            smiles[place] = _filled(k[place], smiles[place])
        moves = (np.moveaxis(found.replicates, -1, 0) - found.price) / np.where(
            usable, vega, np.inf
        )
        sure_bias = np.nan_to_num(found.vol_bias - found.vol_bias_stderr)
        return Priced(smiles, moves, float(np.quantile(sure_bias, 0.9)))

    def levels(self, smiles: Floats) -> Floats:
        """By what each expiry's vols must be multiplied for its anchor to match the market."""
        found = np.ones(smiles.shape[:-1])
        for _ in range(4 if self._anchors.any() else 1):
            found = self.anchor_vols / self._at(smiles, self._expiries, self._anchors / found)
        return found

    def atm_variances(self, smiles: Floats) -> Floats:
        """Each expiry's total implied variance at the money."""
        vols = self._at(smiles, self._expiries, np.zeros(smiles.shape[:-1]))
        return np.asarray(vols**2 * self.maturity)

    def vols(self, smiles: Floats, levels: Floats) -> Floats:
        """At the quotes, as if each expiry's variance were multiplied by its level squared.

        To leading order that stretches a smile by the level, in strike and in vol. So the curve
        can follow the parameters within a fit, with nothing simulated again.
        """
        level = levels[..., self.expiry]
        return level * self._at(smiles, self.expiry, self.quotes.log_strike / level)

    def _at(self, smiles: Floats, expiry: Integers, k: Floats) -> Floats:
        """Continued along its last slope beyond the nodes, where a cubic would run wild."""
        place = (np.arcsinh(k / self._scale[expiry]) - self._low[expiry]) / self._spacing[expiry]
        piece = np.floor(place + 1).clip(0, _NODES).astype(np.int64)
        first = np.arange(0, smiles.size // _NODES).reshape(smiles.shape[:-1])[..., expiry]
        cubics = (smiles.reshape(-1, _NODES) @ _spline()).reshape(-1, 4)
        a, b, c, d = np.moveaxis(cubics.take(first * (_NODES + 1) + piece, axis=0), -1, 0)
        x = place - np.maximum(piece - 1, 0)
        return np.asarray(np.maximum(((a * x + b) * x + c) * x + d, 1e-3))


@cache
def _spline() -> Floats:
    """From the vols at the nodes to the coefficients of a line, of the cubics, and of a line."""
    from scipy.interpolate import CubicSpline

    spline, nothing = CubicSpline(np.arange(_NODES), np.eye(_NODES)), np.zeros(_NODES)
    left, right = ([[nothing, nothing, spline(x, 1), spline(x)]] for x in (0, _NODES - 1))
    return np.concatenate([left, spline.c.swapaxes(0, 1), right]).reshape(-1, _NODES).T


def _shares(at: float, k: Floats) -> Floats:
    """The weights of a linear interpolation."""
    places = np.arange(len(k))
    return np.asarray(np.maximum(1 - np.abs(places - np.interp(at, k, places)), 0))


def _filled(k: Floats, vol: Floats) -> Floats:
    """Far from the fit, or on few paths, a wing may have no vol. It gets its neighbour's."""
    known = ~np.isnan(vol)
    return np.interp(k, k[known], vol[known]) if known.any() else np.zeros_like(k)
