"""Prices a few exotics, and one payoff of our own, with errors that include the grid's bias."""

import numpy as np

import gpu_rbergomi as rb


def lookback(spots):
    """`spots` has a row for each path and a column for each date, on any back end."""
    return spots.max(axis=1) - spots[:, -1]


model = rb.RoughBergomi(hurst=0.1, eta=1.9, rho=-0.8, xi=0.04)
market = rb.Market(spot=100, rate=0.03, dividend=0.01)
months = np.arange(1, 13) / 12
products = {
    "Asian": rb.Asian(months, strike=100),
    "down-and-out": rb.Barrier(months, strike=100, barrier=85, knock="down_out"),
    "autocallable": rb.Autocallable(months[2::3], trigger=1, coupon=0.02, protection=0.7),
    "Bermudan put": rb.Bermudan(months, strike=100),
    "lookback": rb.Payoff(months, lookback),
}

found = rb.price_exotic(model, products.values(), market, tol=2e-4)
errors = 1.96 * found.price_stderr + found.price_bias
for name, price, error in zip(products, found.price, errors, strict=True):
    print(f"{name:>12}: {price:.4f} ± {error:.4f}")
