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
    """H from 0.02 to 0.5, even in its logarithm; η from 0.5 to 4.5; and ρ from −1 to 0, with a
    sixth at −1. Maturities run to ten years, by turns from a day and from three months."""
    rng = np.random.default_rng(seed)
    for number in range(count):
        shortest = 0.25 if number % 2 else 1 / 365
        hurst, maturity = np.exp(rng.uniform(*np.log([[0.02, shortest], [0.5, 10]])))
        curve = (_jagged if number % 4 > 1 else _sloped)(rng, maturity)
        model = rb.RoughBergomi(hurst, rng.uniform(0.5, 4.5), max(rng.uniform(-1.2, 0), -1), curve)
        yield Case(model, maturity, _delta_strikes(model, maturity))


def event_cases(count: int, seed: int) -> Iterator[Case]:
    """The same ranges, from a week to two years, under curves with earnings days. One case in four
    has its first day among them, and one in eight has little variance on any other day."""
    rng = np.random.default_rng(seed)
    for number in range(count):
        hurst, maturity = np.exp(rng.uniform(*np.log([[0.02, 0.02], [0.5, 2]])))
        days, level = np.arange(1, 731), rng.uniform(0.12, 0.35) ** 2
        first = 1 if number % 4 == 0 else rng.integers(1, min(365 * maturity, 91) + 1)
        is_event = days % 91 == first % 91
        values = np.where(is_event, 365 * rng.uniform(0.03, 0.15) ** 2, level)
        values[~is_event] *= 1e-4 if number % 8 < 1 else 1
        curve = rb.ForwardVariance(days / 365, values)
        model = rb.RoughBergomi(hurst, rng.uniform(0.5, 4.5), max(rng.uniform(-1.2, 0), -1), curve)
        yield Case(model, maturity, _delta_strikes(model, maturity, steps=2048))


def _sloped(rng: np.random.Generator, maturity: float) -> rb.ForwardVariance:
    """It halves or doubles by the maturity, at most."""
    share = np.arange(1, 25) / 24
    levels = rng.uniform(0.12, 0.35) ** 2 * 2 ** (rng.uniform(-1, 1) * share)
    return rb.ForwardVariance(maturity * share, levels)


def _jagged(rng: np.random.Generator, maturity: float) -> rb.ForwardVariance:
    """As a calibration gives it: 48 pieces, crowded at the short end, with neighbours that often
    differ by a factor of two or more."""
    times = maturity * np.sort(np.exp(rng.uniform(np.log(0.003), 0.1, 48)))
    return rb.ForwardVariance(times, rng.uniform(0.12, 0.35) ** 2 * rng.lognormal(0, 0.6, 48))


def _delta_strikes(model: rb.RoughBergomi, maturity: float, steps: int = 256) -> np.ndarray:
    unit = np.sqrt(model.xi.variance_swap(maturity) * maturity)
    k = unit * np.sinh(np.linspace(-2.6, 2.4, 51))
    smile = rb.price(model, maturity, log_strike=k, paths=2**14, steps=steps, seed=2**40)
    deviation = smile.implied_vol * np.sqrt(maturity)
    known = smile.status == "ok"
    minus_d = np.maximum.accumulate((k / deviation - deviation / 2)[known])
    return np.interp(ndtri(DELTAS), minus_d, k[known])
