"""The paper's experiment: 100 calibrations of ρ and η to 19 strikes, on 1,000 paths each.

Given a file of quotes, it times the whole `rbergomi calibrate` command on that instead.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
from scipy.special import ndtri

import gpu_rbergomi as rb
from benchmarks import baseline, paper


def target(rho: float) -> rb.Quotes:
    """The smile from the 5-delta put to the 5-delta call, on the paper's grid."""
    k = np.linspace(-0.4, 0.35, 151)
    options = {"steps": paper.STEPS, "paths": 2**21, "seed": 2**50}
    vol = rb.price(paper.model(rho), paper.MATURITY, log_strike=k, **options).implied_vol
    deviation = vol * np.sqrt(paper.MATURITY)
    strikes = np.interp(ndtri(np.arange(1, 20) / 20), k / deviation - deviation / 2, k)
    return rb.Quotes.from_vols(paper.MATURITY, strikes, np.interp(strikes, k, vol))


def experiment() -> None:
    print("| true ρ | estimator | ρ: mean ± deviation | η (true 1.9) | deviations reported |")
    print("|---|---|---|---|---|")
    warnings.simplefilter("ignore", rb.ModelWarning)
    for rho in paper.LOG_STRIKES:
        quotes, model = target(rho), paper.model(rho)
        options = {"hurst": model.hurst, "xi": model.xi, "min_delta": 0, "steps": paper.STEPS}
        options["bounds"] = {"rho": (-0.99, 0.99), "eta": (1, 3)}
        for estimator in "base", "mixed", "auto":
            fits = [
                rb.calibrate(quotes, paths=1000, estimator=estimator, seed=16 * run, **options)
                for run in range(100)
            ]
            found = np.array([[fit.model.rho, fit.model.eta] for fit in fits]).T
            cells = [f"{values.mean():.3f} ± {values.std(ddof=1):.3f}" for values in found]
            reported = np.mean([[fit.stderr["rho"], fit.stderr["eta"]] for fit in fits], axis=0)
            cells.append(f"{reported[0]:.3f}, {reported[1]:.3f}")
            print(f"| {rho} | {estimator} | {' | '.join(cells)} |", flush=True)


def time_command(arguments: list[str]) -> None:
    yardstick, start = 1e6 * baseline.seconds_per_path(), time.perf_counter()
    subprocess.run([sys.executable, "-m", "gpu_rbergomi", "calibrate", *arguments], check=True)
    taken, peak = (
        time.perf_counter() - start,
        resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss,
    )
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"The whole command took {taken / yardstick:.2f} yardsticks and {megabytes:.0f} MB.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("quotes", nargs=argparse.REMAINDER, help="a file, and flags for it")
    given = parser.parse_args().quotes
    time_command(given) if given else experiment()
