"""Those of later_cases.py, with what release 0.3 added: live deals, their markets, saved days."""

from functools import partial

import numpy as np
import pandas as pd

import gpu_rbergomi as rb
from tests.releases import RECORDED, later_cases
from tests.releases.cases import CURVED, FLAT
from tests.releases.later_cases import QUARTERS

COMMANDS, FIXED = later_cases.COMMANDS, later_cases.FIXED

EXAMPLES = RECORDED["0.3"] / "examples"
DAYS = pd.bdate_range("2023-07-03", "2024-01-02")
LIVE_MARKET = rb.Market(
    100,
    0.03,
    date="2024-01-02",
    cash_dividends={"2024-03-15": 1.0, 0.75: 1.5},
    history=pd.Series(100 + np.arange(len(DAYS))[::-1] / 16, DAYS),
)
FILES = later_cases.FILES | {"live_market": LIVE_MARKET}

LIVE = [
    rb.Asian([-91 / 365, 0.25, 0.5], 100),
    rb.Barrier([-0.25, 0.5], 100, 80, "down_in", "put", past=[95]),
    rb.VarianceSwap([-91 / 365, 0.25, 0.5], 0.04, strike_date=-182 / 365),
    rb.Autocallable(QUARTERS, 1, 0.02, 0.7, coupon_barrier=0.8, memory=True, initial=105),
    rb.Digital(0.5, 95, "put"),
]
LIVE_BOOK = pd.DataFrame(
    {
        "product": ["autocallable", "share"],
        "dates": ["2024-04-02 2024-07-02", None],
        "strike_date": ["2023-07-05", None],
        "trigger": [1, None],
        "coupon": [0.02, None],
        "protection": [0.7, None],
        "knock_in_dates": ["daily", None],
        "quantity": [1000, -3],
    }
)

MOVABLE = later_cases.MOVABLE | {
    "live deals": partial(rb.price_exotic, CURVED, LIVE, LIVE_MARKET),
    "a live book's risk": partial(rb.risk, LIVE_BOOK, FLAT, market=LIVE_MARKET),
    "a Jacobian": partial(rb.jacobian, FLAT, 0.5, log_strike=[-0.1, 0.1]),
    "models as columns": partial(rb.price, rb.Models(FLAT, hurst=[0.1, 0.3]), 0.5, log_strike=0),
}


def objects():
    return later_cases.objects() | {
        "live market": LIVE_MARKET,
        "live products": LIVE,
        "models": rb.Models(FLAT, hurst=[0.1, 0.3]),
        "jacobian": rb.jacobian(FLAT, 0.5, log_strike=0, paths=4096),
        "hurst": rb.estimate_hurst(np.exp(np.random.default_rng(0).normal(0, 0.3, 200).cumsum())),
    }


KILLED_RUNS = {
    "two_parts": (*later_cases.KILLED_RUNS["two_parts"][:2], 32),
    "deltas_and_greeks": later_cases.KILLED_RUNS["deltas_and_greeks"],
}


def three_days():
    quotes = rb.read_quotes(EXAMPLES / "chain.csv")
    terms = {name: getattr(quotes, name) for name in ("maturity", "strike", "forward", "discount")}
    return pd.concat(
        pd.DataFrame(terms | {"implied_vol": quotes.mid + day / 1000, "date": f"2024-01-0{day}"})
        for day in (2, 3, 4)
    )


FIT_DAYS = ["calibrate", "days.csv", "--paths", "1024", "--max-maturity", "0.3", "-o", "out.csv"]
