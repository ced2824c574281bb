"""What `risk` costs beside `price_book`, and how often its 95% intervals hold the truth."""

import argparse
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import gpu_rbergomi as rb
from benchmarks import books, calls, markdown, timing
from gpu_rbergomi.engine.tolerance import Z_95

EXAMPLE = pd.read_csv(calls.EXAMPLES / "book.csv")


def desk_book(rows: int, maturities: int) -> pd.DataFrame:
    """Bought and sold, with every strike different."""
    book, rng = books.many_rows(rows), np.random.default_rng(1)
    maturity = rng.choice(np.geomspace(0.02, 2, maturities), rows)
    strike = 5000 * np.exp(np.sqrt(maturity) * rng.uniform(-0.3, 0.15, rows))
    return book.assign(maturity=maturity, strike=strike, quantity=rng.integers(-50, 50, rows))


def show_cost(seconds: float) -> None:
    titles = "`price_book`, seconds", "`risk`, times that", "the same, under a curve"
    print(markdown.head(["book", *titles]))
    cases = {"`examples/book.csv`": EXAMPLE}
    for rows, maturities in (200, 12), (200, 100), (1000, 1000), (10_000, 40):
        cases[f"{rows:,} rows, {maturities:,} maturities"] = desk_book(rows, maturities)
    exotics = pd.read_csv(calls.EXAMPLES / "exotic_book.csv")
    exotics = exotics.assign(spot=100, rate=0.03, dividend=0.01)
    cases |= {"`examples/exotic_book.csv`": exotics, "The same, without its Bermudan": exotics[:-1]}

    flat = rb.RoughBergomi(0.1, 1.9, -0.8, 0.04)
    ends = [0.02, 0.08, 0.25, 0.5, 1, 2]
    curve = rb.ForwardVariance(ends, [0.03, 0.035, 0.04, 0.045, 0.05, 0.048])
    for title, book in cases.items():
        book = book.drop(columns=["hurst", "eta", "rho", "xi"], errors="ignore")
        models, functions = (flat, replace(flat, xi=curve)), (rb.price_book, rb.risk)
        times = timing.seconds(seconds, *(partial(f, book, m) for m in models for f in functions))
        ratios = [f"{times[place + 1] / times[place]:.1f}" for place in (0, 2)]
        print(markdown.row([title, f"{times[0]:.2g}", *ratios]), flush=True)


def show_coverage(seeds: int) -> None:
    """The interval is 1.96 standard errors plus the bias. The truth has a far smaller `tol`."""
    titles = [
        "value",
        "delta",
        "gamma",
        "theta",
        "vega",
        "hedge delta",
        "buckets",
        "segments",
        "shocks",
    ]
    errors = ["true deviation of value", "`value_stderr`", "if rows were independent"]
    print(markdown.head([f"covered, of {seeds} seeds", *titles, *errors]))
    long_only = EXAMPLE.assign(quantity=EXAMPLE.quantity.abs())
    for title, book in ("`examples/book.csv`", EXAMPLE), ("The same, all bought", long_only):
        truth = rb.risk(book, tol=1e-4, seed=seeds).columns()["value"]
        runs = [rb.risk(book, seed=seed).columns() for seed in range(seeds)]
        value, stderr, bias = (np.array([r[n] for r in runs]) for n in ("value", "stderr", "bias"))
        covered = (np.abs(value - truth) <= Z_95 * stderr + bias).mean(axis=0)
        varies, is_shock = value.std(axis=0) > 0, runs[0]["measure"] == "shock"
        is_segment = runs[0]["measure"] == "vega_by_segment"
        is_bucket = (runs[0]["bucket"] != "") & ~is_segment
        groups = (varies & each for each in (is_bucket, is_segment, is_shock))
        shares = [*covered[:5], covered[-1], *(covered[group].mean() for group in groups)]
        apart = np.linalg.norm(rb.price_book(book).price_stderr * book.quantity)
        given, seen = np.sqrt(np.mean(stderr[:, 0] ** 2)), value[:, 0].std()
        errors = [f"{each:.0f}" for each in (seen, given, apart)]
        print(markdown.row([title, *(f"{share:.1%}" for share in shares), *errors]), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.risk", description=__doc__)
    parser.add_argument("study", choices=["cost", "coverage"])
    parser.add_argument("--seconds", type=float, default=4, help="to time each book for")
    parser.add_argument("--seeds", type=int, default=200, help="for the coverage")
    arguments = parser.parse_args()
    show_cost(arguments.seconds) if arguments.study == "cost" else show_coverage(arguments.seeds)


if __name__ == "__main__":
    main()
