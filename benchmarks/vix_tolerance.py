"""Is the VIX's `tol` true? Random models, each against a far finer run. It takes some minutes."""

import argparse
from unittest import mock

import numpy as np

import gpu_rbergomi as rb
from benchmarks import markdown
from gpu_rbergomi.pricing import vix_valuation

DEVIATIONS = np.array([-1.3, 0, 1.6])  # of the strikes from the future


def random_case(rng: np.random.Generator) -> tuple[rb.RoughBergomi, float, np.ndarray]:
    """The curve has a piece for each week of the window, which differ by up to a factor of two."""
    hurst, maturity = np.exp(rng.uniform(*np.log([[0.02, 1 / 52], [0.5, 1]])))
    times = maturity + (rng.uniform() + np.arange(5)) / 52
    curve = rb.ForwardVariance(times, rng.uniform(0.12, 0.3) ** 2 * 2 ** rng.uniform(size=5))
    model = rb.RoughBergomi(hurst, rng.uniform(0.5, 3), 0, curve)
    money = rb.price_vix(model, maturity, paths=2**14)
    return model, maturity, money.future * np.exp(DEVIATIONS * money.implied_vol * maturity**0.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=20)
    parser.add_argument("--tol", type=float, nargs="+", default=[1e-3])
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    cases = [random_case(rng) for _ in range(arguments.models)]

    def priced(first_seed: int, **accuracy: float) -> list[rb.VixResult]:
        return [
            rb.price_vix(model, maturity, strike=strike, seed=seed, **accuracy)
            for seed, (model, maturity, strike) in enumerate(cases, first_seed)
        ]

    with mock.patch.object(vix_valuation, "FEWEST_NODES", 96):
        fine = priced(2**50, paths=2**20)
    truth = np.array([run.implied_vol for run in fine])
    noise = 1.96 * np.array([run.implied_vol_stderr for run in fine])
    print(f"The long runs' own errors are at most {noise.max():.1e}.\n")
    print(markdown.head(["run", "errors within `tol`", "status `ok`", "worst error, over `tol`"]))
    for tol in arguments.tol:
        runs = priced(0, tol=tol)
        errors = np.abs([run.implied_vol for run in runs] - truth) / tol
        counts = (errors <= 1).sum(), sum((run.status == "ok").sum() for run in runs)
        cells = [f"`tol={tol:g}`", *(f"{n} of {errors.size}" for n in counts)]
        print(markdown.row([*cells, f"{errors.max():.2f}"]), flush=True)


if __name__ == "__main__":
    main()
