"""Prices an Asian call and a down-and-out call on simulated paths, on any back end."""

import numpy as np

import gpu_rbergomi as rb

model = rb.RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
strike, barrier, paths = 1.0, 0.85, 100_000
sums = {name: np.zeros(2) for name in ("European", "Asian", "down-and-out")}

# Both are observed on the 252 days of the grid. Only two numbers a batch leave a GPU.
for batch in rb.simulate_batches(model, maturity=1, steps=252, paths=paths):
    price = batch.price[:, 1:]
    european = (price[:, -1] - strike).clip(0)
    payoffs = (
        european,
        (price.mean(axis=1) - strike).clip(0),
        european * (price.min(axis=1) > barrier),
    )
    for total, payoff in zip(sums.values(), payoffs, strict=True):
        total += float(payoff.sum()), float((payoff * payoff).sum())

for name, total in sums.items():
    mean, square = total / paths
    print(f"{name:>12}: {mean:.4f} ± {1.96 * np.sqrt((square - mean**2) / paths):.4f}")
