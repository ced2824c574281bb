"""The calls and commands whose outcomes were recorded. They use only names that release 0.1 had."""

import datetime
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np

import gpu_rbergomi as rb
from tests.releases import RECORDED

FLAT = rb.RoughBergomi(0.07, 1.9, -0.9, 0.235**2)
CURVED = rb.RoughBergomi(0.2, 1.5, -0.6, rb.ForwardVariance([0.1, 0.4, 2], [0.03, 0.06, 0.045]))
MODELS = {"flat": FLAT, "curved": CURVED}
PAPERS_FIVE = "base", "antithetic", "conditional", "controlled", "mixed"


def smiles(model, **options):
    return rb.price(model, [[0.25], [1.5]], log_strike=[-0.18, 0, 0.1], **options)


# For a seed, these stay the same within rounding. The paths are more than one block.
FIXED = {
    f"{estimator}, {name}, {dtype}": partial(
        smiles, MODELS[name], estimator=estimator, steps=13, paths=17_000, seed=seed, dtype=dtype
    )
    for estimator, (name, dtype, seed) in product(
        PAPERS_FIVE, [("flat", "float32", 0), ("curved", "float64", 2**40 + 1)]
    )
}

# These may move within their errors.
MOVABLE = {
    "the defaults": partial(smiles, FLAT),
    "a curve": partial(smiles, CURVED, tol=5e-4),
    "auto on a grid": partial(smiles, FLAT, steps=37, paths=2**15),
    "mixed in continuous time": partial(smiles, CURVED, estimator="mixed", paths=2**15),
    "Greeks": partial(smiles, CURVED, greeks=True, steps=37, paths=2**16),
    "deltas": partial(rb.price, CURVED, 0.5, delta=0.2, kind=["put", "call"], paths=2**16),
    "the VIX": partial(rb.price_vix, CURVED, [[0.1], [0.35]], strike=[0.16, 0.3], kind="call"),
    "the VIX at the money": partial(rb.price_vix, FLAT, [0.1, 1], paths=20_000),
}


def objects():
    """One of each public class, and of each class that a public function returns."""
    quotes = rb.read_quotes(RECORDED["0.1"] / "examples/chain.csv")
    errors = rb.InputError, rb.BackendError, rb.FallbackWarning, rb.ModelWarning
    return {
        "flat": FLAT,
        "curved": CURVED,
        "curve": CURVED.xi,
        "result": smiles(CURVED, greeks=True, paths=4096),
        "status": rb.Status.TOL_NOT_MET,
        "implied": rb.implied_vol([0.05, 2], maturity=1, log_strike=0.1),
        "vix": rb.price_vix(FLAT, 0.5, strike=[0.2, 0.25], paths=4096),
        "paths": rb.simulate(CURVED, 1, paths=3, steps=8),
        "quotes": quotes,
        "calibration": rb.calibrate(quotes, paths=1024, steps=16, max_maturity=0.3),
        "errors": [kind("why") for kind in (*errors, rb.AssumptionWarning)],
        "function": partial(rb.price, FLAT, log_strike=0),
    }


def contents(value):
    """All that an object holds, as JSON would have it."""
    if isinstance(value, rb.ForwardVariance):
        value = {"times": value.times, "values": value.values}
    elif isinstance(value, Exception):
        value = [type(value).__name__, *value.args]
    elif isinstance(value, partial):
        value = [value.func.__name__, value.args, value.keywords]
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    elif hasattr(value, "__dataclass_fields__"):
        value = {name: getattr(value, name) for name in value.__dataclass_fields__}
    if isinstance(value, Mapping):
        return {str(name): contents(each) for name, each in value.items()}
    if isinstance(value, datetime.date):
        return value.isoformat()
    if callable(value):
        return value.__name__
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [contents(each) for each in value]
    return np.asarray(value).tolist()


def book(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows), ""])


# Each run's book and flags, and how many times it had saved when it was killed. None is after the
# last time, as it began to write its output.
KILLED_RUNS = {
    "two_parts": (
        book("maturity,log_strike", (((n + 1) / 128, -0.0625) for n in range(257))),
        "--model curved.json --estimator mixed --steps 4 --paths 49152",
        36,
    ),
    "to_a_tolerance": (
        book("maturity,log_strike", [(0.25, -0.125), (0.25, 0.125), (1, 0)]),
        "--hurst 0.07 --eta 1.9 --rho -0.9 --xi 0.04 --tol 4e-4",
        5,
    ),
    "deltas_and_greeks": (
        book("maturity,log_strike,strike_delta", [(0.25, "", 0.25), (1, 0.125, "")]),
        "--model curved.json --greeks",
        None,
    ),
}


def killed_command(flags):
    on = "--backend", "native", "--threads", "1"
    return ["price", "book.csv", *flags.split(), *on, "-o", "out.csv"]


_FLAGS = "--hurst 0.1 --eta 1 --rho -0.7 --xi 0.04"
COMMANDS = [
    "--version",
    "no-such-command",
    "check --backend numpy",
    "check --backend cupy",
    "price examples/book.csv --paths 8192",
    "price examples/book.csv --paths 8192 --greeks",
    "price examples/book.csv --tol 1e-6 --max-paths 4096",
    "price examples/book.csv --tol 1e-3 --paths 4096",
    "price examples/book.csv --no-such-flag",
    "price examples/chain.csv",
    "price missing.csv",
    "calibrate examples/book.csv",
    f"vix --maturity 0.5 --paths 4096 {_FLAGS}",
    f"vix --maturity 0.5 --paths 4096 --strike 4 {_FLAGS}",
    f"vix --maturity 0.5 --strike 20 {_FLAGS}",
    f"simulate --maturity 1 --paths 2 -o paths.npz {_FLAGS}",
    f"simulate --maturity 1 {_FLAGS}",
]
