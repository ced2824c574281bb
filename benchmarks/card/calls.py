"""The calls that the manual gives a card's speed for."""

from collections.abc import Callable
from functools import partial

import numpy as np

import gpu_rbergomi as rb
from benchmarks import calls, notes, paper
from gpu_rbergomi.backends import Backend


def whole_calls() -> dict[str, Callable[[Backend], object]]:
    """Each takes a back end, and has waited for the card by the time that it returns."""
    model, maturity = paper.model(-0.9), np.linspace(0.05, 2, 40)[:, None]
    smile = partial(rb.price, model, paper.MATURITY, log_strike=paper.LOG_STRIKES[-0.9])
    k = np.sqrt(maturity) * np.linspace(-0.5, 0.25, 100)
    sweep = calls.sweep(2000)
    by_title = {
        "A smile to the default tolerance": smile,
        "A smile on 16,384 paths": partial(smile, paths=2**14),
        "A smile on 65,536 paths": partial(smile, paths=2**16),
        "A smile on 1,048,576 paths": partial(smile, paths=2**20),
        "40 maturities by 100 strikes, 65,536 paths": partial(
            rb.price, model, maturity, log_strike=k, paths=2**16
        ),
        "Calibrating `examples/chain.csv`": partial(rb.calibrate, calls.EXAMPLES / "chain.csv"),
        "2,000 models by 11 strikes, default tolerance": sweep,
        "200 models by 11 strikes, 65,536 paths": partial(calls.sweep(200), paths=2**16),
        "A training set of 100 models by 88 options": partial(
            rb.price_book, calls.training_set(100)
        ),
        **calls.products(),
        "`risk` of 200 three-year worst-of notes on 5 indices": partial(
            rb.risk, notes.desk_book(), notes.INDICES, market=notes.INDEX_MARKETS
        ),
        "`simulate`, 32,768 paths of 1,260 steps": lambda **on: rb.simulate(
            model, 5, steps=1260, paths=2**15, **on
        ).on_host(1),
    }
    return {title: lambda on, call=call: call(backend=on) for title, call in by_title.items()}
