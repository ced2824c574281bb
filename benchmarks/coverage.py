"""Are the error bars true, and how small are they? Many seeds against known values."""

from functools import cache

import numpy as np

import gpu_rbergomi as rb
from benchmarks import baseline, markdown, paper


def many(rho: float, seeds: int, **options: object) -> tuple[np.ndarray, np.ndarray]:
    runs = [paper.smile(rho, steps=paper.STEPS, seed=seed, **options) for seed in range(seeds)]
    return np.array([[run.implied_vol, run.implied_vol_stderr] for run in runs]).swapaxes(0, 1)


def intervals() -> None:
    """The outside values are too rough for the narrowest intervals, so they only vouch for a
    long run, which is then the target."""
    print(markdown.head(["estimator", "ρ", "paths", "95% intervals that hold: put, money, call"]))
    for rho in paper.LOG_STRIKES:
        long = paper.smile(rho, steps=paper.STEPS, paths=2**27, seed=2**50)
        gap = np.abs(long.implied_vol - paper.KNOWN_VOLS[rho])
        assert (gap < paper.UNCERTAINTY[rho] + 3 * long.implied_vol_stderr).all(), gap
        for estimator in "auto", "mixed":
            for paths in 2**12, 2**14, 2**16, 2**18:
                vols, errors = many(
                    rho, 1000 if paths < 2**18 else 500, paths=paths, estimator=estimator
                )
                held = (np.abs(vols - long.implied_vol) <= 1.96 * errors).mean(axis=0)
                shares = ", ".join(f"{share:.1%}" for share in held)
                print(markdown.row([estimator, rho, f"{paths:,}", shares]), flush=True)


@cache
def baseline_vols(rho: float, paths: int, runs: int, estimator: str = "mixed") -> np.ndarray:
    np.empty(30 << 20, np.uint8)  # baseline.seconds_per_path says why
    rng, k = np.random.default_rng(0), paper.LOG_STRIKES[rho]
    prices = [
        baseline.price(rng, k, rho=rho, paths=paths, estimator=estimator) for _ in range(runs)
    ]
    return rb.implied_vol(prices, maturity=paper.MATURITY, log_strike=k).vol


def squared_error(vols: np.ndarray, rho: float, paths: int) -> float:
    """Against the known values, in vol points², scaled to 1,000 paths."""
    return float(np.mean((100 * (vols - paper.KNOWN_VOLS[rho])) ** 2)) * paths / 1000


def efficiency() -> None:
    """The baseline runs on 1,000 paths at a time, where its control is at its best."""
    print("\n" + markdown.head(["ρ", "baseline's mixed", "auto, 65,536 paths", "ratio"]))
    for rho in paper.LOG_STRIKES:
        theirs = squared_error(baseline_vols(rho, 1000, 2000), rho, 1000)
        ours = squared_error(many(rho, 500, paths=2**16)[0], rho, 2**16)
        cells = rho, f"{theirs:.3g}", f"{ours:.3g}", f"{theirs / ours:.1f}"
        print(markdown.row(cells), flush=True)


def wings() -> None:
    """Out to strikes that almost no path reaches: how often is a price `ok` and yet wrong?"""
    k = np.array([-1.5, -1, -0.6, -0.3, 0.2, 0.3, 0.5, 1])
    titles = "ok but outside its interval: overall", "at the worst strike", "share that are too low"
    print("\n" + markdown.head(["estimator", "paths", "ok", *titles]))
    models = [paper.model(rho) for rho in (-0.9, -0.3, 0.0)]
    options = {"maturity": paper.MATURITY, "log_strike": k, "steps": 32}
    truths = [rb.price(model, paths=2**26, seed=2**50, **options).implied_vol for model in models]
    for estimator in "auto", "mixed":
        for paths in 2**12, 2**16:
            ok, low, high = np.zeros((3, len(models), len(k)))
            for row, seed in np.ndindex(len(models), 400):
                run = rb.price(models[row], paths=paths, seed=seed, estimator=estimator, **options)
                error, allowed = run.implied_vol - truths[row], 1.96 * run.implied_vol_stderr
                weight = (run.status == "ok") / 400
                ok[row] += weight
                low[row] += weight * (error < -allowed)
                high[row] += weight * (error > allowed)
            missed = low + high
            shares = ok.mean(), missed.mean(), missed.max(), low.sum() / missed.sum()
            cells = estimator, f"{paths:,}", *(f"{share:.1%}" for share in shares)
            print(markdown.row(cells), flush=True)


if __name__ == "__main__":
    intervals()
    efficiency()
    wings()
