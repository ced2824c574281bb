"""The model's family: the truth of `tol`, the cost beside rough Bergomi's, and real fits."""

import argparse
from functools import partial

import numpy as np
from numpy.polynomial import hermite_e, legendre, polynomial
from scipy.fft import idct
from scipy.linalg import toeplitz
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import gpu_rbergomi as rb
from benchmarks import calls, markdown, timing

MODELS = {
    "shifted": rb.VolterraModel(rb.PowerKernel(-0.05, 0.03), rb.Lognormal(1.6), -0.75, 0.04),
    "two_factor": rb.VolterraModel(
        rb.ExponentialKernel([35, 1.5], [5.5, 2]), rb.Lognormal(1), -0.75, 0.04
    ),
    "mixed": rb.VolterraModel(
        rb.PowerKernel(0.1), rb.MixedLognormal([3, 0.8], [0.3, 0.7]), -0.8, 0.04
    ),
    "quintic": rb.VolterraModel(
        rb.ExponentialKernel([27.8616], [8.3068]),
        rb.Polynomial([0.5907, 1, 0, 0.2893, 0, 0.0549]),
        -0.6843,
        0.02,
    ),
}

# In the folder that RBERGOMI_MARKET_DATA names. The last has only calls, so parity gives no rates.
CHAINS = {
    "gatheral_spx_2023-02-15.csv": ("15 February 2023", {}),
    "cboe_dat_spx_2020-03-20.dat": ("Cboe, 20 March 2020, in a crash", {}),
    "cboe_csv_spx_2022-06-10.csv": ("Cboe, 10 June 2022", {}),
    "optionmetrics_spx_2020-12-01.csv": ("OptionMetrics, 1 December 2020", {}),
    "yfinance_spx_2026-03-13.csv": (
        "Yahoo, 13 March 2026",
        {"spot": 6632.19, "rate": 0.037, "dividend": 0.012},
    ),
}


def random_model(family: str, random: np.random.Generator) -> rb.VolterraModel:
    draw = random.uniform
    rates = np.exp(draw(np.log([8, 0.2]), np.log([80, 4])))
    two_rates = rb.ExponentialKernel(rates, np.sqrt(2 * rates) * draw([0.3, 0.3], [1, 1.2]))
    share = draw(0.1, 0.9)
    parts = {
        "shifted": (
            rb.PowerKernel(draw(-0.3, 0.3), 10 ** draw(-2.5, -1)),
            rb.Lognormal(draw(0.8, 2.2)),
        ),
        "two_factor": (two_rates, rb.Lognormal(draw(0.7, 1.4))),
        "mixed": (
            rb.PowerKernel(draw(0.05, 0.45)),
            rb.MixedLognormal(draw([1.5, 0], [3.2, 1.2]), [share, 1 - share]),
        ),
        "quintic": (
            two_rates,
            rb.Polynomial(draw([0, 1, -0.1, 0, -0.02, 0.002], [2, 1, 0.3, 0.3, 0.02, 0.05])),
        ),
    }
    return rb.VolterraModel(*parts[family], max(draw(-1.1, -0.2), -1), draw(0.015, 0.09))


def kernel_values(kernel, lags: np.ndarray) -> np.ndarray:
    if isinstance(kernel, rb.ExponentialKernel):
        return np.exp(-np.multiply.outer(lags, kernel.rates)) @ kernel.weights
    power = 2 * kernel.hurst
    whole = ((1 + kernel.shift) ** power - kernel.shift**power) / power
    return (lags + kernel.shift) ** (kernel.hurst - 0.5) / np.sqrt(whole)


def vol_map(volatility, x: np.ndarray, variance: np.ndarray) -> np.ndarray:
    if isinstance(volatility, rb.Polynomial):
        nodes, chances = hermite_e.hermegauss(12)
        own = np.add(volatility.coefficients, 1e-12)  # so that g is 1 at time 0
        values = polynomial.polyval(np.outer(np.sqrt(variance), nodes), own)
        return polynomial.polyval(x, own) / np.sqrt(values**2 @ chances / chances.sum())
    terms = zip(*volatility.terms(), strict=True)
    return np.sqrt(sum(w * np.exp(eta * x - eta * eta * variance / 2) for eta, w in terms))


