"""Those of cases.py, with what release 0.2 added."""

from functools import partial

import numpy as np
import pandas as pd

import gpu_rbergomi as rb
from tests.releases import RECORDED, cases
from tests.releases.cases import CURVED, FLAT, book, smiles

EXAMPLES = RECORDED["0.2"] / "examples"
MIXED = rb.VolterraModel(
    rb.PowerKernel(0.1, 0.01), rb.MixedLognormal([1.0, 2.5], [0.7, 0.3]), -0.7, CURVED.xi
)
QUINTIC = rb.VolterraModel(
    rb.ExponentialKernel([0.5, 20], [1, 3]), rb.Polynomial([0.6, 1, 0, 0.2, 0, 0.02]), -0.6, 0.04
)
MARKET = rb.Market(100, [0.03, 0.04], 0.01, date="2024-01-02", maturities=[0.5, 2])
FILES = cases.MODELS | {"mixed": MIXED, "quintic": QUINTIC, "market": MARKET}

QUARTERS = [0.25, 0.5, 0.75, 1]
PRODUCTS = [
    rb.Asian(QUARTERS, 100),
    rb.Barrier(QUARTERS, 100, 80, "down_in", "put"),
    rb.ForwardStart(0.5, 1, 1),
    rb.VarianceOption(QUARTERS, 0.04),
    rb.VolatilitySwap(QUARTERS, 0.2),
    rb.Cliquet(QUARTERS, -0.05, 0.05),
    rb.Autocallable(QUARTERS, 1, 0.02, 0.7),
    rb.Bermudan(QUARTERS, 100),
]

FIXED = cases.FIXED | {
    f"mixed, {name} model": partial(smiles, FILES[name], estimator="mixed", steps=13, paths=17_000)
    for name in ("mixed", "quintic")
}

MOVABLE = cases.MOVABLE | {
    "a mixture": partial(smiles, MIXED),
    "the quintic": partial(smiles, QUINTIC),
    "many models": partial(smiles, [FLAT, MIXED, CURVED], tol=2e-3),
    "many strikes": partial(rb.price, FLAT, 0.5, log_strike=np.linspace(-0.3, 0.15, 60)),
    "far wings": partial(rb.price, FLAT, 0.25, log_strike=[-0.8, 0.3]),
    "the skew": partial(rb.atm_skew, CURVED, [0.25, 1]),
    "the quintic's VIX": partial(rb.price_vix, QUINTIC, 0.25, strike=[0.18, 0.3]),
    "exotics": partial(rb.price_exotic, CURVED, PRODUCTS, MARKET),
    "an exotic's Greeks": partial(rb.price_exotic, MIXED, PRODUCTS[0], MARKET, greeks=True),
    "a book's risk": partial(rb.risk, EXAMPLES / "exotic_book.csv", CURVED, market=MARKET),
}


def objects():
    quotes = rb.read_quotes(EXAMPLES / "chain.csv")
    terms = {name: getattr(quotes, name) for name in ("maturity", "strike", "forward", "discount")}
    day = pd.DataFrame(terms | {"implied_vol": quotes.mid, "date": "2024-01-02"})
    quick = {"paths": 1024, "steps": 16, "max_maturity": 0.3}
    return cases.objects() | {
        "family": [MIXED, QUINTIC, rb.Lognormal(1.5)],
        "market": MARKET,
        "products": [*PRODUCTS, rb.Payoff(QUARTERS, np.ptp)],
        "exotics": rb.price_exotic(CURVED, PRODUCTS[0], MARKET, greeks=True, paths=4096),
        "risk": rb.risk(EXAMPLES / "exotic_book.csv", FLAT, market=MARKET, paths=4096),
        "skew": rb.atm_skew(FLAT, [0.25, 1], paths=4096),
        "history": rb.calibrate_days(day, **quick),
        "dated paths": rb.simulate(CURVED, dates=QUARTERS, paths=3),
    }


_EXOTICS = "product,maturity,fixings,strike,kind"
KILLED_RUNS = cases.KILLED_RUNS | {
    "two_parts": (*cases.KILLED_RUNS["two_parts"][:2], 35),
    "to_a_tolerance": (
        book("maturity,log_strike", [(0.25, 0), (1, -0.5)]),
        "--hurst 0.07 --eta 1.9 --rho -0.9 --xi 0.04 --tol 5e-4",
        1,
    ),
    "exotics": (
        book(
            _EXOTICS,
            [
                ("european", 1, "", 100, "put"),
                ("asian", 1, 4, 100, "call"),
                ("bermudan", 0.5, 2, 100, "put"),
                ("asian", 2, 100, 100, "call"),
            ],
        ),
        "--model curved.json --spot 100 --rate 0.03 --dividend 0 --paths 32768",
        5,
    ),
    "many_strikes": (
        book("maturity,log_strike", ((0.5, n / 64) for n in range(-80, 40))),
        "--model curved.json",
        None,
    ),
}

_MODEL = "--model examples/model.json"
_MARKET = "--spot 100 --rate 0.03 --dividend 0.01"
COMMANDS = [
    *cases.COMMANDS,
    f"price examples/exotic_book.csv {_MODEL} {_MARKET} --paths 4096",
    f"price examples/positions.csv {_MODEL} --market examples/chain.csv --price-tol 1e-5",
    f"risk examples/positions.csv {_MODEL} --market examples/chain.csv --paths 4096",
    "risk examples/book.csv --estimator mixed",
    f"vix examples/vix_book.csv {_MODEL} --paths 4096",
    "calibrate examples/chain.csv --family no-such-family",
]
