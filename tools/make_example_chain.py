"""Make up an option chain from examples/model.json, with spreads and ticks.

python tools/make_example_chain.py > examples/chain.csv
"""

from datetime import date, timedelta

import numpy as np

import gpu_rbergomi as rb

TODAY, SPOT, RATE, DIVIDEND, TICK = date(2027, 1, 15), 5000, 0.04, 0.013, 0.05

if __name__ == "__main__":
    model = rb.RoughBergomi.load("examples/model.json")
    print("Made-up quotes priced from model.json. They are not market data.")
    print("date,expiry,strike,type,bid,ask")
    for days in 14, 35, 91, 182, 364:
        maturity = days / 365
        strike = (SPOT * np.exp(np.linspace(-0.75, 0.35, 23) * maturity**0.5) / 5).round() * 5
        terms = {"maturity": maturity, "strike": strike, "discount": np.exp(-RATE * maturity)}
        terms["forward"] = SPOT * np.exp((RATE - DIVIDEND) * maturity)
        vol = rb.price(model, paths=2**22, seed=2027, **terms).implied_vol
        for kind in "call", "put":
            bid, ask = (rb.black_price(vol + half, kind=kind, **terms) for half in (-0.002, 0.002))
            rows = zip(strike, TICK * np.floor(bid / TICK), TICK * np.ceil(ask / TICK), strict=True)
            for each, low, high in rows:
                print(f"{TODAY},{TODAY + timedelta(days)},{each:.0f},{kind},{low:.2f},{high:.2f}")
