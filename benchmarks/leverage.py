"""Leveraged models: their fits to real chains, their cost, and the truth of their error bars."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import gpu_rbergomi as rb
from benchmarks import calls, markdown, timing
from benchmarks.exotics import MARKET, MODEL, MONTHS, QUARTERS, error
from benchmarks.family import CHAINS, MODELS
from benchmarks.studies import run_chosen

_NODES = np.linspace(-2, 2, 161)
BENT = rb.Leverage(
    [0, 1], _NODES, [1.05 - 0.25 * np.tanh(8 * _NODES), 1 - 0.15 * np.tanh(3 * _NODES)]
)
"""About as far from 1 as a fit to SPX has it."""


def show_fits(_: int) -> None:
    titles = "quotes", "error, vol points", "inside the spread", "seconds", "times a plain fit's"
    print(markdown.head(["SPX chain, with no leverage and with one", *titles]))
    for name, (title, options) in CHAINS.items():
        quotes = rb.read_quotes(calls.SPX.with_name(name), **options)
        for family in ["rough_bergomi", *["two_factor"] * (name == calls.SPX.name)]:
            fits = [
                partial(rb.calibrate, quotes, family=family, leverage=on) for on in (False, True)
            ]
            (plain, taken), fit = timing.seconds(2, *fits), fits[1]()
            cells = [
                f"{len(fit.quotes):,}",
                f"{100 * fit.rmse_before:.2f} → {100 * fit.rmse:.2f}",
                f"{fit.inside_spread_before:.0%} → {fit.inside_spread:.1%}",
                f"{taken:.1f}",
                f"{taken / plain:.0f}",
            ]
            print(markdown.row([title + ", two factors" * (family == "two_factor"), *cells]))


def show_costs(_: int) -> None:
    note, rows = rb.Autocallable(MONTHS, 1, 0.007, 0.7), {}
    for name, model in ("rough Bergomi", MODEL), ("two factors", MODELS["two_factor"]):
        price = partial(rb.price_exotic, products=note, market=MARKET, paths=2**16)
        rows[f"A monthly autocallable on 65,536 paths, under {name} with a leverage"] = (
            [partial(price, rb.Leveraged(model, BENT)), partial(price, model)],
            "the same with none",
        )
    quotes = rb.read_quotes(calls.SPX)
    book = pd.DataFrame(
        {"product": [rb.Autocallable(np.arange(1, 9) / 4, 1, 0.02, 0.65)], "quantity": 1}
    )
    for name, leverage in ("a plain fit", False), ("a leveraged fit", True):
        fit = partial(rb.calibrate, quotes, leverage=leverage)
        risk = partial(rb.risk, book, fit().model, market=rb.Market.from_quotes(quotes))
        rows[f"What `market_risk` adds to a two-year note's `risk`, under {name}"] = (
            [partial(risk, market_risk=True), risk, fit],
            "that `risk` and that fit",
        )
    print(markdown.head(["call", "ms", "times as long", "as"]))
    for title, (timed, name) in rows.items():
        own, *others = timing.seconds(3, *timed)
        own -= others[0] if len(others) > 1 else 0
        print(markdown.row([title, f"{1e3 * own:.0f}", f"{own / sum(others):.1f}", name]))


def show_coverage(seeds: int) -> None:
    """The truth is a long run on a fine grid."""
    maturity = np.array([[0.05], [1.0]])
    terms = {"maturity": maturity, "log_strike": np.sqrt(maturity) * [-0.35, -0.15, 0, 0.12]}
    products = [
        rb.Autocallable(QUARTERS, 1, 0.02, 0.7),
        rb.Barrier(MONTHS, 1, 0.8, "down_in", "put"),
    ]
    titles = (
        "vols within tol=1e-3",
        "within their errors",
        "exotics within tol=5e-4",
        "within their errors",
    )
    print(markdown.head([f"covered, of {seeds} seeds", *titles]))
    for name, plain in ("rough Bergomi", MODEL), ("quintic", MODELS["quintic"]):
        model, hits = rb.Leveraged(plain, BENT), []
        vols = rb.price(model, **terms, paths=2**21, seed=10**6).implied_vol
        prices = rb.price_exotic(model, products, paths=2**21, steps=768, seed=10**6).price
        for seed in range(seeds):
            smile, exotics = (
                rb.price(model, **terms, seed=seed),
                rb.price_exotic(model, products, tol=5e-4, seed=seed),
            )
            gaps = np.abs(smile.implied_vol - vols), np.abs(exotics.price - prices)
            bounds = 1e-3, error(smile, "implied_vol"), 5e-4, error(exotics)
            hits.append([np.mean(gaps[place // 2] <= each) for place, each in enumerate(bounds)])
        print(
            markdown.row([name, *(f"{share:.1%}" for share in np.mean(hits, axis=0))]), flush=True
        )


STUDIES = {"fits": (show_fits, 0), "costs": (show_costs, 0), "coverage": (show_coverage, 50)}


def main() -> None:
    with warnings.catch_warnings(action="ignore", category=rb.ModelWarning):
        run_chosen("leverage", __doc__, STUDIES, "of seeds")


if __name__ == "__main__":
    main()
