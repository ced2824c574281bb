"""A made-up chain, and what reading it must give."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

import gpu_rbergomi as rb

TODAY, SPOT, RATE, DIVIDEND = date(2027, 1, 15), 4000.0, 0.04, 0.01  # a Friday


def true_vol(k):
    return 0.2 - 0.3 * k + 0.4 * k**2


def made_up(days=(35, 91, 364)):
    """One option a row, with every column that a layout might want."""
    index = [days, np.arange(3400, 4601, 50.0), ["call", "put"]]
    rows = pd.MultiIndex.from_product(index, names=["days", "strike", "kind"]).to_frame(index=False)
    rows["t"] = rows.days / 365
    rows["expiry"] = [TODAY + timedelta(days) for days in rows.days]
    rows["forward"] = SPOT * np.exp((RATE - DIVIDEND) * rows.t)
    rows["discount"] = np.exp(-RATE * rows.t)
    rows["k"] = np.log(rows.strike / rows.forward)
    rows["vol"] = true_vol(rows.k)
    terms = rows[["strike", "kind", "forward", "discount"]].to_dict("series")
    rows["price"] = rb.black_price(rows.vol, maturity=rows.t, **terms)
    half = 0.01 * rb.black_price(rows.vol, maturity=rows.t, **(terms | {"kind": "otm"}))
    rows["bid"], rows["ask"] = rows.price - half, rows.price + half
    rows["symbol"] = [
        f"XYZ{r.expiry:%y%m%d}{r.kind[0].upper()}{1000 * r.strike:08.0f}" for r in rows.itertuples()
    ]
    return rows


def assert_true_smiles(quotes, has_forwards=True):
    assert len(quotes) == 75
    np.testing.assert_allclose(np.unique(quotes.maturity), np.array([35, 91, 364]) / 365)
    np.testing.assert_allclose(quotes.mid, true_vol(quotes.log_strike), rtol=1e-6)
    if has_forwards:
        np.testing.assert_allclose(
            quotes.forward, SPOT * np.exp((RATE - DIVIDEND) * quotes.maturity)
        )


def long_form(chain):
    return chain[["expiry", "strike", "kind", "bid", "ask"]].assign(date=TODAY)


def sides(chain):
    return (chain[chain.kind == kind].reset_index(drop=True) for kind in ("call", "put"))
