"""Sums of products of terms, in NumPy and always in float64."""

import numpy as np
from scipy.special import ndtr

from gpu_rbergomi.backends.types import (
    CUBES,
    LEVERAGE,
    MARTINGALE,
    SCRAMBLES,
    VARIANCE,
    VOL,
    BlackTerm,
    Formula,
    Poll,
    Sums,
    Terms,
)
from gpu_rbergomi.common.arrays import Array, Floats, Integers


def sum_terms(terms: Terms, scenarios: Integers, log_strikes: Floats, poll: Poll) -> Sums:
    scenario_count, _, legs, *shape = terms.shape
    likelihoods = np.broadcast_to(terms.likelihood, (scenario_count, legs, *shape))
    option_sums, scenario_sums = [], []
    for scenario, (blends, likelihood) in enumerate(zip(terms.blends, likelihoods, strict=True)):
        integrals = terms.integrals[:, scenario, :, :legs]
        weights, ones = blends[..., None, None] * likelihood, np.ones((len(blends), *shape))
        plain = [ones, ones * (likelihood.mean(axis=0) - 1)]
        for coefficients, exponential in zip(*terms.plain, strict=True):
            values = _evaluate(coefficients[scenario], integrals)
            plain.append(_blend(np.expm1(values) if exponential else values, weights))
        scenario_sums.append(_entries(plain, plain, terms.paired))
        paths = [_paths(term, scenario, integrals) for term in terms.black]
        centres = [
            _Lognormal(0.0, t.centre_variance[scenario, :, None, :, None]) for t in terms.black
        ]
        for k in log_strikes[scenarios == scenario]:
            poll()
            black = [
                _blend(path.black(k) - centre.black(k), weights)
                for path, centre in zip(paths, centres, strict=True)
            ]
            option_sums.append(_entries(black, plain + black, terms.paired))
    return Sums(np.array(option_sums), np.array(scenario_sums))


def _evaluate(coefficients: Floats, integrals: Floats) -> Floats:
    c = coefficients.T[:, :, None, None, None]
    variance = integrals[VARIANCE]
    term: Floats = c[0] * integrals[MARTINGALE] + c[1] * variance + c[2] * integrals[VOL] + c[3]
    if c[4].any():
        cubes = integrals[CUBES]
        term += c[4] * cubes / (1 + c[5] * np.abs(cubes) / np.maximum(variance, 1e-300))
    return term


def _paths(term: BlackTerm, scenario: int, integrals: Floats) -> "_Lognormal":
    log_spot, variance = (
        _evaluate(each.coefficients[scenario], integrals)
        if isinstance(each, Formula)
        else each[scenario]
        for each in (term.log_spot, term.variance)
    )
    if term.correction is None:
        return _Lognormal(log_spot, variance)
    c, cubes = term.correction[scenario].T[:, :, None, None, None], integrals[CUBES]
    return _Lognormal(log_spot, variance, (c[0] * cubes + c[1] * integrals[LEVERAGE], c[2] * cubes))


def _blend(values: Floats, weights: Floats) -> Array:
    """From (grids, legs, blocks, samples) to (blends, blocks, samples)."""
    return np.einsum("bglks,glks->bks", weights, values)


def _entries(left: list[Array], right: list[Array], paired: int) -> Array:
    """Of shape (blocks, entries, SCRAMBLES). The first on the right is the constant."""
    blends, blocks, samples = left[0].shape
    rights = [right] * paired + [right[:1]] * (blends - paired)
    pairs = [(blend, i, j) for blend, own in enumerate(rights) for i in left for j in own]
    padded = np.zeros((blocks, samples + -samples % SCRAMBLES))
    sums = np.empty((blocks, len(pairs), SCRAMBLES))
    for entry, (blend, one, other) in enumerate(pairs):
        np.multiply(one[blend], other[blend], out=padded[:, :samples])
        sums[:, entry] = padded.reshape(blocks, -1, SCRAMBLES).sum(axis=1)
    return sums


class _Lognormal:
    """What the Black prices of many paths need that no strike changes."""

    def __init__(
        self, log_spot: Array, variance: Array, correction: tuple[Array, Array] | None = None
    ) -> None:
        self._log_spot, self._spot = log_spot, np.exp(log_spot)
        self._deviation, self._correction = np.maximum(np.sqrt(variance), 1e-100), correction
        self._is_payoff = not variance.any()

    def black(self, log_strike: float) -> Array:
        side, strike = (1.0 if log_strike > 0 else -1.0), np.exp(log_strike)
        if self._is_payoff:
            return np.maximum(side * (self._spot - strike), 0.0)
        deviation = self._deviation
        d = (self._log_spot - log_strike) / deviation - deviation / 2
        price = side * (self._spot * ndtr(side * (d + deviation)) - strike * ndtr(side * d))
        if self._correction is None:
            return price
        added_variance, skew = self._correction
        by_variance = strike / np.sqrt(8 * np.pi) * np.exp(-0.5 * d * d) / deviation
        return price + by_variance * (added_variance - skew * d / deviation)
