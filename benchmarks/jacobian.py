"""What `jacobian` costs beside `price`, and how near it is to long runs of bumped models."""

import argparse
from dataclasses import replace
from functools import partial

import numpy as np

import gpu_rbergomi as rb
from benchmarks import markdown, timing

TIMES = np.array([0.1, 0.3, 0.6, 0.9, 1.2, 1.5, 1.8, 2.0])
GRIDS = {
    "Strikes from 0.5 to 1.5": np.log(np.linspace(0.5, 1.5, 11)) + 0 * TIMES[:, None],
    "Log-strikes from −0.4 √T to 0.25 √T": np.linspace(-0.4, 0.25, 11) * np.sqrt(TIMES[:, None]),
}


def models(count: int) -> rb.Models:
    """With 8 segments each."""
    rng = np.random.default_rng(0)
    like = rb.RoughBergomi(0.1, 1.9, -0.8, rb.ForwardVariance(TIMES, [0.04] * 8))
    hurst, eta, rho = rng.uniform([0.05, 0.5, -0.95], [0.5, 3, -0.1], (count, 3)).T
    return rb.Models(like, hurst=hurst, eta=eta, rho=rho, xi=rng.uniform(0.02, 0.1, (count, 8)))


def bumped(model: rb.RoughBergomi, maturity, log_strike, **options) -> np.ndarray:
    """Central differences by `price` alone, in float64."""
    centre = np.array([*model.parameters().values(), *model.curve.values])
    steps = np.diag(np.append([0.002, 0.01, 0.005], 0.01 * model.curve.values))
    rows = np.vstack([centre + steps, centre - steps])
    each = dict(zip(model.parameters(), rows.T, strict=False), xi=rows[:, 3:])
    moved = rb.Models(replace(model, xi=model.curve), **each)
    vols = rb.price(moved, maturity, log_strike=log_strike, dtype="float64", **options).implied_vol
    up, down = np.split(np.moveaxis(vols, 0, -1), 2, axis=-1)
    return (up - down) / (2 * steps.diagonal())


def show(count: int, seconds: float) -> None:
    titles = ["88 vols by 11 inputs", "`price`, ms", "`jacobian`, times that", "its worst column"]
    print(markdown.head(titles))
    for title, k in GRIDS.items():
        found = []
        for model in models(count):
            calls = [
                partial(f, model, TIMES[:, None], log_strike=k) for f in (rb.price, rb.jacobian)
            ]
            prices, slopes = timing.seconds(seconds, *calls)
            own, truth = calls[1](), bumped(model, TIMES[:, None], k, paths=2**16, seed=1)
            has_both = (own.status == "ok") & ~np.isnan(truth).any(axis=-1)
            gaps = np.linalg.norm((own.jacobian - truth)[has_both], axis=0)
            worst = (gaps / np.linalg.norm(truth[has_both], axis=0)).max()
            found.append([1e3 * prices, slopes / prices, 100 * worst])
        cells = zip(np.transpose(found), (".0f", ".1f", ".1f"), ("", "", "%"), strict=True)
        spans = (f"{np.median(a):{s}}{u} (at most {a.max():{s}}{u})" for a, s, u in cells)
        print(markdown.row([title, *spans]), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.jacobian", description=__doc__)
    parser.add_argument("--count", type=int, default=5, help="of random models")
    parser.add_argument("--seconds", type=float, default=0.5, help="to time each for")
    show(**vars(parser.parse_args()))
