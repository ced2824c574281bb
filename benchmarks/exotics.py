"""The exotics' references: their speed, the truth of their error bars, and other models."""

from functools import partial

import numpy as np

import gpu_rbergomi as rb
from benchmarks import markdown, timing
from benchmarks.studies import run_chosen
from gpu_rbergomi.products.paths import ObservedPaths

MONTHS, QUARTERS, DAYS = (np.arange(1, count + 1) / count for count in (12, 4, 252))
MODEL, MARKET = rb.RoughBergomi(0.1, 1.9, -0.8, 0.04), rb.Market(100, 0.03, 0.01)
EARLY_MODEL, EARLY_MARKET = rb.RoughBergomi(0.07, 1.9, -0.9, 0.09), rb.Market(100, 0.05)


def products(dates=MONTHS, calls=QUARTERS) -> dict[str, object]:
    return {
        "Asian call": rb.Asian(dates, 100),
        "down-and-in put": rb.Barrier(dates, 100, 80, "down_in", "put"),
        "up-and-out call": rb.Barrier(dates, 100, 120, "up_out"),
        "forward start": rb.ForwardStart(dates[-1] / 2, dates[-1], 1.05),
        "variance put": rb.VarianceOption(dates, 0.04, "put"),
        "volatility swap": rb.VolatilitySwap(dates),
        "cliquet": rb.Cliquet(dates, -0.03, 0.03),
        "autocallable": rb.Autocallable(calls, 1, 0.08 / len(calls), 0.7),
    }


# From a separate prototype, extrapolated from 768 and 192 cells, with their uncertainties. Those of
# the Bermudan puts are its lower bounds on 192 cells, each ± 0.005.
REFERENCES = np.array([4.779, 4.415, 4.485, 2.218, 0.01754, 0.16460, 0.06360, 0.98995])
UNCERTAINTIES = np.array([0.007, 0.014, 0.019, 0.009, 3e-5, 1e-4, 2.3e-4, 2.3e-4])
BERMUDANS = {90: 5.362, 100: 8.529, 110: 13.250}


def notionals(listed, market=MARKET) -> np.ndarray:
    return np.array([each.notional(market.spot) for each in listed])


def error(found: rb.ExoticResult, name: str = "price") -> np.ndarray:
    return 1.96 * getattr(found, f"{name}_stderr") + getattr(found, f"{name}_bias")


def show_references(_: int) -> None:
    titles = "price", "reference", "seconds", "seconds with 252 dates"
    print(markdown.head(["product, tol=2e-4", *titles]))
    pairs = zip(products().items(), products(DAYS, DAYS).values(), REFERENCES, strict=True)
    rows = [(name, MODEL, MARKET, each, daily, value) for (name, each), daily, value in pairs]
    for strike, value in BERMUDANS.items():
        puts = rb.Bermudan(MONTHS, strike), rb.Bermudan(DAYS, strike)
        rows.append((f"Bermudan put at {strike}", EARLY_MODEL, EARLY_MARKET, *puts, value))
    for name, model, market, monthly, daily, value in rows:
        calls = [
            partial(rb.price_exotic, model, each, market, tol=2e-4) for each in (monthly, daily)
        ]
        taken, found = timing.seconds(0.5, *calls), calls[0]()
        price = f"{found.price:.5g} ± {error(found):.2g}"
        times = (f"{each:.2g}" for each in taken)
        print(markdown.row([name, price, f"{value:g}", *times]), flush=True)
    puts = [rb.Bermudan(MONTHS, strike) for strike in BERMUDANS]
    found = rb.price_exotic(EARLY_MODEL, puts, EARLY_MARKET, tol=2e-4, upper_bound=True)
    bounds, most = markdown.listed(found.upper_bound), error(found, "upper_bound").max()
    print(f"\nThe Bermudans' upper bounds are {bounds}, each ± {most:.2f}.")


def show_coverage(seeds: int) -> None:
    """Of long runs, whose own errors are a tenth or less of those that are judged."""
    named = products()
    price = partial(rb.price_exotic, MODEL, market=MARKET)
    truth = price(named.values(), paths=2**22, steps=768, seed=10**6)
    slopes = price(named.values(), paths=2**20, steps=192, seed=10**6, greeks=True).greeks
    truths = {"price": truth.price, **slopes}
    greeks = "delta", "gamma", "vega", "hedge_delta"
    titles = "noise alone", "noise and bias", "within tol=2e-4", *greeks
    print(markdown.head([f"covered, of {seeds} seeds", *titles]))
    for place, (name, product) in enumerate(named.items()):
        hits = []
        for seed in range(seeds):
            small = price(product, paths=2**14, greeks=True, seed=seed)
            tight = price(product, tol=2e-4, seed=seed)
            gaps = {n: abs(getattr(small, n) - truths[n][place]) for n in ("price", *greeks)}
            hits.append(
                [
                    gaps["price"] <= 1.96 * small.price_stderr,
                    gaps["price"] <= error(small),
                    abs(tight.price - truth.price[place]) <= 2e-4 * product.notional(MARKET.spot),
                    *(gaps[greek] <= error(small, greek) for greek in greeks),
                ]
            )
        print(
            markdown.row([name, *(f"{share:.1%}" for share in np.mean(hits, axis=0))]), flush=True
        )


