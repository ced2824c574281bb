"""A book's totals, against Black and Scholes, against repricing, and by coverage."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import gpu_rbergomi as rb
from tests.support import MODEL, ROOT, SIGMAS, assert_within

MARKET = rb.Market(100, rate=0.05, dividend=0.02)
BOOK = pd.DataFrame(
    {
        "maturity": [0.05, 0.2, 0.2, 0.2, 1.5],
        "strike": [101, 90, 100, 104, 110],
        "kind": ["put", "put", "call", "call", "call"],
        "quantity": [3, -4, 10, 6, 5],
    }
)


def black(spot=100, vol=0.2, elapsed=0, book=BOOK):
    market, time = replace(MARKET, spot=spot), book.maturity - elapsed
    levels = {"forward": market.forward(time), "discount": market.discount(time)}
    prices = rb.black_price(vol, maturity=time, strike=book.strike, kind=book.kind, **levels)
    return prices @ book.quantity


def test_with_no_vol_of_vol_the_totals_are_black_and_scholess(backend):
    risk = rb.risk(
        BOOK,
        rb.RoughBergomi(0.1, 0, 0, 0.04),
        market=MARKET,
        paths=1024,
        backend=backend,
        dtype="float64",
    )
    h = 1e-3
    expected = {
        "value": black(),
        "delta": (black(100 + h) - black(100 - h)) / (2 * h),
        "gamma": (black(100 + h) - 2 * black() + black(100 - h)) / h**2,
        "theta": (black(elapsed=1e-6) - black()) / 1e-6,
        "vega": (black(vol=0.2 + h) - black(vol=0.2 - h)) / (2 * h),
    }
    for name, value in expected.items():
        assert getattr(risk, name) == pytest.approx(value, rel=1e-3), name
    parts = [BOOK[:1], BOOK[1:4], BOOK[:0], BOOK[:0], BOOK[4:], BOOK[:0]]
    vegas = [(black(vol=0.2 + h, book=p) - black(vol=0.2 - h, book=p)) / (2 * h) for p in parts]
    np.testing.assert_allclose(risk.vega_by_bucket, vegas, rtol=1e-3)
    assert risk.buckets[1] == "1M to 3M"
    gains = [
        [black(100 * (1 + s), 0.2 + v) - black() for v in risk.vol_shocks] for s in risk.spot_shocks
    ]
    np.testing.assert_allclose(risk.shocks, gains, atol=1e-3)


def test_the_value_is_the_sum_of_the_prices(backend):
    options = {"market": MARKET, "paths": 2048, "backend": backend}
    risk = rb.risk(BOOK, MODEL, **options)
    priced = rb.price_book(BOOK, MODEL, greeks=True, **options)
    assert risk.value == pytest.approx(priced.price @ BOOK.quantity, rel=1e-12)
    for total, column in ("delta", "spot_delta"), ("gamma", "spot_gamma"), ("vega", "vega"):
        assert getattr(risk, total) == pytest.approx(priced[column] @ BOOK.quantity, rel=1e-6)
    one = rb.risk(BOOK[1:2], MODEL, **options)
    assert one.value_stderr == pytest.approx(4 * priced.price_stderr[1], rel=1e-6)


def test_theta_and_shocks_match_repricing(native):
    def value(market=MARKET, model=MODEL, elapsed=0):
        book = BOOK.assign(maturity=BOOK.maturity - elapsed)
        priced = rb.price_book(book, model, market=market, paths=2**15, steps=16, dtype="float64")
        return priced.price @ BOOK.quantity

    risk = rb.risk(BOOK, MODEL, market=MARKET, paths=2**15, steps=16, seed=1)
    # The repricing has more paths, so its own error is the smaller.
    assert_within(
        risk.theta, (value(elapsed=1e-4) - value()) / 1e-4, SIGMAS * 1.5 * risk.theta_stderr
    )
    gain = value(replace(MARKET, spot=90), replace(MODEL, xi=0.285**2)) - value()
    assert_within(risk.shocks[1, 2], gain, SIGMAS * 1.5 * risk.shocks_stderr[1, 2])


def test_a_lattice_gives_the_shocks_of_every_strike(native):
    """A row by itself is shocked at its own strikes."""
    strikes = np.linspace(70, 120, 40)
    book = pd.DataFrame(
        {"maturity": 0.1, "strike": strikes, "kind": "P", "quantity": np.cos(strikes)}
    )
    options = {"market": MARKET, "paths": 8192, "spot_shocks": [-0.1, 0.05]}
    splined = rb.risk(book, MODEL, **options)
    direct = sum(rb.risk(book[row : row + 1], MODEL, **options).shocks for row in range(len(book)))
    assert not np.allclose(splined.shocks, direct, rtol=1e-9)
    assert_within(splined.shocks, direct, splined.shocks_stderr / 2 + 1e-9)


@pytest.mark.slow
def test_the_errors_of_totals_cover_the_truth(native):
    """The rows go together, so an error that took them as independent would be too small."""
    book = pd.DataFrame(
        {"maturity": np.repeat([0.2, 0.25, 0.3], 4), "strike": [94, 97, 100, 103] * 3}
    )
    book, options = book.assign(kind="call", quantity=1), {"market": MARKET}
    truth = rb.risk(book, MODEL, paths=2**18, seed=999, **options).columns()["value"]
    runs = [
        rb.risk(book, MODEL, paths=2**12, seed=seed, **options).columns() for seed in range(100)
    ]
    value, stderr, bias = (np.array([r[n] for r in runs]) for n in ("value", "stderr", "bias"))
    hits = (np.abs(value - truth) <= 1.96 * stderr + bias).sum(axis=0)
    assert hits.min() >= binom.ppf(1e-4, len(runs), 0.95)
    ratio = np.sqrt((stderr[:, :5] ** 2).mean(axis=0)) / value[:, :5].std(axis=0)
    assert_within(ratio, 1, SIGMAS / np.sqrt(2 * len(runs)))
    rows = rb.price_book(book, MODEL, paths=2**12, **options).price_stderr
    assert np.sqrt((rows**2).sum()) < 0.6 * value[:, 0].std()


def test_a_bad_row_stops_the_totals(native):
    with pytest.raises(rb.InputError, match=r"(?s)row 1: quantity is blank.*need every row"):
        rb.risk(BOOK.assign(quantity=[1, None, 1, 1, 1]), MODEL, market=MARKET)
    with pytest.raises(rb.InputError, match="must be auto"):
        rb.risk(BOOK, MODEL, market=MARKET, estimator="mixed")


def test_a_book_with_forwards_alone_is_given_a_spot_aloud(native):
    book = BOOK.assign(forward=100, discount=1)
    with pytest.warns(rb.AssumptionWarning, match="There is no spot"):
        risk = rb.risk(book, MODEL, paths=1024)
    assert risk.delta == rb.risk(book, MODEL, spot=100, paths=1024).delta


def test_strikes_by_delta_and_models_by_row(native):
    book = pd.read_csv(ROOT / "examples/book.csv")[:3].assign(
        strike=None, strike_delta=0.3, eta=[1, 2, 2]
    )
    priced = rb.price_book(book, paths=2048)
    assert rb.risk(book, paths=2048).value == pytest.approx(priced.price @ book.quantity)
