"""A model's vols at the quotes, as a smooth function of its parameters.

*Smiles* are the vols at each expiry's nodes, of shape (..., expiries, nodes).
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.calibration.swaps import positive_curve
from gpu_rbergomi.common.arrays import Floats, Integers, changes
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.models.forward_variance import ForwardVariance, scaled
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.valuation import price_moved
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.products.black import unit_vega

# A smile is priced at this many strikes, however many are quoted, and splined between them.
_NODES = 11
_MARGIN = 1.1  # they reach this far beyond the quotes, for the stretch in `vols`
_NOISIEST = 0.05
_FEW = 5  # expiries, in a sketch


class Smiles(NamedTuple):
    vols: Floats
    """Of shape (models, expiries, nodes)."""
    noise: Floats
    """How those move as each Sobol scramble is left out, in an axis before the models'."""
    bias: Floats
    """What is sure of the grid's remaining bias in each."""


class Surface:
    """`every` has the quotes that are `fitted`, and those of the other expiries at which the curve
    is to match the money. At a fitted one it may miss by `slack`, in vol."""

    def __init__(self, fitted: Quotes, every: Quotes, slack: float) -> None:
        self.quotes, self._slack, quotes = fitted, slack, every
        self.maturity, first = np.unique(quotes.maturity, return_index=True)
        self.expiry = self.maturity.searchsorted(fitted.maturity)
        self.is_fitted = np.isin(self.maturity, fitted.maturity)
        own = np.unique(self.expiry)
        # Even in a power of the maturity, as smiles change fastest at the short end.
        roots = self.maturity[own] ** 0.2
        nearest = np.abs(roots - np.linspace(roots[0], roots[-1], _FEW)[:, None]).argmin(axis=1)
        self._few = np.unique(own[nearest]) if len(own) > _FEW else own
        self.is_sketched = len(self._few) < len(first)
        self._expiries, self.shape = np.arange(len(first)), (len(first), _NODES)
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
        shares = np.concatenate(
            [
                _shares(anchor, quotes.log_strike[where])
                for anchor, (_, where) in zip(self._anchors, quotes.expiries(), strict=True)
            ]
        )
        self.anchor_vols = np.add.reduceat(shares * quotes.mid, first)
        self.anchor_shares = shares[np.isin(quotes.maturity, fitted.maturity)]
        """Each fitted quote's part in the market's vol at its expiry's anchor."""

    def price(
        self, models: Sequence[Model], job: Job, expiries: Integers | slice = slice(None)
    ) -> Smiles:
        """Models priced together share the random numbers; those with one H share the convolution
        too, and those that differ only in ρ the whole path."""
        k, maturity = self._nodes[expiries], self.maturity[expiries, None]
        model, no_drift = np.arange(len(models))[:, None, None], np.zeros(1)
        found = price_moved(job, models, model, maturity, k, no_drift, like=(0 * model, maturity))
        usable = found.vol_stderr < _NOISIEST  # where few paths reach, a vol is mostly noise
        smiles, vega = np.where(usable, found.vol, np.nan), unit_vega(found.vol, maturity, k)
        for place in zip(*np.nonzero(~usable.all(axis=-1)), strict=True):
            smiles[place] = _filled(k[place[1]], smiles[place])
        moves = np.moveaxis(found.replicates, -1, 0) - found.price
        moves /= np.where(usable, vega, np.inf)
        return Smiles(smiles, moves, np.nan_to_num(found.vol_bias - found.vol_bias_stderr))

    def sketch(self, models: Sequence[Model], job: Job) -> Floats:
        """The same vols, from those of a few expiries. With strikes and vols in units of the
        variance swap's, a smile changes slowly with the maturity. The models share one curve."""
        few, smiles = self._few, np.zeros((len(models), *self.shape))
        smiles[:, few] = self.price(models, job, few).vols
        if not len(others := np.setdiff1d(self._expiries, few)):
            return smiles
        swap_vol = np.sqrt(models[0].curve.variance_swap(self.maturity))
        log_time = np.log(self.maturity)
        place = np.interp(log_time[others], log_time[few], np.arange(len(few)))[:, None]
        ends = few[np.array([np.floor(place), np.ceil(place)], int)]
        ratios = swap_vol[ends] / swap_vol[others, None]
        k = (
            self._nodes[others]
            * ratios
            * np.sqrt(self.maturity[ends] / self.maturity[others, None])
        )
        vols = self._at(smiles, ends.repeat(_NODES), k.ravel()).reshape(-1, *k.shape) / ratios
        smiles[:, others] = vols[:, 0] + place % 1 * (vols[:, 1] - vols[:, 0])
        return smiles

    def at_money(self, smiles: Floats) -> Floats:
        """By what each expiry's vols must be multiplied for its anchor to match the market."""
        found = np.ones(smiles.shape[:-1])
        for _ in range(4 if self._anchors.any() else 1):
            found = self.anchor_vols / self._at(smiles, self._expiries, self._anchors / found)
        return found

    def levels(self, smiles: Floats) -> Floats:
        """The same, but moved within the slack to where the whole smile fits best."""
        found = self.at_money(smiles)
        if not self._slack:
            return found
        vols, firsts = self.vols(smiles, found), changes(self.expiry).nonzero()[0]
        slopes = (self.vols(smiles, found * 1.001) - vols) / 0.001
        pull, weight = np.add.reduceat(
            [slopes * (self.quotes.mid - vols), slopes * slopes], firsts, axis=-1
        )
        most = self._slack / self.anchor_vols[self.is_fitted]
        found[..., self.is_fitted] *= 1 + np.clip(pull / np.maximum(weight, 1e-12), -most, most)
        return found

    def matched(self, curve: ForwardVariance, smiles: Floats) -> tuple[ForwardVariance, Floats]:
        """With each stretch scaled by the market's forward at-the-money variance there over the
        model's; and what that multiplies each vol by. Where the market has a calendar arbitrage,
        the expiries that are not fitted give way."""
        times, weights = self.maturity, np.where(self.is_fitted, 1, 1e-6)
        ours = self._at(smiles, self._expiries, 0 * times) ** 2
        target = positive_curve(times, ours * self.levels(smiles) ** 2, weights)
        ratios = target.values / positive_curve(times, ours, weights).values
        overall = target.variance_swap(times) / ours
        # Beyond the last expiry, the curve moves as that expiry does as a whole.
        factors = np.append(ratios.clip(1 / 3, 3), overall[-1])
        return rescaled(curve, np.append(times, np.inf), factors), np.sqrt(overall)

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


def rescaled(curve: ForwardVariance, ends: Floats, factors: Floats) -> ForwardVariance:
    """`scaled`, within the range that a fitted curve may have."""
    found = scaled(curve, ends, factors)
    return ForwardVariance(found.times, found.values.clip(1e-6, 100))


def _shares(at: float, k: Floats) -> Floats:
    """The weights of a linear interpolation."""
    places = np.arange(len(k))
    return np.asarray(np.maximum(1 - np.abs(places - np.interp(at, k, places)), 0))


def _filled(k: Floats, vol: Floats) -> Floats:
    """Far from the fit, or on few paths, a wing may have no vol. It gets its neighbour's."""
    known = ~np.isnan(vol)
    return np.interp(k, k[known], vol[known]) if known.any() else np.zeros_like(k)
