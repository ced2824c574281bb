"""Sums of products of terms, in NumPy and always in float64."""

import numpy as np
from scipy.special import ndtr

from gpu_rbergomi.arrays import Array, Floats, Integers
from gpu_rbergomi.backends.types import SCRAMBLES, Poll, Sums, Terms


def sum_terms(terms: Terms, scenarios: Integers, log_strikes: Floats, poll: Poll) -> Sums:
    legs = terms.black[0].log_spot.shape[2]
    option_sums, scenario_sums = [], []
    for scenario, blends in enumerate(terms.blends):
        integrals = terms.integrals[:, scenario, :, :legs]
        ones = np.ones((len(blends), *terms.likelihood.shape))
        plain = [ones, ones * (terms.likelihood - 1)]
        for coefficients, exponential in zip(*terms.plain, strict=True):
            values = _plain(coefficients[scenario], exponential, integrals)
            plain.append(_blend(values, blends, terms))
        scenario_sums.append(_products(plain, plain))
        paths = [_Lognormal(t.log_spot[scenario], t.variance[scenario]) for t in terms.black]
        centres = [
            _Lognormal(0.0, t.centre_variance[scenario, :, None, :, None]) for t in terms.black
        ]
        for k in log_strikes[scenarios == scenario]:
            poll()
            black = [
                _blend(path.black(k) - centre.black(k), blends, terms)
                for path, centre in zip(paths, centres, strict=True)
            ]
            option_sums.append(_products(black, plain + black))
    return Sums(np.array(option_sums), np.array(scenario_sums))


def _plain(coefficients: Floats, exponential: bool, integrals: Floats) -> Floats:
    c = coefficients.T[:, :, None, None, None]
    linear: Floats = c[0] * integrals[0] + c[1] * integrals[1] + c[2] * integrals[2] + c[3]
    return np.expm1(linear) if exponential else linear


def _blend(values: Floats, blends: Floats, terms: Terms) -> Array:
    """From (grids, legs, blocks, samples) to (blends, blocks, samples)."""
    return (blends[..., None, None] * values).sum(axis=(1, 2)) * terms.likelihood


def _products(left: list[Array], right: list[Array]) -> Array:
    """Of shape (blocks, blends, left, right, SCRAMBLES)."""
    blends, blocks, samples = left[0].shape
    padded = np.zeros((blends, blocks, samples + -samples % SCRAMBLES))
    sums = np.empty((blocks, blends, len(left), len(right), SCRAMBLES))
    for i, j in np.ndindex(len(left), len(right)):
        np.multiply(left[i], right[j], out=padded[..., :samples])
        sums[:, :, i, j] = padded.reshape(blends, blocks, -1, SCRAMBLES).sum(axis=2).swapaxes(0, 1)
    return sums


class _Lognormal:
    """What the Black prices of many paths need that no strike changes."""

    def __init__(self, log_spot: Array, variance: Array) -> None:
        self._log_spot, self._spot = log_spot, np.exp(log_spot)
        self._deviation = np.sqrt(variance)
        self._is_payoff = not variance.any()

    def black(self, log_strike: float) -> Array:
        side, strike = (1.0 if log_strike > 0 else -1.0), np.exp(log_strike)
        if self._is_payoff:
            return np.maximum(side * (self._spot - strike), 0.0)
        deviation = self._deviation
        d = (self._log_spot - log_strike) / np.maximum(deviation, 1e-150) + deviation / 2
        return side * (self._spot * ndtr(side * d) - strike * ndtr(side * (d - deviation)))
