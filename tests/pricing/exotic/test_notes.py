"""Issuer calls, buffers, late payments and the funding spread."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import gpu_rbergomi as rb
from benchmarks.exotics import MARKET, MODEL, QUARTERS
from benchmarks.notes import PHOENIX, THREE
from tests.support import SIGMAS, allowed, assert_within

DATES, FLAT = np.arange(1, 13) / 4, rb.RoughBergomi(0.1, 0, 0, 0.0625)
CALLABLE = rb.Autocallable(
    DATES, np.inf, 0.025, 0.65, coupon_barrier=0.75, issuer_call_dates=DATES[:-1]
)


def by_quadrature(note, spot=1.0, vol=0.25, rate=0.04):
    """Backwards over a grid of ln S, for a note with no memory."""
    edges = np.arange(-1200, 1201) * np.log(note.coupon_barrier / note.protection) / 60
    edges += np.log(note.protection)
    logs, step = (edges[1:] + edges[:-1]) / 2, note.dates[0]
    spots, drift = np.exp(logs), (rate - vol * vol / 2) * step

    def chances(starts):
        return np.diff(norm.cdf((edges - starts[:, None] - drift) / (vol * step**0.5)))

    moves, coupons = chances(logs), note.coupon * (spots > note.coupon_barrier)
    value = np.where(spots < note.protection, spots, 1) + coupons
    for date in note.dates[-2::-1]:
        value = np.exp(-rate * step) * moves @ value
        value = np.minimum(value, 1) if date in (note.issuer_call_dates or ()) else value
        value = np.where(spots >= note.trigger, 1, value) + coupons
    return (np.exp(-rate * step) * chances(np.log([spot])) @ value).item()


@pytest.mark.parametrize(
    ("calls", "value"), [(DATES[:-1], 0.9954), (None, 1.0651), (DATES[3::4], None)]
)
def test_with_no_vol_of_vol_a_callable_note_has_the_value_of_the_best_rule(native, calls, value):
    note = replace(CALLABLE, issuer_call_dates=calls)
    exact = by_quadrature(note)
    assert exact == pytest.approx(value or exact, abs=1.5e-4)
    found = rb.price_exotic(FLAT, note, rb.Market(100, 0.04), tol=1e-4, greeks=True)
    assert -allowed(found) < found.price - exact < allowed(found) + 1e-4  # for the fitted rule
    delta = (by_quadrature(note, 1.005) - by_quadrature(note, 0.995)) / 0.01
    vega = (by_quadrature(note, vol=0.251) - by_quadrature(note, vol=0.249)) / 0.002
    assert_within(100 * found.delta, delta, 100 * allowed(found, "delta") + 0.02 * delta)
    assert_within(found.vega, vega, allowed(found, "vega") + 0.02 * abs(vega))


def test_a_shocked_callable_note_gets_a_rule_of_its_own(native):
    book = pd.DataFrame({"product": [CALLABLE], "quantity": 1})
    shocks = {"spot_shocks": [-0.3, 0.2], "vol_shocks": [-0.1, 0.1]}
    found = rb.risk(book, FLAT, market=rb.Market(100, 0.04), paths=2**17, **shocks)
    exact = [[by_quadrature(CALLABLE, s, v) for v in (0.15, 0.35)] for s in (0.7, 1.2)]
    gains = np.array(exact) - by_quadrature(CALLABLE)
    assert_within(found.shocks, gains, allowed(found, "shocks") + 4e-4)


def test_an_issuer_does_no_worse_than_any_one_date(native):
    """On a worst-of with memory and knock-in dates, which the rule must take into account."""
    note = replace(PHOENIX, trigger=np.inf, coupon=0.05, knock_in_dates=np.arange(1, 13) / 12)
    notes = [replace(note, issuer_call_dates=c) for c in (QUARTERS, *QUARTERS[:-1], None)]
    markets = dict.fromkeys(THREE.assets, MARKET)
    found = rb.price_exotic(THREE, map(rb.WorstOf, notes), markets, paths=2**15)
    assert found.price[0] < found.price[1:-1].min() - 1e-3
    assert found.price[1:-1].max() < found.price[-1] - 1e-3


def test_a_call_that_the_issuer_may_make_today_caps_the_value(native):
    dates = np.append(0, DATES)
    note = replace(CALLABLE, dates=dates, coupon=0.04, issuer_call_dates=dates, initial=100)
    high, low = (
        rb.price_exotic(FLAT, note, rb.Market(spot), paths=2**12).price for spot in (120, 60)
    )
    assert high == pytest.approx(1.04)
    assert low < 0.9


def test_a_call_date_must_be_one_of_the_notes():
    with pytest.raises(rb.InputError, match=r"issuer_call_dates has 0\.6"):
        replace(CALLABLE, issuer_call_dates=[0.5, 0.6])


def test_a_buffered_note_is_a_bond_and_three_options(backend):
    note = rb.BufferedNote(1, buffer=0.1, cap=0.24, participation=1.5)
    options = [rb.European(1, 100), rb.European(1, 116), rb.European(1, 90, "put")]
    found = rb.price_exotic(MODEL, [note, *options], MARKET, paths=1024, backend=backend).price
    expected = MARKET.discount(1) + found[1:] @ [1.5, -1.5, -1] / 100
    assert found[0] == pytest.approx(expected, abs=1e-6)


def test_a_european_product_is_the_european(native):
    found = rb.price_exotic(MODEL, rb.European(0.5, 95, "put"), MARKET, tol=5e-5)
    levels = {"forward": MARKET.forward(0.5), "discount": MARKET.discount(0.5)}
    expected = rb.price(MODEL, 0.5, strike=95, kind="put", tol=5e-5, **levels)
    assert_within(found.price, expected.price, allowed(found) + SIGMAS * expected.price_stderr)


def price(product, market=MARKET, **options):
    return rb.price_exotic(MODEL, product, market, paths=1024, dtype="float64", **options).price


@pytest.mark.parametrize(
    "product", [PHOENIX, rb.Asian(QUARTERS, 100), rb.Bermudan(QUARTERS, 100)], ids=repr
)
def test_a_late_payment_is_only_discounted_for_longer(native, product):
    ways = {"payment_lag": 0.1}, {"payment_dates": QUARTERS + 0.1}
    late = [price(replace(product, **way)) for way in ways]
    np.testing.assert_allclose(late, price(product) * np.exp(-0.003), rtol=1e-8)


def test_a_coupon_that_was_fixed_counts_until_it_is_paid(native):
    note = replace(PHOENIX, dates=QUARTERS - 0.26, past=[90], initial=100)
    unpaid, paid = (price(replace(note, payment_lag=lag), rb.Market(90)) for lag in (0.02, 0.005))
    assert unpaid - paid == pytest.approx(0.02)


def test_a_payment_cannot_come_before_its_fixing():
    with pytest.raises(rb.InputError, match="before the date that fixes it"):
        replace(PHOENIX, payment_dates=0.9)


def test_the_funding_spread_discounts_notes_and_moves_no_forward(native, tmp_path):
    funded = replace(MARKET, funding_spread=0.01)
    products = [rb.BufferedNote(1, 0.1), rb.Payoff(1, np.ravel, is_note=True), rb.European(1, 100)]
    np.testing.assert_allclose(price(products, funded) / price(products), np.exp([-0.01, -0.01, 0]))
    assert price(PHOENIX, funded) == pytest.approx(price(PHOENIX, rb.Market(100, 0.04, 0.02)))
    with pytest.warns(rb.AssumptionWarning, match="discounts only notes"):
        price(products[2], funded)
    funded.save(tmp_path / "market.json")
    assert rb.Market.load(tmp_path / "market.json") == funded
