"""How far the parameters of a fit could be out: from its random numbers, and from its quotes."""

import numpy as np

from gpu_rbergomi.calibration.fit import Fit
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.estimators import ESTIMATORS
from gpu_rbergomi.estimators.scrambles import jackknife_error

_FEWEST_EXPIRIES = 8  # for their scatter to say anything
ERROR_SEEDS = range(2, 10)
"""Offsets of the seed, for an estimator that has no scrambles to show its noise."""
_NUDGE = 1e-3


def uncertainties(fit: Fit) -> tuple[dict[str, float], dict[str, float]]:
    """Each free parameter's standard error from the noise, and from the quotes."""
    if not fit.names:
        return {}, {}
    to_parameters = np.asarray(np.linalg.pinv(fit.slopes.of_misfit), float)
    noise, quotes = (
        dict(zip(fit.names, errors(fit, to_parameters).tolist(), strict=True))
        for errors in (_from_noise, _from_quotes)
    )
    return noise, quotes


def _from_noise(fit: Fit, to_parameters: Floats) -> Floats:
    """How far other random numbers would move the least squares. Sobol scrambles tell for free."""
    if ESTIMATORS[fit.method.estimator].quasi_random:
        return jackknife_error(
            to_parameters @ fit.misfit(fit.smiles + fit.last_pricing.noise[:, 0]).T
        )
    others = map(fit.method.reseeded, ERROR_SEEDS)
    smiles = np.array([fit.price([fit.model], fit.accuracy, each).smiles[0] for each in others])
    return np.asarray((to_parameters @ fit.misfit(smiles).T).std(axis=1, ddof=1))


def _from_quotes(fit: Fit, to_parameters: Floats) -> Floats:
    """The larger of two estimates: one takes the quotes' errors as
    independent, and the other lets those of an expiry go together, as a model's misfits do."""
    residuals, surface = fit.misfit(fit.smiles), fit.surface
    expiries = len(surface.maturity)

    def by_expiry(rows: Floats) -> Floats:
        return np.array([np.bincount(surface.expiry, row) for row in rows], float)

    # A quote near the money also sets its expiry's level, and so moves every misfit there.
    follows, shares = _slope_on_anchor(fit), surface.anchor_shares
    sensitivity = to_parameters - by_expiry(to_parameters * follows)[:, surface.expiry] * shares
    of_follows, of_shares = by_expiry(np.array([follows**2, shares**2]))
    freedom = len(shares) - len(fit.names) - 2 * follows @ shares + of_follows @ of_shares
    scatter = residuals @ residuals / freedom if freedom > 0.5 else np.nan
    within_spread = (surface.quotes.ask - surface.quotes.bid) ** 2 / 12
    variance = sensitivity**2 @ np.fmax(scatter, within_spread)

    if expiries >= _FEWEST_EXPIRIES:
        pulls = by_expiry(to_parameters * residuals)
        together = (pulls**2).sum(axis=1) * expiries / (expiries - len(fit.names))
        variance = np.fmax(variance, together)
    return np.asarray(np.sqrt(variance))


def _slope_on_anchor(fit: Fit) -> Floats:
    """Of the model's vol at each quote, on the market's vol at its expiry's anchor."""
    surface = fit.surface
    if not fit.fit_curve:
        return np.zeros(len(surface.expiry))
    levels = surface.levels(fit.smiles)
    move = surface.vols(fit.smiles, levels * (1 + _NUDGE)) - surface.vols(fit.smiles, levels)
    return np.asarray(move / (_NUDGE * surface.anchor_vols[surface.expiry]))
