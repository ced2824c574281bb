"""Random models across the range that users try, each with a smile from 5 to 95 delta."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

import gpu_rbergomi as rb

DELTAS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])  # N(−d₊), from the put wing to the call wing


class Case(NamedTuple):
    model: rb.RoughBergomi
    maturity: float
    log_strike: np.ndarray


def random_cases(count: int, seed: int) -> Iterator[Case]:
    """H from 0.02 to 0.5 and maturities from a day to five years, both even in their logarithm;
    η from 0.5 to 3.5; ρ from −1 to 0; and a curve that halves or doubles by the maturity."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        hurst, maturity, slope = np.exp(rng.uniform(*np.log([[0.02, 1 / 365, 0.5], [0.5, 5, 2]])))
        share = np.arange(1, 25) / 24
        curve = rb.ForwardVariance(maturity * share, rng.uniform(0.12, 0.35) ** 2 * slope**share)
        model = rb.RoughBergomi(hurst, rng.uniform(0.5, 3.5), rng.uniform(-1, 0), curve)
        yield Case(model, maturity, _delta_strikes(model, maturity))


def _delta_strikes(model: rb.RoughBergomi, maturity: float) -> np.ndarray:
    unit = np.sqrt(model.xi.variance_swap(maturity) * maturity)
    k = unit * np.linspace(-5, 4, 91)
    smile = rb.price(model, maturity, log_strike=k, paths=2**15, seed=2**40)
    deviation = smile.implied_vol * np.sqrt(maturity)
    known = smile.status == "ok"
    return np.interp(ndtri(DELTAS), (k / deviation - deviation / 2)[known], k[known])
