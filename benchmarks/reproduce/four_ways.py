"""The antithetic sampling that gives the Antithetic and Controlled rows of the printed Table 3.

The library pairs (W¹, W²) with (−W¹, −W²). Here each draw makes four paths, (±W¹, ±W²).
"""

import numpy as np

import gpu_rbergomi as rb
from benchmarks import baseline, paper
from benchmarks.reproduce.paths import driving_noise, mirror_variance
from gpu_rbergomi.backends import Backend
from gpu_rbergomi.common.arrays import Floats

_DRAWS = 250  # for 1,000 paths


def vols(runs: int, backend: Backend) -> dict[tuple[float, str], Floats]:
    """By ρ and estimator, of shape (runs, strikes)."""
    model, dt = paper.model(rho=1), paper.MATURITY / paper.STEPS  # so W¹ alone drives the price
    options = {"paths": runs * _DRAWS, "batch": _DRAWS, "dtype": "float64", "backend": backend}
    rng, prices = np.random.default_rng(0), {rho: [] for rho in paper.LOG_STRIKES}
    for paths in map(rb.Paths.on_host, rb.simulate_batches(model, paper.MATURITY, **options)):
        vol = np.sqrt([paths.variance[:, :-1], mirror_variance(paths, model.eta)])
        first = (vol * driving_noise(paths)).sum(axis=2) * [[1], [-1]]
        second = (vol * rng.normal(0, dt**0.5, vol.shape[1:])).sum(axis=2)
        variance = np.tile((vol * vol).sum(axis=2).ravel() * dt, 2)
        for rho, k in paper.LOG_STRIKES.items():
            noise = [rho * first + sign * np.sqrt(1 - rho**2) * second for sign in (1, -1)]
            prices[rho].append(_estimates(np.exp(np.ravel(noise) - variance / 2), variance, k))
    return {
        (rho, estimator): rb.implied_vol(
            np.array(prices[rho])[:, place], maturity=paper.MATURITY, log_strike=k
        ).vol
        for rho, k in paper.LOG_STRIKES.items()
        for place, estimator in enumerate(["antithetic", "controlled"])
    }


def _estimates(spot: Floats, variance: Floats, k: Floats) -> tuple[Floats, Floats]:
    k, budget = k[:, None], variance.max()
    x = baseline.black(0.0, spot, k)
    y = baseline.black(budget - variance, spot, k) - baseline.black(budget, 1.0, k)
    slopes = [np.polyfit(control, payoff, 1)[0] for control, payoff in zip(y, x, strict=True)]
    return x.mean(axis=1), x.mean(axis=1) - slopes * y.mean(axis=1)