def by_hybrid_scheme(model, listed, dates, steps, paths, market=MARKET) -> np.ndarray:
    """Prices and their standard errors on the paper's paths, whose grid must meet the dates."""
    totals = np.zeros((2, len(listed)))
    options = {"steps": steps, "paths": paths, "batch": 2**11, "market": market, "keep": "price"}
    for batch in rb.simulate_batches(model, dates[-1], seed=steps, **options):
        for total, product in zip(totals.T, listed, strict=True):
            own = np.array(product.dates)
            spots = batch.price[:, np.rint(own / dates[-1] * steps).astype(int)].astype(float)
            paid = product.value(ObservedPaths(spots, market.spot, market.discount(own)))
            total += paid.sum(), paid @ paid
    mean, square = totals / paths
    return np.array([mean, np.sqrt((square - mean * mean) / paths)])


def show_models(count: int) -> None:
    """Random models and uneven dates against a long run, and that against the hybrid scheme."""
    random, misses, scores, statuses = np.random.default_rng(0), [], [], []
    for _ in range(count):
        hurst, eta, rho, maturity = random.uniform([0.03, 0.5, -1, 0.2], [0.5, 2.8, 0, 2])
        ends, levels = maturity * np.array([0.21, 0.55, 1]), random.uniform(0.02, 0.1, 3)
        model = rb.RoughBergomi(hurst, eta, rho, rb.ForwardVariance(ends, levels))
        earlier = random.choice(range(1, 48), random.integers(2, 16), replace=False)
        dates = maturity * np.sort([*earlier, 48]) / 48
        listed = list(products(dates, dates).values())
        truth = rb.price_exotic(model, listed, MARKET, paths=2**22, steps=2048, seed=1)
        found = [rb.price_exotic(model, each, MARKET, tol=2e-4) for each in listed]
        statuses += [str(each.status) for each in found]
        gaps = np.abs([each.price for each in found] - truth.price)
        misses += list(gaps / notionals(listed) / 2e-4)
        (coarse, noise), (fine, more) = (
            by_hybrid_scheme(model, listed, dates, n, 2**19) for n in (768, 3072)
        )
        rest = 1 / (4 ** min(3 * hurst + 0.5, 1) - 1)
        spread = np.sqrt(((1 + rest) * more) ** 2 + (rest * noise) ** 2 + truth.price_stderr**2)
        scores += list((truth.price - fine - rest * (fine - coarse)) / spread)
    ok = np.array(misses)[np.array(statuses) == "ok"]
    print(
        f"{len(ok)} of {len(misses)} prices are ok, and {(ok <= 1).sum()} of those are within "
        f"tol=2e-4. The worst is {ok.max():.2f} tols out.\n"
        "Against the hybrid scheme's limit, the long runs are "
        f"{np.sqrt(np.mean(np.square(scores))):.2f} standard errors out in root mean square, and "
        f"{np.abs(scores).max():.1f} at most."
    )


def show_paths(_: int) -> None:
    """The bias of `simulate` on dates, in the vol of a one-year option."""
    strikes, kinds = np.array([0.75, 1, 1.2]), ["put", "call", "call"]
    truth = rb.price(MODEL, 1, strike=strikes, tol=3e-5).implied_vol
    print(markdown.head(["simulate, error in vol points", *(f"strike {k:g}" for k in strikes)]))
    ways = {f"{n} steps": {"maturity": 1, "steps": n} for n in (12, 252)}
    ways |= {
        f"{len(d)} dates, {n} cells": {"dates": d, "steps": n}
        for d, n in ((MONTHS, 48), (MONTHS, 312), (DAYS, 1008))
    }
    for name, options in ways.items():
        total, paths = np.zeros(3), 2**23
        for batch in rb.simulate_batches(
            MODEL, paths=paths, keep="price", antithetic=True, **options
        ):
            total += ((batch.price[:, -1:] - strikes) * [-1, 1, 1]).clip(0).sum(axis=0)
        vols = rb.implied_vol(total / paths, maturity=1, strike=strikes, kind=kinds).vol
        print(markdown.row([name, *(f"{100 * gap:.2f}" for gap in vols - truth)]), flush=True)


STUDIES = {
    "references": (show_references, 0),
    "coverage": (show_coverage, 100),
    "models": (show_models, 30),
    "paths": (show_paths, 0),
}


def main() -> None:
    run_chosen("exotics", __doc__, STUDIES, "of seeds, or of models")


if __name__ == "__main__":
    main()
