"""Is `tol` true? Random models, each against a far finer run. It takes some minutes."""

import argparse
from dataclasses import replace

import numpy as np

import gpu_rbergomi as rb
from benchmarks import markdown
from benchmarks.random_models import Case, random_cases
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.pricing.european.price import price_contracts
from gpu_rbergomi.pricing.settings import checked_settings
from gpu_rbergomi.products.european import Contracts


def fine_vols(cases: list[Case], steps: int, paths: int, seed: int = 2**50) -> rb.PriceResult:
    """Extrapolated from a finest grid of `steps`, whether or not a tolerance would ask for it."""
    contracts = Contracts.build(
        maturity=[[case.maturity] for case in cases],
        log_strike=[case.log_strike for case in cases],
    )
    accuracy, method, hardware = checked_settings(paths=paths, seed=seed)
    row_model = np.repeat(np.arange(len(cases)), contracts.shape[1])
    models, fine = [case.model for case in cases], replace(accuracy, first_steps=steps)
    return price_contracts(models, row_model, contracts, fine, method, Engine(hardware))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=60)
    parser.add_argument("--seed", type=int, default=2, help="of the models; 1 set the damping")
    arguments = parser.parse_args()
    cases = list(random_cases(arguments.models, arguments.seed))
    fine = fine_vols(cases, steps=2**14, paths=2**19)
    own_error = 1.96 * fine.implied_vol_stderr + fine.implied_vol_bias
    print(f"{len(cases)} models. Fine runs' errors: median {np.median(own_error):.1e}, ", end="")
    print(f"largest {own_error.max():.1e}.\n")
    titles = "within tol", "status ok", "within tol, of those", "worst error, in tols"
    print(markdown.head(["tol", *titles, "median seconds", "most seconds"]))
    for tol in 1e-3, 4e-4, 2e-4:
        runs = [
            rb.price(case.model, case.maturity, log_strike=case.log_strike, tol=tol, seed=seed)
            for seed, case in enumerate(cases)
        ]
        errors = np.abs([run.implied_vol for run in runs] - fine.implied_vol) / tol
        ok = np.array([run.status == "ok" for run in runs])
        seconds = [run.seconds for run in runs]
        shares = (f"{np.mean(each):.1%}" for each in (errors <= 1, ok, errors[ok] <= 1))
        times = f"{np.median(seconds):.3f}", f"{max(seconds):.1f}"
        print(markdown.row([f"{tol:g}", *shares, f"{errors.max():.2f}", *times]), flush=True)


if __name__ == "__main__":
    main()
