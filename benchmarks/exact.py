"""An exact simulation by Cholesky factor, which shares no code with the product's schemes."""

import numpy as np
from scipy.special import hyp2f1

import gpu_rbergomi as rb
from benchmarks import markdown, paper
from benchmarks.baseline import black


def volterra_covariance(hurst: float, s: np.ndarray, t: np.ndarray) -> np.ndarray:
    """E[Y(s) Y(t)] for positive times, in closed form."""
    early, late, power = np.minimum(s, t), np.maximum(s, t), hurst + 0.5
    series = hyp2f1(1 - power, 1, 1 + power, early / late)
    return 2 * hurst / power * early**power * late ** (power - 1) * series


def exact_factor(hurst: float, maturity: float, steps: int) -> np.ndarray:
    """The Cholesky factor of (the steps' increments of W¹, Y at the steps' ends)."""
    dt, power = maturity / steps, hurst + 0.5
    ends = dt * np.arange(1, steps + 1)
    since = [np.maximum(ends[:, None] - ends + shift, 0) ** power for shift in (dt, 0)]
    cross = np.sqrt(2 * hurst) / power * (since[0] - since[1])
    own = volterra_covariance(hurst, ends[:, None], ends)
    return np.linalg.cholesky(np.block([[dt * np.eye(steps), cross.T], [cross, own]]))


def exact_prices(
    model: rb.RoughBergomi, maturity: float, k: np.ndarray, steps: list[int], batches: int
) -> np.ndarray:
    """Left-point prices on nested grids, the finest last, of shape (batches, grids, strikes)."""
    finest, rng, k = steps[-1], np.random.default_rng(0), np.asarray(k)[:, None]
    factor, found = exact_factor(model.hurst, maturity, finest), []
    for _ in range(batches):
        drawn = rng.standard_normal((4096, 2 * finest)) @ factor.T
        increments, volterra = np.split(np.vstack([drawn, -drawn]), 2, axis=1)
        volterra = np.hstack([np.zeros((len(volterra), 1)), volterra[:, :-1]])
        times = maturity * np.arange(finest) / finest
        vol = np.sqrt(model.xi) * np.exp(
            model.eta / 2 * volterra - model.eta**2 / 4 * times ** (2 * model.hurst)
        )
        found.append([_price(model, maturity, k, vol, increments, count) for count in steps])
    return np.array(found)


def _price(model, maturity, k, vol, increments, steps):
    """The conditional estimator, with two martingales and the variance as controls."""
    vol = vol[:, :: vol.shape[1] // steps]
    martingale = (vol * increments.reshape(len(vol), steps, -1).sum(axis=2)).sum(axis=1)
    variance = (vol * vol).sum(axis=1) * maturity / steps
    exponents = np.array([[model.rho], [-0.7 / np.sqrt(model.xi * maturity)]])
    spots = np.exp(exponents * martingale - exponents**2 * variance / 2)
    x = black((1 - model.rho**2) * variance, spots[0], k).T
    controls = np.column_stack([np.ones(len(x)), *(spots - 1), variance - model.xi * maturity])
    even, odd = slice(0, None, 2), slice(1, None, 2)  # a pair stays together
    return sum(
        (x[use] - controls[use, 1:] @ np.linalg.lstsq(controls[fit], x[fit])[0][1:]).mean(0) / 2
        for fit, use in ((even, odd), (odd, even))
    )


def vols_and_errors(prices: np.ndarray, maturity: float, k: np.ndarray) -> tuple[np.ndarray, ...]:
    """From the batches' prices, in the first axis."""
    mean, error = prices.mean(axis=0), prices.std(axis=0, ddof=1) / np.sqrt(len(prices))
    vol, above = rb.implied_vol([mean, mean + error], maturity=maturity, log_strike=k).vol
    return vol, above - vol


def main() -> None:
    print(markdown.head(["case", "exact, %", "ours, %"]))
    model, maturity, k = paper.model(-0.9), paper.MATURITY, paper.LOG_STRIKES[-0.9]
    coarse, fine = exact_prices(model, maturity, k, [256, 1024], batches=400).swapaxes(0, 1)
    limit = fine + (fine - coarse) / (4 ** (3 * model.hurst + 0.5) - 1)
    for name, prices, steps in ("256 steps", coarse, 256), ("continuous", limit, None):
        ours = rb.price(model, maturity, log_strike=k, steps=steps, paths=2**22)
        pairs = vols_and_errors(prices, maturity, k), (ours.implied_vol, ours.implied_vol_stderr)
        cells = [
            ", ".join(f"{100 * v:.3f} ± {196 * e:.3f}" for v, e in zip(*pair, strict=True))
            for pair in pairs
        ]
        print(markdown.row([name, *cells]), flush=True)


if __name__ == "__main__":
    main()
