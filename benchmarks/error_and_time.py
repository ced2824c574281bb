"""Draws the true error of the paper's smile against the time taken, for three ways to price it."""

import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpu_rbergomi as rb
from benchmarks import baseline, paper

PICTURE = "pictures/error_and_time.png"
_RHO, _BATCHES = -0.9, 512

Runs = tuple[float, np.ndarray]
"""The seconds that one took, and the vols of each."""


def of_the_baseline() -> list[Runs]:
    """Longer runs are the means of its batches of 1,000 paths."""
    baseline.seconds_per_path(3)
    rng, k, start = np.random.default_rng(0), paper.LOG_STRIKES[_RHO], time.perf_counter()
    prices = np.array([baseline.price(rng, k, rho=_RHO) for _ in range(_BATCHES)])
    seconds = (time.perf_counter() - start) / _BATCHES
    means = {size: prices.reshape(-1, size, len(k)).mean(axis=1) for size in (1, 4, 16, 64, 128)}
    return [
        (size * seconds, rb.implied_vol(each, maturity=paper.MATURITY, log_strike=k).vol)
        for size, each in means.items()
    ]


def of_ours(seeds: int, **options: object) -> Runs:
    runs = [paper.smile(_RHO, seed=seed, backend="native", **options) for seed in range(seeds)]
    return np.median([run.seconds for run in runs]), np.array([run.implied_vol for run in runs])


def main() -> None:
    truth = paper.smile(_RHO, paths=2**23, seed=2**50).implied_vol
    mixed = {"estimator": "mixed", "steps": paper.STEPS}
    lines = {
        "Plain NumPy: the paper's Mixed on 312 steps": of_the_baseline(),
        "This library: the same": [
            of_ours(32 if power < 17 else 6, paths=2**power, **mixed) for power in range(10, 23, 2)
        ],
        "This library: the default, by tol": [
            of_ours(24, tol=tol) for tol in (5e-3, 1e-3, 5e-4, 2e-4, 1e-4)
        ],
    }
    figure = Figure((7.5, 4), layout="constrained")
    axes = figure.subplots()
    for label, runs in lines.items():
        errors = [100 * np.sqrt(np.mean((vols - truth) ** 2)) for _, vols in runs]
        axes.loglog([1e3 * seconds for seconds, _ in runs], errors, "o-", label=label)
    axes.set(xlabel="time for one smile, ms", ylabel="root mean square error, vol points")
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter("{x:,g}")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False, loc="center right")
    figure.savefig(Path(__file__).parents[1] / "docs" / PICTURE, dpi=90)
    print(f"![The error of a smile against the time taken, for three methods]({PICTURE})")


if __name__ == "__main__":
    main()
