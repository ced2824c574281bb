"""Notes on several assets: their references, the truth of their error bars, and a desk's book."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

import gpu_rbergomi as rb
from benchmarks import markdown, timing
from benchmarks.exotics import MARKET, MODEL, MONTHS, QUARTERS, error
from benchmarks.studies import run_chosen

THREE = rb.Basket(
    {
        "A": MODEL,
        "B": rb.RoughBergomi(0.15, 1.6, -0.7, 0.0625),
        "C": rb.RoughBergomi(0.25, 1.3, -0.5, 0.09),
    },
    [[1, 0.8, 0.6], [0.8, 1, 0.5], [0.6, 0.5, 1]],
)
MIXED = THREE.with_models(
    {
        "B": rb.VolterraModel(
            rb.PowerKernel(0.1, 0.01), rb.MixedLognormal([2, 0.8], [0.4, 0.6]), -0.7, 0.0625
        ),
        "C": rb.RoughBergomi(0.25, 1.3, -0.5, rb.ForwardVariance([0.3, 1], [0.06, 0.1])),
    }
)
PHOENIX = rb.Autocallable(QUARTERS, 1, 0.02, 0.65, coupon_barrier=0.75, memory=True)
PRODUCTS = {
    "put on the worst": rb.WorstOf(rb.European(1, 1, "put")),
    "call on the mean": rb.Weighted(rb.European(1, 1), dict.fromkeys(THREE.assets, 1 / 3)),
    "phoenix on the worst": rb.WorstOf(PHOENIX),
    "Asian call on the best": rb.BestOf(rb.Asian(MONTHS, 1.1)),
    "buffered note on the worst": rb.WorstOf(rb.BufferedNote(1, 0.1, 0.25)),
    "variance swap on the mean": rb.Weighted(rb.VarianceSwap(MONTHS), {"A": 0.5, "C": 0.5}),
}

# Of the first three on THREE, from a separate prototype of the hybrid scheme. It gives the put as
# 0.15895, 0.15929 and 0.15946 on 64, 256 and 1,024 steps, each ± 0.00006. The first is
# about their limit.
REFERENCES = np.array([0.1595, 0.07124, 0.9753])
UNCERTAINTIES = np.array([1e-4, 6e-5, 2e-4])

INDICES = rb.Basket(
    {
        name: rb.RoughBergomi(0.08 + place / 100, 1.9 - place / 10, place / 30 - 0.8, vol**2)
        for place, (name, vol) in enumerate(
            {"SPX": 0.18, "NDX": 0.23, "RTY": 0.24, "SX5E": 0.19, "NKY": 0.21}.items()
        )
    },
    correlation=0.75,
)
INDEX_MARKETS = {
    name: rb.Market(spot, 0.04, 0.015)
    for name, spot in zip(INDICES.assets, (6000, 21000, 2300, 5000, 39000), strict=True)
}


def desk_book(count: int = 200) -> pd.DataFrame:
    """Three-year phoenix notes, observed each quarter, on the worst of two to five indices. They
    were struck at the ends of the last three months, and so are observed on a monthly cycle."""
    random, notes = np.random.default_rng(0), []
    for _ in range(count):
        assets = random.choice(INDICES.assets, random.integers(2, 6), replace=False).tolist()
        age, terms = random.integers(3) / 12, random.uniform([0.015, 0.55], [0.03, 0.7]).round(3)
        dates = np.arange(1, 13) / 4 - age
        note = rb.Autocallable(dates, 1, *terms, coupon_barrier=terms[1] + 0.1, memory=True)
        struck = {
            a: INDEX_MARKETS[a].spot * np.exp(random.normal(0, 0.2 * age**0.5)) for a in assets
        }
        notes.append(rb.WorstOf(note, assets, initial=struck))
    return pd.DataFrame({"product": notes, "quantity": -1e6})


def desk_risk(count: int = 200, **options: object) -> rb.Risk:
    return rb.risk(desk_book(count), INDICES, market=INDEX_MARKETS, **options)


def show_costs(_: int) -> None:
    note, markets = rb.Autocallable(MONTHS, 1, 0.007, 0.7), dict.fromkeys(THREE.assets, MARKET)
    called = rb.Autocallable(MONTHS, np.inf, 0.007, 0.7, issuer_call_dates=MONTHS[2:-1])
    on_one = partial(rb.price_exotic, MODEL, note, MARKET, paths=2**16)
    rows = {
        "A monthly note on the worst of three, on 65,536 paths": (
            partial(rb.price_exotic, THREE, rb.WorstOf(note), markets, paths=2**16),
            on_one,
            "the note on one asset",
        )
    }
    for title, model, product, market, terms in [
        ("that note", THREE, rb.WorstOf(note), markets, ["coupon", "protection"]),
        ("a callable note", MODEL, called, MARKET, ["coupon"]),
        ("an Asian", MODEL, rb.Asian(MONTHS, 100), MARKET, ["strike"]),
    ]:
        price = partial(rb.price_exotic, model, market=market, tol=2e-4)
        for term in terms:
            solve = partial(rb.solve, model, product, market, term, 0.99 * price(product).price)
            found = solve(tol=2e-4).product
            rows[f"`solve` for the {term} of {title}, to `tol=2e-4`"] = (
                partial(solve, tol=2e-4),
                partial(price, found),
                "its price",
            )
    print(markdown.head(["call", "ms", "times as long", "as"]))
    for title, (call, other, name) in rows.items():
        own, its = timing.seconds(3, call, other)
        print(markdown.row([title, f"{1e3 * own:.0f}", f"{own / its:.1f}", name]), flush=True)


def peak_memory(count: int, **options: object) -> int:
    """The most bytes that Python and NumPy hold at once, in `desk_risk`."""
    tracemalloc.start()
    try:
        desk_risk(count, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def show_book(count: int) -> None:
    print(markdown.head([f"`risk` of {count} notes, on paths", "seconds", "most MiB", "value"]))
    for paths in 2**14, 2**16, 2**18:
        found, peak = desk_risk(count, paths=paths), peak_memory(count, paths=paths) / 2**20
        cells = f"{paths:,}", f"{found.seconds:.1f}", f"{peak:.0f}"
        value = f"{found.value:,.0f} ± {error(found, 'value'):,.0f}"
        print(markdown.row([*cells, value]), flush=True)


def show_coverage(seeds: int) -> None:
    """On three assets of two families. The truth is a long run on a fine grid."""
    price, greeks = partial(rb.price_exotic, MIXED), ("delta", "gamma", "vega", "d_correlation")
    truth = price(PRODUCTS.values(), paths=2**22, steps=768, seed=10**6).price
    slopes = price(PRODUCTS.values(), paths=2**20, steps=192, seed=10**6, greeks=True).greeks
    print(
        markdown.head([f"covered, of {seeds} seeds", "noise and bias", "within tol=2e-4", *greeks])
    )
    for place, (name, product) in enumerate(PRODUCTS.items()):
        hits = []
        for seed in range(seeds):
            small = price(product, paths=2**14, greeks=True, seed=seed)
            is_on = small.delta != 0
            gaps = {greek: abs(getattr(small, greek) - slopes[greek][place]) for greek in greeks}
            covered = [gaps[greek] <= error(small, greek) for greek in greeks]
            hits.append(
                [
                    abs(small.price - truth[place]) <= error(small),
                    abs(price(product, tol=2e-4, seed=seed).price - truth[place]) <= 2e-4,
                    *(each[is_on].mean() if each.ndim else each for each in covered),
                ]
            )
        shares = (f"{share:.1%}" for share in np.mean(hits, axis=0))
        print(markdown.row([name, *shares]), flush=True)


STUDIES = {"costs": (show_costs, 0), "book": (show_book, 200), "coverage": (show_coverage, 50)}


def main() -> None:
    run_chosen("notes", __doc__, STUDIES, "of notes, or of seeds")


if __name__ == "__main__":
    main()
