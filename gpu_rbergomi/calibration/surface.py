"""A model's vols at the quotes, as a smooth function of its parameters.

*Smiles* are the vols at each expiry's nodes, of shape (..., expiries, nodes).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.calibration.families import Family
from gpu_rbergomi.calibration.swaps import positive_curve
from gpu_rbergomi.common.arrays import Floats, Integers, changes
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.models.forward_variance import ForwardVariance, scaled
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.european.run_plan import Recordings, RunPlan
from gpu_rbergomi.pricing.european.smiles import continued
from gpu_rbergomi.pricing.european.surfaces import SurfaceNodes, Surfaces, spread_out
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.products.black import unit_vega
from gpu_rbergomi.schemes.scenarios import Scenarios

# A smile is priced at this many strikes, however many are quoted, and read off those.
_NODES = 11
_MARGIN = 1.1  # they reach this far beyond the quotes, for the stretch in `vols`
_MOST_READ_OFF = 6e-4  # in vol, as a root mean square. Reading off loses about a fifth of it.


class Smiles(NamedTuple):
    vols: Floats
    """Of shape (models, expiries, nodes)."""
    noise: Floats
    """How those move as each Sobol scramble is left out, in an axis before the models'."""
    bias: Floats
    """What is sure of the grid's remaining bias in each."""