def by_euler(model, maturity, log_strikes, steps=1024, pairs=2**11, runs=16):
    """Implied vols and their standard errors, by Euler's scheme on this many steps and a quarter as
    many, extrapolated. It shares nothing with the library but the inversion of Black's formula."""
    points, shares = legendre.leggauss(40)
    points, shares = ((points + 1) / 2) ** 16, 8 * shares * ((points + 1) / 2) ** 15
    is_rough = isinstance(model.kernel, rb.PowerKernel) and not model.kernel.shift
    rest = 1 / (4 ** (min(3 * model.kernel.hurst + 0.5, 1) if is_rough else 1) - 1)
    k, prices = np.asarray(log_strikes)[:, None], np.zeros((runs, len(log_strikes)))
    for run, price in enumerate(prices):
        # Sobol points on the cosines, which put the slowest waves first.
        normals = idct(ndtri(qmc.Sobol(steps, seed=run).random(pairs).clip(1e-12)), norm="ortho")
        for count, weight in (steps, 1 + rest), (steps // 4, -rest):
            dt = maturity / count
            z = normals.reshape(pairs, count, -1).sum(axis=2) * (count / steps) ** 0.5
            values = kernel_values(model.kernel, dt * (np.arange(count)[:, None] + points))
            weights = np.sqrt(dt) * values @ shares
            nearest = dt * values[0] ** 2 @ shares
            if is_rough:
                nearest = dt ** (2 * model.kernel.hurst)
            own = np.sqrt(max(nearest - weights[0] ** 2, 0)) * (np.arange(count) > 0)
            x = z @ np.triu(toeplitz(np.append(0, weights[:-1])))
            x += own * np.random.default_rng([run, count]).standard_normal(x.shape)
            variance = np.append(0, np.cumsum(weights[:-1] ** 2)) + own**2
            for side in 1, -1:
                vol = np.sqrt(model.xi * dt) * vol_map(model.volatility, side * x, variance)
                whole = (vol * vol).sum(axis=1)
                log_spot = model.rho * (side * (vol * z).sum(axis=1) - model.rho * whole / 2)
                deviation = np.sqrt(np.maximum((1 - model.rho**2) * whole, 1e-16))
                low, w = (log_spot - k) / deviation - deviation / 2, np.where(k > 0, 1, -1)
                black = w * (
                    np.exp(log_spot) * ndtr(w * (low + deviation)) - np.exp(k) * ndtr(w * low)
                )
                price += weight * black.mean(axis=1) / 2
    invert = partial(rb.implied_vol, maturity=maturity, log_strike=log_strikes)
    return invert(prices.mean(axis=0)).vol, invert(prices).vol.std(axis=0, ddof=1) / np.sqrt(runs)


def show_tolerance(count: int) -> None:
    """Five strikes from about 10 to 90 delta. Euler's own noise is allowed for."""
    titles = (
        "ok",
        "within `tol=1e-3` of Euler's",
        "its median noise",
        "within `tol=3e-4` of a long run",
        "worst, in tols",
    )
    print(markdown.head([f"{count} models", *titles]))
    for family in MODELS:
        random, rows = np.random.default_rng(0), []
        for _ in range(count):
            model, maturity = random_model(family, random), np.exp(random.uniform(-3, 0.5))
            k = np.sqrt(model.xi * maturity) * np.array([-1.3, -0.5, 0, 0.35, 0.7])
            smile = partial(rb.price, model, maturity, log_strike=k)
            loose, tight, truth = smile(tol=1e-3), smile(tol=3e-4), smile(paths=2**21, seed=1)
            euler, noise = by_euler(model, maturity, k)
            gaps = np.abs(loose.implied_vol - euler), np.abs(tight.implied_vol - truth.implied_vol)
            rows += zip((loose.status == "ok") & (tight.status == "ok"), *gaps, noise, strict=True)
        _, from_euler, from_long, noise = np.array([row for row in rows if row[0]]).T
        cells = [
            f"{len(noise)} of {len(rows)}",
            f"{np.mean(from_euler <= np.hypot(1e-3, 1.96 * noise)):.1%}",
            f"{np.median(noise):.1g}",
            f"{np.mean(from_long <= 3e-4):.1%}",
            f"{from_long.max() / 3e-4:.1f}",
        ]
        print(markdown.row([family, *cells]), flush=True)


def show_cost(_: int) -> None:
    models = rb.RoughBergomi(0.1, 1.9, -0.8, 0.04), *MODELS.values()
    smile = partial(rb.price, maturity=0.5, paths=2**18)
    months = rb.Asian(np.arange(1, 13) / 12, 1)
    timed = {
        "a smile, continuous time": partial(smile, log_strike=[-0.1, 0, 0.1]),
        "`mixed` on 312 steps": partial(smile, log_strike=0, **calls.MIXED),
        "an Asian": partial(rb.price_exotic, products=months, paths=2**18),
        "whole paths": partial(rb.simulate, maturity=1, paths=2**14),
    }
    print(markdown.head(["time, over rough Bergomi's", *MODELS]))
    for title, call in timed.items():
        base, *others = timing.seconds(6, *(partial(call, model) for model in models))
        print(markdown.row([title, *(f"{each / base:.1f}" for each in others)]), flush=True)


def show_fits(_: int) -> None:
    spx = rb.read_quotes(calls.SPX)
    vix = rb.read_quotes(calls.SPX.with_name("gatheral_vix_2023-02-15.csv"), on_vix=True)
    titles = ["SPX alone: error", "inside the spread", "time"]
    titles += "with the VIX: SPX", "inside the spread", "VIX vols", "VIX futures", "time"
    print(markdown.head(["family", *titles]))
    (unit,) = timing.seconds(1, partial(rb.calibrate, spx))
    for family in "rough_bergomi", *MODELS:
        alone, both = (rb.calibrate(spx, family=family, vix=each) for each in (None, vix))
        of_vix = (f"{100 * error:.2f}" for error in (both.vix_rmse, both.future_rmse))
        cells = [*quality(alone), f"{alone.seconds / unit:.0f}×", *quality(both), *of_vix]
        print(markdown.row([family, *cells, f"{both.seconds / unit:.0f}×"]), flush=True)


def quality(fit: rb.Calibration) -> list[str]:
    return [f"{100 * fit.rmse:.2f}", f"{fit.inside_spread:.0%}"]


def show_chains(_: int) -> None:
    print(
        markdown.head(
            ["SPX chain", "quotes", "H", "η", "ρ", "error, vol points", "inside the spread"]
        )
    )
    for name, (title, options) in CHAINS.items():
        fit = rb.calibrate(rb.read_quotes(calls.SPX.with_name(name), **options))
        cells = (f"{each:.2f}" for each in fit.model.parameters().values())
        print(markdown.row([title, f"{len(fit.quotes):,}", *cells, *quality(fit)]), flush=True)


STUDIES = {"tolerance": show_tolerance, "cost": show_cost, "fits": show_fits, "chains": show_chains}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.family", description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--count", type=int, default=20, help="of random models in each family")
    arguments = parser.parse_args()
    STUDIES[arguments.study](arguments.count)


if __name__ == "__main__":
    main()
