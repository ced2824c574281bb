"""Is `tol` true? Random models, each against a far finer run. It takes some minutes."""

import argparse
from dataclasses import replace

import numpy as np

import gpu_rbergomi as rb
from benchmarks import markdown
from benchmarks.random_models import Case, event_cases, random_cases
from gpu_rbergomi.pricing.european.price import price_contracts
from gpu_rbergomi.pricing.job import open_job
from gpu_rbergomi.products.european import Contracts

# Each has a `tol`, and how many strikes to add to the five. Many put them on nodes.
ROWS = (2e-2, 0), (5e-3, 0), (1e-3, 0), (1e-3, 200), (4e-4, 0), (2e-4, 0)


def fine_vols(cases: list[Case], steps: int, paths: int, seed: int = 2**50) -> rb.PriceResult:
    """Extrapolated from a finest grid of `steps`, whether or not a tolerance would ask for it."""
    contracts = Contracts.build(
        maturity=[[case.maturity] for case in cases],
        log_strike=[case.log_strike for case in cases],
    )
    job = open_job(paths=paths, seed=seed)
    row_model = np.repeat(np.arange(len(cases)), contracts.shape[1])
    models, fine = [case.model for case in cases], replace(job.accuracy, first_steps=steps)
    return price_contracts(models, row_model, contracts, job._replace(accuracy=fine))


def hybrid_limit(case: Case, paths: int = 2**17) -> tuple[np.ndarray, np.ndarray]:
    """The paper's scheme, extrapolated at its asymptotic order, and a bound on the error of that.
    It shares nothing with the cell scheme but its random numbers, and those are of another seed."""
    coarse, middle, fine = (
        rb.price(*case[:2], log_strike=case.log_strike, steps=steps, paths=paths, seed=2**51)
        for steps in (512, 2048, 8192)
    )
    share = 1 / (4 ** min(3 * case.model.hurst + 0.5, 1) - 1)
    worse, better = (
        high.implied_vol + share * (high.implied_vol - low.implied_vol)
        for low, high in ((coarse, middle), (middle, fine))
    )
    noise = np.hypot((1 + share) * fine.implied_vol_stderr, share * middle.implied_vol_stderr)
    return better, 1.96 * noise + np.abs(better - worse)


def study(title: str, cases: list[Case]) -> None:
    fine = fine_vols(cases, steps=2**12, paths=2**19)
    own_error = 1.96 * fine.implied_vol_stderr + fine.implied_vol_bias
    hybrid, hybrid_error = np.array([hybrid_limit(case) for case in cases]).swapaxes(0, 1)
    print(
        f"\n{title}. The long runs' own errors have a median of {np.median(own_error):.1e}, and "
        f"are at most {own_error.max():.1e}.\n"
    )
    titles = "status `ok`", "of those, within `tol`", "worst error, over `tol`"
    print(markdown.head(["`tol`", "strikes", *titles, "within `tol` of the paper's scheme"]))
    for tol, more in ROWS:
        runs = [
            rb.price(
                model, time, log_strike=[*k, *np.linspace(k[0], k[-1], more)], tol=tol, seed=seed
            )
            for seed, (model, time, k) in enumerate(cases)
        ]
        vols = np.array([run.implied_vol[:5] for run in runs])
        ok = np.array([run.status[:5] == "ok" for run in runs])
        errors = np.abs(vols - fine.implied_vol)[ok] / tol
        # Only where that limit is itself known to within tol.
        gaps = np.abs(vols - hybrid)[ok & (hybrid_error < tol)] / tol
        cells = _count(ok), _count(errors <= 1), f"{errors.max():.2f}", _count(gaps <= 1)
        print(markdown.row([f"{tol:g}", 5 + more, *cells]), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=60)
    parser.add_argument("--seed", type=int, default=4, help="of the models")
    arguments = parser.parse_args()
    count, seed = arguments.models, arguments.seed
    study("Sloped and jagged curves", list(random_cases(count, seed)))
    study("Curves with earnings days", list(event_cases(count // 2, seed)))


def _count(flags: np.ndarray) -> str:
    return f"{flags.sum()} of {flags.size}"


if __name__ == "__main__":
    main()