class Surface:
    """`every` has the quotes that are `fitted`, and those of the other expiries at which the curve
    is to match the money. At a fitted one it may miss by the family's slack."""

    def __init__(self, fitted: Quotes, every: Quotes, family: Family) -> None:
        self.quotes, self._slack, quotes = fitted, family.slack, every
        self.maturity, first = np.unique(quotes.maturity, return_index=True)
        self.expiry = self.maturity.searchsorted(fitted.maturity)
        self.is_fitted = np.isin(self.maturity, fitted.maturity)
        self._expiries = np.arange(len(first))
        self.shape = (len(first), _NODES)
        lowest = quotes.log_strike[first]
        highest = np.maximum.reduceat(quotes.log_strike, first)

        # The nodes are even in asinh(k / scale), and so closer where a rough smile bends most.
        width = np.minimum.reduceat(quotes.mid, first) * np.sqrt(self.maturity)
        ends = _MARGIN * np.array([np.minimum(lowest, -width / 2), np.maximum(highest, width / 2)])
        scale = 2 * width
        low, high = np.arcsinh(ends / scale)
        self._axes = np.array([scale, low, (high - low) / (_NODES - 1)])
        self._nodes = scale[:, None] * np.sinh(np.linspace(low, high, _NODES).T)

        self._plans: dict[object, RunPlan] = {}
        self._grids: dict[ForwardVariance | None, Scenarios] = {}
        self._recordings = Recordings()
        expiries = np.unique(self.expiry)
        sketched, refined = family.expiries
        self.is_sketched = len(expiries) > 1.5 * sketched
        self._sketch = self._across(width, expiries[spread_out(self.maturity[expiries], sketched)])
        is_worth_it = len(self.maturity) > 3 * refined
        few = spread_out(self.maturity, refined) if is_worth_it else expiries[:0]
        self._refined = self._across(width, few)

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

    def price(self, models: Sequence[Model], job: Job, cheap: Job | None = None) -> Smiles:
        """The models share one curve. Many expiries may be priced by a `cheap` job, as what the
        whole one would change can be read off a few, if it is small."""
        table = ModelTable.of(models)
        if not (
            len(self._refined.simulated) > 2 and cheap and EuropeanPricer(job.method).is_smooth
        ):
            return self._simulated(table, job, self._expiries, self._nodes)
        surfaces = self._refined.under(table)
        simulated = self._refined.simulated
        fine, rough = (
            self._simulated(table, each, simulated, surfaces.log_strike) for each in (job, cheap)
        )
        if np.sqrt(np.mean((fine.vols - rough.vols) ** 2)) > _MOST_READ_OFF:
            return self._simulated(table, job, self._expiries, self._nodes)
        vols = self.rough(table, cheap)
        vols += self._read(surfaces, fine.vols) - self._read(surfaces, rough.vols)
        noise, bias = (surfaces.straight(a.reshape(-1, fine.vols.size)) for a in fine[1:])
        return Smiles(vols, noise.reshape(-1, *vols.shape), bias.reshape(vols.shape))

    def rough(self, models: Sequence[Model], job: Job) -> Floats:
        """The vols alone, with every expiry simulated."""
        return self._simulated(ModelTable.of(models), job, self._expiries, self._nodes, False).vols

    def sketch(self, models: Sequence[Model], job: Job) -> Floats:
        """The same vols, from those of a few expiries."""
        table = ModelTable.of(models)
        if not self.is_sketched or len(self._sketch.simulated) < 3:
            return self.rough(table, job)
        surfaces = self._sketch.under(table)
        simulated = self._sketch.simulated
        simulated_vols = self._simulated(table, job, simulated, surfaces.log_strike, False)
        return self._read(surfaces, simulated_vols.vols)

    def release_memory(self) -> None:
        """At once, as a fit's own references would keep it until a collection."""
        self._plans.clear()
        self._recordings = Recordings()

    def _across(self, width: Floats, simulated: Integers) -> SurfaceNodes:
        """Nodes from which to read every expiry's own. `width` is about each one's √w."""
        x = np.arcsinh(2 * self._nodes / width[:, None])[self.is_fitted]
        x = np.linspace(np.median(x[:, 0]), np.median(x[:, -1]), _NODES)
        smile = self._expiries.repeat(_NODES)
        return SurfaceNodes(self.maturity, width, simulated, x, smile, self._nodes.ravel())

    def _read(self, surfaces: Surfaces, vols: Floats) -> Floats:
        smiles = surfaces.smiles(vols.clip(1e-3))
        place, first, _ = surfaces.places
        return continued(smiles.reshape(-1, _NODES), place, first // _NODES).reshape(smiles.shape)

    def _simulated(
        self, models: ModelTable, job: Job, expiries: Integers, k: Floats, with_errors: bool = True
    ) -> Smiles:
        """`k` has the nodes of these expiries, for each model or for all. Models that are priced
        together share the random numbers, and those with one H the convolution too."""
        shape = (len(models), len(expiries), _NODES)
        maturity = self.maturity[expiries]
        k = np.tile(k.ravel(), len(models) * shape[1] * _NODES // k.size)
        plan = self._plan(models, job, expiries, with_errors)
        estimates = plan.price(job.engine, models, k)
        usable = np.isfinite(estimates.vol_stderr)
        smiles = estimates.vol.reshape(shape)
        if np.count_nonzero(usable) < len(usable):
            smiles = np.where(usable, estimates.vol, np.nan).reshape(shape)
            for smile, strikes in zip(
                smiles.reshape(-1, _NODES), k.reshape(-1, _NODES), strict=True
            ):
                smile[:] = _filled(strikes, smile)
        if not with_errors:
            return Smiles(smiles, smiles[:0], smiles[:0])
        vega = unit_vega(estimates.vol, np.tile(maturity.repeat(_NODES), len(models)), k)
        moves = (estimates.replicates.T - estimates.price) / np.where(usable, vega, np.inf)
        bias = np.nan_to_num(estimates.vol_bias - estimates.vol_bias_stderr)
        return Smiles(smiles, moves.reshape(-1, *shape), bias.reshape(shape))

    def _plan(self, models: ModelTable, job: Job, expiries: Integers, with_errors: bool) -> RunPlan:
        """It is kept for as long as the curve needs the same cuts."""
        pricer = EuropeanPricer(job.method, keeps_replicates=with_errors, keeps_controls=True)
        accuracy = job.accuracy
        curve = models.curves[0] if models.curves else None
        if curve not in self._grids:
            every = Scenarios(models, 0 * self._expiries, self.maturity, 0 * self.maturity)
            self._grids[curve] = pricer.following_curves(every, accuracy)
        smiles = self._grids[curve].only(expiries)
        maturity = smiles.maturity
        breakpoints = None if smiles.intervals.max() == 1 else smiles.breakpoints
        steps_and_paths = accuracy.first_steps, accuracy.paths
        key = (
            pricer,
            steps_and_paths,
            maturity.tobytes(),
            None if breakpoints is None else breakpoints.tobytes(),
        )
        if key not in self._plans:
            rows = replace(smiles, breakpoints=breakpoints).only(
                np.arange(len(maturity)).repeat(_NODES)
            )
            k = np.tile(np.arange(_NODES, dtype=float), len(maturity))  # each call gives its own
            self._plans[key] = RunPlan.of(pricer, accuracy, rows, k, self._recordings)
        return self._plans[key]

    def at_money(self, smiles: Floats) -> Floats:
        """By what each expiry's vols must be multiplied for its anchor to match the market."""
        at_money = np.ones(smiles.shape[:-1])
        for _ in range(4 if self._anchors.any() else 1):
            at_money = self.anchor_vols / self._at(smiles, self._expiries, self._anchors / at_money)
        return at_money

    def levels(self, smiles: Floats) -> Floats:
        """The same, but moved within the slack to where the whole smile fits best."""
        at_money = self.at_money(smiles)
        if not self._slack:
            return at_money
        vols = self.vols(smiles, at_money)
        firsts = changes(self.expiry).nonzero()[0]
        slopes = (self.vols(smiles, at_money * 1.001) - vols) / 0.001
        pull, weight = np.add.reduceat(
            [slopes * (self.quotes.mid - vols), slopes * slopes], firsts, axis=-1
        )
        best = pull / np.maximum(weight, 1e-12)
        at_money[..., self.is_fitted] *= 1 + np.clip(best, -self._slack, self._slack)
        return at_money

    def matched(self, curve: ForwardVariance, smiles: Floats) -> tuple[ForwardVariance, Floats]:
        """With each stretch scaled by the market's forward at-the-money variance there over the
        model's; and what that multiplies each vol by. Where the market has a calendar arbitrage,
        the expiries that are not fitted give way."""
        times = self.maturity
        weights = np.where(self.is_fitted, 1, 1e-6)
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
        scale, low, spacing = self._axes.take(expiry, axis=1)
        place = (np.arcsinh(k / scale) - low) / spacing
        shape = *smiles.shape[:-2], len(expiry)
        smile = expiry + np.arange(0, smiles.size // _NODES, len(self.maturity))[:, None]
        places = place if place.shape == shape else np.broadcast_to(place, shape)
        return continued(smiles.reshape(-1, _NODES), places.ravel(), smile.ravel()).reshape(shape)


def rescaled(curve: ForwardVariance, ends: Floats, factors: Floats) -> ForwardVariance:
    """`scaled`, within the range that a fitted curve may have."""
    rescaled = scaled(curve, ends, factors)
    return ForwardVariance(rescaled.times, rescaled.values.clip(1e-6, 100))


def _shares(at: float, k: Floats) -> Floats:
    """The weights of a linear interpolation."""
    places = np.arange(len(k))
    return np.asarray(np.maximum(1 - np.abs(places - np.interp(at, k, places)), 0))


def _filled(k: Floats, vol: Floats) -> Floats:
    """Far from the fit, or on few paths, a wing may have no vol. It gets its neighbour's."""
    known = ~np.isnan(vol)
    return np.interp(k, k[known], vol[known]) if known.any() else np.zeros_like(k)
