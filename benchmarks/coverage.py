"""Are the error bars true? Many seeds against known values."""

import argparse
from functools import cache, partial
from itertools import product
from unittest import mock

import numpy as np

import gpu_rbergomi as rb
from benchmarks import baseline, calls, markdown, paper
from benchmarks.random_models import Case
from benchmarks.tolerance import fine_vols
from gpu_rbergomi.pricing.job import SOBOL_STARTS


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


def smallest_run() -> None:
    """In continuous time, on each of the runs that `tol` may start with."""
    cases = [Case(rb.RoughBergomi(*key[:4]), key[4], k) for key, k in calls.smiles()]
    print("\n" + markdown.head(["cells", "paths", "intervals that hold: least", "median", "most"]))
    for cells, paths in SOBOL_STARTS.values():
        # The noise is judged against the same cells, whose bias is no part of it.
        truth = fine_vols(cases, cells, paths=2**22).implied_vol
        runs = [fine_vols(cases, cells, paths, seed) for seed in range(1000)]
        held = np.array([abs(r.implied_vol - truth) <= 1.96 * r.implied_vol_stderr for r in runs])
        ok = np.array([run.status == "ok" for run in runs])
        shares = np.quantile((held & ok).sum(axis=0) / ok.sum(axis=0), [0, 0.5, 1])
        print(markdown.row([cells, f"{paths:,}", *(f"{each:.1%}" for each in shares)]), flush=True)


def wings() -> None:
    """Out to strikes that almost no path reaches: how often is a price `ok` and yet wrong?"""
    titles = "`ok`", "`ok` but outside its interval: overall", "at the worst strike"
    print("\n" + markdown.head(["steps", "estimator", "paths", *titles]))
    models = [paper.model(rho) for rho in (-0.9, -0.3, 0.0)]
    log_strikes = [-1.5, -1, -0.6, -0.3, 0.2, 0.3, 0.5, 1]
    priced = partial(rb.price, models, paper.MATURITY, log_strike=log_strikes)
    with mock.patch("gpu_rbergomi.pricing.european.wings._ROUGH", 0):  # to aim at every wing
        limit = priced(paths=2**22, max_steps=512, seed=2**50).implied_vol
    truths = {32: priced(steps=32, paths=2**26, seed=2**50).implied_vol, None: limit}
    rows = [
        *product([32], ("auto", "mixed"), (2**12, 2**16)),
        *product([None], ["auto"], (2**10, 2**12, 2**14)),
    ]
    for steps, estimator, paths in rows:
        runs = [priced(steps=steps, estimator=estimator, paths=paths, seed=s) for s in range(500)]
        ok = np.array([run.status == "ok" for run in runs])
        errors = np.abs([run.implied_vol - truths[steps] for run in runs])
        allowed = [1.96 * r.implied_vol_stderr + np.nan_to_num(r.implied_vol_bias) for r in runs]
        missed = (ok & (errors > allowed)).mean(axis=0)
        shares = (f"{share:.1%}" for share in (ok.mean(), missed.mean(), missed.max()))
        print(markdown.row([steps or "none", estimator, f"{paths:,}", *shares]), flush=True)


if __name__ == "__main__":
    studies = {each.__name__: each for each in (intervals, smallest_run, wings)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=studies)
    for name in [only] if (only := parser.parse_args().only) else studies:
        studies[name]()
