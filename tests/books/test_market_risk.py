"""Risk to the quotes, the rates and the dividends, against Black's formula and fresh values."""

import io
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from benchmarks.exotics import MARKET, MODEL
from tests.support import ROOT, allowed, assert_within, rbergomi

pytestmark = pytest.mark.usefixtures("native")

QUOTES = rb.read_quotes(ROOT / "examples/chain.csv")
OF_QUOTES, EXPIRIES = rb.Market.from_quotes(QUOTES), np.unique(QUOTES.maturity)
EDGES = np.array([1 / 12, 0.25, 0.5, 1, 2])
FEW = {"spot_shocks": 0, "vol_shocks": 0}


@cache
def fit_of(leverage):
    return rb.calibrate(QUOTES, leverage=leverage)


def book(*products):
    return pd.DataFrame({"product": products, "quantity": 1})


@pytest.mark.parametrize("leverage", [False, True])
@pytest.mark.parametrize(("expiry", "delta"), [(2, 0.5), (4, 0.85), (-2, 0.3)])
def test_a_quoted_option_shows_blacks_vega_in_its_own_bucket(leverage, expiry, delta):
    """As a European, and as an exotic, which is priced again under moved models."""
    row = np.where(QUOTES.maturity == EXPIRIES[expiry], abs(QUOTES.delta - delta), 1).argmin()
    quote = {
        name: getattr(QUOTES, name)[row] for name in ("maturity", "strike", "forward", "discount")
    }
    down, up = (rb.black_price(QUOTES.mid[row] + by, **quote) for by in (-1e-4, 1e-4))
    black = (up - down) / 2e-4 * (np.arange(6) == EDGES.searchsorted(quote["maturity"]))
    european = pd.DataFrame([{**quote, "kind": "put", "quantity": 1}]).drop(
        columns=["forward", "discount"]
    )
    exotic = book(rb.European(quote["maturity"], quote["strike"], "put"))
    found, moved = (
        rb.risk(each, fit_of(leverage), paths=2**17, **FEW) for each in (european, exotic)
    )
    assert_within(found.market_vega, black, 0.03 * black.max())
    assert_within(
        moved.market_vega,
        black,
        np.minimum(allowed(moved, "market_vega"), 0.1 * black.max()) + 1e-9,
    )
    skew = black * QUOTES.log_strike[row]
    assert_within([found.market_skew, moved.market_skew], skew, 0.015 * black.max())
    assert found.vega < 0.95 * black.max() or delta > 0.5


def test_a_notes_market_vega_is_what_a_new_fit_gives():
    note, size = (
        rb.Barrier(
            EXPIRIES[-2] * np.arange(1, 5) / 4,
            OF_QUOTES.spot,
            0.85 * OF_QUOTES.spot,
            "down_in",
            "put",
        ),
        0.01,
    )

    def value(by):
        sides = {side: getattr(QUOTES, side) + by for side in ("bid", "mid", "ask")}
        model = rb.calibrate(replace(QUOTES, **sides), leverage=True).model
        return rb.price_exotic(model, note, OF_QUOTES, paths=2**17).price

    found = rb.risk(book(note), fit_of(True), paths=2**18, **FEW)
    assert found.market_vega.sum() == pytest.approx(
        (value(size) - value(-size)) / (2 * size), rel=0.08
    )


def test_between_two_expiries_the_total_variance_is_shared():
    before, after = EXPIRIES[EXPIRIES.searchsorted(0.5) - 1 :][:2]
    row = pd.DataFrame(
        {"maturity": [(before + after) / 2], "log_strike": 0, "kind": "call", "quantity": 1}
    )
    vegas = rb.risk(row, fit_of(False), **FEW).market_vega
    assert vegas[2] / vegas[3] == pytest.approx(before / after)


@pytest.mark.parametrize(
    "row",
    [
        {"maturity": 0.7, "strike": 95, "kind": "put"},
        {"product": "forward", "maturity": 0.7, "strike": 95},
        {"product": rb.Asian([0.2, 0.7], 100, payment_lag=0.4)},
        {"product": rb.Payoff([0.2, 0.7], lambda spots: np.sort(spots)[:, 0])},
    ],
    ids=["european", "forward", "asian", "array code"],
)
def test_the_risks_to_rates_and_dividends_match_fresh_values(row):
    rows, times = pd.DataFrame([row | {"quantity": 1}]), np.array([0.2, 0.7, 1.1])
    options = {"paths": 2**15, "dtype": "float64"}
    found = rb.risk(rows, MODEL, market=MARKET, market_risk=True, **options, **FEW)
    for name, move in ("rate_risk", np.array([1, 0])), ("dividend_risk", np.array([0, 1])):
        expected = np.zeros(6)
        for time in times:
            flat = np.array([[0.03], [0.01]])
            curves = [flat + np.outer(by * move, times == time) for by in (-1e-3, 1e-3)]
            markets = (rb.Market(100, *each, maturities=times) for each in curves)
            down, up = (
                rb.price_book(rows, MODEL, market=m, **options).price.item() for m in markets
            )
            expected[EDGES.searchsorted(time)] = (up - down) / 2e-3
        assert_within(
            getattr(found, name),
            expected,
            1.5 * allowed(found, name) + 0.005 * abs(expected) + 1e-6,
        )
        assert allowed(found, name).max() < 0.08 * abs(expected).max()


def test_a_basket_has_them_by_asset_on_every_back_end(backend, monkeypatch):
    monkeypatch.setattr("gpu_rbergomi.pricing.quote_moves._PATHS", 1024)
    basket, rows = (
        rb.Basket({"A": MODEL, "B": replace(MODEL, xi=0.09)}, 0.5),
        book(rb.WorstOf(rb.European(0.5, 1, "put"))),
    )
    options = {
        "market": dict.fromkeys("AB", MARKET),
        "paths": 1024,
        "dtype": "float64",
        "buckets": [1],
        **FEW,
    }
    found, expected = (
        rb.risk(rows, basket, market_risk=True, backend=on, **options) for on in (backend, "native")
    )
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=1e-4, atol=1e-7)
    assert (found.market_vega_by_asset[:, 0] > found.vega_by_asset).all()
    np.testing.assert_allclose(found.market_vega, found.market_vega_by_asset.sum(axis=0))


def test_a_model_has_none_unless_they_are_asked_for_and_the_vix_says_why_not():
    rows = pd.DataFrame(
        [{"underlying": "VIX", "maturity": 0.2, "strike": 20, "kind": "call", "quantity": 1}]
    )
    options = {"market": MARKET, "paths": 1024, **FEW}
    assert rb.risk(rows, MODEL, **options).market_vega is None
    with pytest.warns(rb.AssumptionWarning, match="rows on the VIX"):
        found = rb.risk(rows, MODEL, market_risk=True, **options)
    assert np.isnan(found.market_vega).all()
    assert found.rate_risk[1] == pytest.approx(-0.2 * found.value)


def test_the_command_finds_the_quoted_expiries_in_the_models_file(tmp_path):
    fit, positions = fit_of(True), ROOT / "examples/positions.csv"
    fit.model.save(tmp_path / "model.json")
    OF_QUOTES.save(tmp_path / "market.json")
    flags = "--model", "model.json", "--market", "market.json", "--market-risk", "--paths", 4096
    found = pd.read_csv(io.StringIO(rbergomi("risk", positions, *flags, cwd=tmp_path).stdout))
    expected = rb.risk(positions, fit, market=OF_QUOTES, paths=4096)
    for name in "market_vega", "rate_risk":
        np.testing.assert_allclose(found[found.measure == name].value, getattr(expected, name))
