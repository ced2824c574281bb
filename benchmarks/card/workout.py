"""Launches every kernel, for NVIDIA's tools to watch. No size is a multiple of a thread block."""

import argparse

import numpy as np

import gpu_rbergomi as rb
from gpu_rbergomi.backends import Backend, select_backend
from gpu_rbergomi.backends.workload import BLOCK_PATHS

SMALL, LARGE = BLOCK_PATHS + 1088, 2**18


def workout(backend: Backend, paths: int) -> None:
    model, market = rb.RoughBergomi(0.1, 1.9, -0.8, 0.04), rb.Market(100, 0.03, 0.01)
    mixture = rb.VolterraModel(rb.PowerKernel(0.1), rb.MixedLognormal([1, 2], [0.6, 0.4]), 0, 0.04)
    options = {"paths": paths, "backend": backend}
    strikes, quarters = np.linspace(-0.2, 0.1, 7), [0.25, 0.5, 0.75, 1]
    rb.price(model, [[0.25], [1]], log_strike=strikes, **options)
    rb.price(mixture, 1, log_strike=strikes, dtype="float64", **options)
    rb.price(model, 1, log_strike=strikes, estimator="mixed", **options)
    rb.price(model, 1, log_strike=strikes, steps=37, convolution="fft", **options)
    exotics = [rb.Asian(quarters, 100), rb.Autocallable(quarters, 1, 0.02, 0.7)]
    rb.price_exotic(model, exotics, market, **options)
    rb.price_exotic(model, rb.Bermudan(quarters, 100, "put"), market, **options)
    leveraged = rb.Leveraged(model, rb.Leverage(0, [-0.5, 0.5], [1.2, 0.8]))
    basket = rb.Basket({"A": model, "B": leveraged}, 0.6)
    rb.price_exotic(basket, rb.WorstOf(exotics[1]), {"A": market, "B": market}, **options)
    rb.price_vix(model, 0.25, strike=0.2, **options)
    kept = "price", "variance", "dw1", "expected_variance"
    rb.simulate(model, 1, steps=23, keep=kept, antithetic=True, **options).on_host(1)
    along = {"keep": "state", "instruments": rb.European(1, 1.0), "tol": 0.01}
    rb.simulate(model, dates=[0.5], steps=9, **along, **options).on_host(1)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.card.workout", description=__doc__)
    parser.add_argument("--no-pool", action="store_true", help="so that an overrun is seen")
    parser.add_argument("--large", action="store_true", help="on enough paths to fill a card")
    arguments = parser.parse_args()
    gpu = select_backend("cupy")
    if arguments.no_pool:
        gpu.xp.cuda.set_allocator(None)
    workout(gpu, LARGE if arguments.large else SMALL)


if __name__ == "__main__":
    main()
