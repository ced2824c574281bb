"""Calls that users make, timed on request in whichever version of the package is installed.

release.py runs this file under two Pythons. It uses only the public names of release 0.1.
"""

import hashlib
import itertools
import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import gpu_rbergomi as rb

EXAMPLES = Path(__file__).parents[1] / "examples"
_MODELS_MADE = itertools.count()
MIXED = {"estimator": "mixed", "steps": 312}


def calls(backend: str) -> dict[str, Callable[[], object]]:
    """NumPy is about 30 times slower, and is given less to do."""
    less = 16 if backend == "numpy" else 1
    model, on = rb.RoughBergomi(0.07, 1.9, -0.9, 0.235**2), {"backend": backend}
    smile = partial(rb.price, maturity=0.25, log_strike=[-0.1787, 0, 0.1041], **on)
    maturity = np.linspace(0.05, 2, 40)[:, None]
    k = np.sqrt(maturity) * np.linspace(-0.5, 0.25, 100)
    surface = partial(rb.price, model, maturity, log_strike=k, paths=2**15 // less, steps=312, **on)
    sweep = pd.DataFrame({"hurst": np.linspace(0.03, 0.45, 160 // less), "eta": 1.5, "rho": -0.7})
    sweep = sweep.assign(xi=0.04, maturity=0.5, log_strike=0.05)
    vix = partial(rb.price_vix, maturity=[[0.1], [0.5]], **on)

    def new_model() -> rb.RoughBergomi:
        """As in a sweep, where nothing about the last model helps with the next."""
        return rb.RoughBergomi(0.07, 1.8 + next(_MODELS_MADE) / 1e6, -0.9, 0.235**2)

    def small(**options: object) -> list[rb.PriceResult]:
        return [smile(new_model(), paths=1000, **options) for _ in range(64 // less)]

    return {
        "`mixed` on 312 steps": partial(smile, model, paths=2**20 // less, **MIXED),
        "`auto` on 312 steps": partial(smile, model, paths=2**20 // less, steps=312),
        "The smile to `tol=1e-3`": partial(smile, model),
        "The smile to `tol=4e-4`": partial(smile, model, tol=4e-4),
        "The smile with Greeks": partial(smile, model, greeks=True),
        "Strikes by delta": partial(rb.price, model, 0.25, delta=[0.1, 0.9], **on),
        "40 maturities by 100 strikes": surface,
        "Calls on 1,000 paths": small,
        "Calls on 1,000 paths, `mixed` on 312 steps": partial(small, **MIXED),
        "`examples/book.csv`": partial(rb.price_book, EXAMPLES / "book.csv", tol=less * 1e-3, **on),
        "A book of many models": partial(rb.price_book, sweep, **on),
        "Calibrating `examples/chain.csv`": partial(
            rb.calibrate, EXAMPLES / "chain.csv", paths=2**14 // less, **on
        ),
        "VIX smiles": lambda: vix(new_model(), strike=np.linspace(0.15, 0.3, 5)),
        "The VIX at the money": lambda: vix(new_model()),
        "Whole paths": partial(rb.simulate, model, 1, paths=2**13, **on),
    }


def digest(outcome: object) -> str:
    """Of every number that a call returned, but for the seconds that it took."""
    frames = []
    for each in outcome if isinstance(outcome, list) else [outcome]:
        if isinstance(each, rb.Paths):
            each = pd.DataFrame(each.on_host().price)
        frames.append(each if isinstance(each, pd.DataFrame) else each.to_frame())
    return hashlib.sha256(
        pd.concat(frames).select_dtypes("number").to_numpy().tobytes()
    ).hexdigest()


def serve(backend: str) -> None:
    """Prints the calls' names. Then it answers each name with the seconds that the call took, and
    the first time with the digest of its outcome too."""
    known, seen = calls(backend), set()
    print(json.dumps(list(known)), flush=True)
    for name in map(json.loads, sys.stdin):
        start = time.perf_counter()
        outcome = known[name]()
        taken = time.perf_counter() - start
        print(json.dumps([taken, None if name in seen else digest(outcome)]), flush=True)
        seen.add(name)


if __name__ == "__main__":
    serve(sys.argv[1])
