"""How `rbergomi price` scales with rows and with models, and what share is not simulation."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import baseline, markdown, timing

STAGES = {  # the functions of each stage, by where they are looked up
    "read": ["cli.price.read_book"],
    "worklist": [
        "engine.worklist.Worklist.build",
        "engine.saved_work.SavedWork.open",
        "pricing.european.pricer.EuropeanPricer.sampler",
    ],
    "write": [
        "cli.outputs.write_results",
        "books.pricing.PricedBook.columns",
        "engine.saved_work.SavedRun.save",
    ],
}


def many_rows(count: int) -> pd.DataFrame:
    """One model, 100 maturities, and every strike different."""
    rng = np.random.default_rng(0)
    maturity = rng.integers(1, 101, count) / 50
    strike = (5000 * np.exp(np.sqrt(maturity) * rng.uniform(-0.3, 0.15, count))).round(4)
    terms = {"maturity": maturity, "strike": strike, "kind": rng.choice(["call", "put"], count)}
    market = {"spot": 5000, "rate": 0.04, "dividend": 0}
    model = {"hurst": 0.07, "eta": 1.9, "rho": -0.9, "xi": 0.04}
    ids = [f"{row:07}" for row in range(count)]
    return pd.DataFrame({"id": ids, **terms, **market, **model})


def many_models(count: int) -> pd.DataFrame:
    """Each with a Hurst exponent of its own, and five strikes."""
    draws = np.random.default_rng(0).uniform([0.03, 0.8, -0.95], [0.45, 2.5, -0.3], (count, 3))
    models = pd.DataFrame(draws.round(8), columns=["hurst", "eta", "rho"])
    smile = pd.DataFrame({"xi": 0.04, "maturity": 0.5, "log_strike": np.linspace(-0.2, 0.1, 5)})
    return models.merge(smile, how="cross")


def run_timed(book: str) -> None:
    """The command itself, with each stage's processor time counted on whichever thread runs it."""
    import pkgutil

    from gpu_rbergomi.cli.main import main

    spent = Counter()

    def timed(stage, function):
        def wrapper(*arguments, **options):
            start = time.thread_time()
            try:
                return function(*arguments, **options)
            finally:
                spent[stage] += time.thread_time() - start

        return wrapper

    for stage, names in STAGES.items():
        for owner, _, name in (name.rpartition(".") for name in names):
            owner = pkgutil.resolve_name(f"gpu_rbergomi.{owner}")
            setattr(owner, name, timed(stage, getattr(owner, name)))
    sys.argv[1:] = ["price", book, "-o", f"{book}.out.csv"]
    start = time.perf_counter()
    try:
        main()
    finally:
        seconds = time.perf_counter() - start
        print(json.dumps({"seconds": seconds, "megabytes": timing.peak_megabytes(), **spent}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="leave out the two large books")
    scales = [1] if parser.parse_args().small else [1, 10]
    yardstick = 1e6 * baseline.seconds_per_path()
    print(markdown.head(["book", "seconds", "yardsticks", "peak MB", *STAGES, "all three"]))
    for make, unit, count in (many_rows, "rows", 100_000), (many_models, "models", 1000):
        for scale in scales:
            with tempfile.TemporaryDirectory() as folder:
                make(scale * count).to_csv(path := Path(folder, "book.csv"), index=False)
                code = f"from benchmarks.books import run_timed; run_timed({str(path)!r})"
                done = subprocess.run([sys.executable, "-c", code], capture_output=True)
            if done.returncode:
                sys.exit(done.stderr.decode())
            found = json.loads(done.stdout)
            taken = found["seconds"]
            shares = [found[stage] / taken for stage in STAGES]
            cells = [f"{scale * count:,} {unit}", f"{taken:.1f}", f"{taken / yardstick:.2f}"]
            cells += f"{found['megabytes']:.0f}", *(f"{s:.1%}" for s in [*shares, sum(shares)])
            print(markdown.row(cells), flush=True)


if __name__ == "__main__":
    main()
