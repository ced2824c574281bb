"""Calls whose checkpoints release 0.3 wrote, and which today would take another course.

To write them, with the Python of an environment that has that release:

    python -I tests/releases/checkpoints.py
"""

from functools import partial
from pathlib import Path

import numpy as np

import gpu_rbergomi as rb

FOLDER = Path(__file__).parent / "recorded/0.3/checkpoints"
CURVE = rb.ForwardVariance(np.arange(1, 10) / 10, np.linspace(0.04, 0.06, 9))
MODEL, MATURITY = rb.RoughBergomi(0.1, 1.5, -0.7, CURVE), np.geomspace(0.1, 1, 12)[:, None]
STRIKES = np.sqrt(MATURITY) * np.linspace(-0.2, 0.1, 14)
MARKET = rb.Market(100, 0.03, cash_dividends={0.3: 1.0})
CALLS = {
    "smiles_on_nodes": partial(rb.price, MODEL, MATURITY, log_strike=STRIKES, tol=5e-3),
    "a_term_structure": partial(rb.price, MODEL, np.geomspace(0.1, 1, 20), log_strike=0, tol=5e-3),
    "a_jacobian": partial(rb.jacobian, MODEL, 1, log_strike=0),
    "an_exotic": partial(rb.price_exotic, MODEL, rb.Asian([0.25, 0.5], 100), MARKET, paths=2048),
}


def numbers(result):
    return getattr(result, "jacobian", result.price)


if __name__ == "__main__":
    assert rb.__version__.startswith("0.3")
    assert not hasattr(rb, "prepare")
    for name, call in CALLS.items():
        found = call(checkpoint=FOLDER / name, backend="native")
        np.save(FOLDER / name / "expected.npy", numbers(found))
