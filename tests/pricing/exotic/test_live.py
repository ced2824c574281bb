"""Deals that were struck before today, and the terms of term sheets."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import gpu_rbergomi as rb
from benchmarks.exotics import MODEL
from tests.support import allowed, assert_within

DATES, STILL = [-0.25, 0.25, 0.5, 0.75], rb.RoughBergomi(0.1, 0, 0, 0.09)
MARKET = rb.Market(90, 0.05, 0.01)
ASIAN = rb.Asian(DATES, strike=90, past=[84])
NOTE = rb.Autocallable(
    DATES,
    [np.inf, 1, 0.95, 0.9],
    0.02,
    0.7,
    coupon_barrier=0.85,
    memory=True,
    initial=100,
    past=[84],
)


def test_live_deals_have_their_known_values(backend):
    """Those are release 0.2's, for the same terms written as a `Payoff`."""
    products = [ASIAN, NOTE, replace(NOTE, memory=False)]
    found = rb.price_exotic(MODEL, products, rb.Market(90), paths=2**14, backend=backend)
    assert_within(
        found.price, [2.086, 1.02234, 1.00211], allowed(found) + np.array([2e-3, 5e-5, 5e-5])
    )
    assert (allowed(found) < [0.05, 0.004, 0.004]).all()


def by_the_term_sheet(note, spots, market):
    """One path at a time. `spots` has those of the observed dates."""
    on = dict(zip(note.observed_dates, spots / note.initial, strict=True))
    coupons, triggers = (
        np.broadcast_to(each, len(note.dates)) for each in (note.coupon, note.trigger)
    )
    total = owed = 0
    for date, coupon, trigger in zip(note.dates, coupons, triggers, strict=True):
        discount, owed = np.exp(-market.rate * date) * (date >= 0), owed + coupon
        if note.coupon_barrier is not None:
            total += discount * owed * (on[date] >= note.coupon_barrier)
            owed *= note.memory and on[date] < note.coupon_barrier
        if on[date] >= trigger:
            return total + discount * (1 + owed * (note.coupon_barrier is None))
    is_lost = min(on[each] for each in note.knock_in_dates or [date]) < note.protection
    return total + discount * (min(on[date], 1) if is_lost else 1)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"memory": False, "coupon": [0.01, 0.02, 0.03, 0.04]},
        {"coupon_barrier": None, "coupon": [0.01, 0.02, 0.03, 0.04]},
        {"knock_in_dates": [-0.125, 0.125, 0.25, 0.625], "past": [84, 75], "trigger": 1.1},
        {"knock_in_dates": [-0.125, 0.125], "past": [84, 65], "trigger": 1.1},
        {"dates": [-0.25, 0, 0.5, 0.75], "past": [84, 88]},
    ],
)
def test_a_note_pays_what_its_term_sheet_says(changes, native):
    note = replace(NOTE, **changes)

    def undiscounted(spots):
        paid = [by_the_term_sheet(note, row, MARKET) for row in spots.astype(float)]
        return np.array(paid) * np.exp(0.05 * 0.75)

    twin = rb.Payoff(note.observed_dates, undiscounted, scale=1, past=note.past)
    found = rb.price_exotic(MODEL, [note, twin], MARKET, paths=1024, dtype="float64")
    assert found.price[0] == pytest.approx(found.price[1], rel=1e-9)


def test_every_product_takes_its_past(backend):
    """Each is a payoff of the future spots alone."""
    live = {"past": [84], "initial": 100, "strike_date": -0.5}
    products = [
        rb.Barrier(DATES, 90, 85, "down_in", **live),
        rb.ForwardStart(-0.25, 0.75, 1.1, **live),
        rb.VarianceSwap(DATES, 0.05, **live),
        rb.Cliquet(DATES, -0.2, 0.05, floor=-1, **live),
    ]

    def variance_swap(s):
        squares = np.log(s[:, 0] / 84) ** 2 + (np.log(s[:, 1:] / s[:, :-1]) ** 2).sum(1)
        return (np.log(0.84) ** 2 + squares) / 1.25 - 0.05

    def cliquet(s):
        first, later = s[:, 0] / 84 - 1, s[:, 1:] / s[:, :-1] - 1
        return -0.16 + first.clip(-0.2, 0.05) + later.clip(-0.2, 0.05).sum(1)

    calls = lambda s: (s[:, 2] - 90).clip(0), lambda s: (s[:, 2] - 1.1 * 84).clip(0)
    owners = *calls, variance_swap, cliquet
    products += [rb.Payoff(DATES[1:], twin) for twin in owners]
    found = rb.price_exotic(MODEL, products, MARKET, paths=1024, backend=backend, greeks=True)
    for name in "price", "delta":
        np.testing.assert_allclose(*getattr(found, name).reshape(2, -1), rtol=2e-4, atol=1e-6)


def test_a_variance_with_no_strike_date_has_even_periods(native):
    swap = rb.VarianceSwap([-0.25, 0, 0.25, 0.5], past=[95, 90], initial=100)
    found = rb.price_exotic(STILL, swap, rb.Market(90), paths=4096)
    future = 2 * (0.09 * 0.25 + (0.045 * 0.25) ** 2)
    assert_within(
        found.price, np.log(0.95) ** 2 + np.log(90 / 95) ** 2 + future, allowed(found) + 1e-7
    )
    with pytest.warns(rb.AssumptionWarning, match="taken over 1.333 years"):
        rb.price_exotic(STILL, replace(swap, dates=DATES, past=[95]), rb.Market(90), paths=1024)


@pytest.mark.parametrize(
    ("product", "price", "status"),
    [
        (rb.Barrier(DATES, 90, 85, "down_out", past=[84]), 0, "ok"),
        (rb.Asian(DATES, 20, "put", past=[84]), 0, "ok"),
        (rb.VarianceOption(DATES, 0.01, "put", past=[84], initial=100, strike_date=-0.5), 0, "ok"),
        (replace(NOTE, trigger=0.84), 0, "ok"),
        (replace(NOTE, dates=[-0.25, 0, 0.5, 0.75], trigger=0.9), 1.04, "ok"),
        (rb.Asian([-0.25, 0], 80, past=[84]), 7, "expired"),
        (rb.Asian([-0.5, -0.25], 80, past=[84, 86]), 0, "expired"),
        (rb.Digital(0, 89), 1, "expired"),
        (rb.Bermudan([-0.5, 0], 100), 10, "expired"),
    ],
)
def test_a_deal_that_the_past_has_settled_is_worth_what_is_left(product, price, status):
    found = rb.price_exotic(MODEL, product, MARKET, greeks=True, upper_bound=True)
    assert (found.price, found.status) == (pytest.approx(price), status)
    assert (found.price_stderr, found.paths, found.vega) == (0, 0, 0)


def test_a_live_barrier_may_be_crossed_between_its_dates(native):
    barrier = rb.Barrier([0.5], 80, 95, "down_out", initial=100)
    twin = rb.Payoff([0.5], lambda s: (s[:, 0] - 80) * (s[:, 0] > 95))
    one, other = rb.price_exotic(MODEL, [barrier, twin], MARKET, paths=1024).price
    assert one == pytest.approx(other)


def test_a_bermudan_may_be_exercised_today(native):
    options = {"paths": 4096, "greeks": True, "upper_bound": False}
    found = rb.price_exotic(
        MODEL, [rb.Bermudan([-1, 0, 0.5], k) for k in (150, 90)], MARKET, **options
    )
    later = rb.price_exotic(MODEL, rb.Bermudan([0.5], 90), MARKET, **options)
    np.testing.assert_allclose(found.price, [60, later.price])
    assert found.delta[0] == pytest.approx(-1, abs=1e-3)


def test_fixings_come_from_the_history(native):
    closes = pd.Series(
        [100, 84, np.nan], pd.to_datetime(["2026-07-17", "2026-10-16", "2026-10-19"])
    )
    market = replace(MARKET, date="2027-01-15", history=closes)
    bare = replace(NOTE, past=(), initial=None)
    found = rb.price_exotic(MODEL, [NOTE, replace(bare, strike_date=-0.499)], market, paths=1024)
    assert found.price[0] == found.price[1]
    for product, own, cause in [
        (rb.Asian([-88 / 365, 1], 90), market, "2026-10-19 .* the history has no close"),
        (rb.Asian(DATES, 90), MARKET, "the date at -0.25 years has passed, and has no fixing"),
        (bare, market, "needs its initial level"),
    ]:
        with pytest.raises(rb.InputError, match=cause):
            rb.price_exotic(MODEL, product, own)
    with pytest.raises(rb.InputError, match=r"There is none for -0\.25 years"):
        rb.Asian([-0.5, -0.25, 1], 90, past=[84])


def test_a_digital_and_a_payoff_on_several_dates(backend):
    def digital(years):
        return MARKET.discount(years) * ndtr(
            (np.log(MARKET.forward(years) / 95) - 0.045 * years) / (0.3 * years**0.5)
        )

    products = [rb.Digital(1, 95), rb.Digital(1, 95, "put")]
    products.append(rb.Payoff([-1, 0, 0.5, 1], lambda spots: spots > 95, past=[99, 98]))
    found = rb.price_exotic(STILL, products, MARKET, paths=2**13, backend=backend)
    expected = [digital(1), MARKET.discount(1) - digital(1), 1 + digital(0.5) + digital(1)]
    assert_within(found.price, expected, allowed(found))


@pytest.mark.slow
def test_cash_dividends(backend):
    """QuantLib's test suite has 3.67 for this call."""
    market = rb.Market(40, 0.09, cash_dividends={2 / 12: 0.5, 5 / 12: 0.5})

    def black(spot=40, elapsed=0):
        cash = sum(0.5 * np.exp(-0.09 * (t - elapsed)) for t in market.cash_dividends)
        discount = np.exp(-0.09 * (time := 0.5 - elapsed))
        terms = {"forward": (spot - cash) / discount, "discount": discount}
        return float(rb.black_price(0.3, maturity=time, strike=40, kind="call", **terms))

    assert round(black(), 2) == 3.67
    delta, theta = (black(40.01) - black(39.99)) / 0.02, (black(elapsed=1e-5) - black()) / 1e-5
    row = {"maturity": 0.5, "strike": 40, "kind": "call", "quantity": 1}
    options = {"market": market, "paths": 2**15, "backend": backend}
    for book in pd.DataFrame([row]), pd.DataFrame([row | {"product": "asian", "fixings": 1}]):
        risk = rb.risk(book, STILL, spot_shocks=[-0.2], vol_shocks=[0], buckets=[], **options)
        for name, value in (
            ("value", black()),
            ("delta", delta),
            ("theta", theta),
            ("shocks", black(32) - black()),
        ):
            assert_within(getattr(risk, name), value, allowed(risk, name) + 1e-3 * abs(value))
        # A forward that moved in proportion to the spot would be 2.4% out.
        assert allowed(risk, "delta") < 0.01 * delta
        priced = rb.price_book(book, STILL, greeks=True, **options)
        assert priced.spot_delta[0] == pytest.approx(delta, rel=0.01)


def test_a_market_file_keeps_its_dividends_and_its_history(tmp_path):
    day = datetime.date(2027, 1, 15)
    market = rb.Market(
        90, date=day, cash_dividends={"2027-03-01": 1, 1: 2, -1: 3}, history={day: 91}
    )
    market.save(path := tmp_path / "market.json")
    assert rb.Market.load(path) == market
    assert '"version": 2' in path.read_text()
    np.testing.assert_allclose(market.forward([0.1, 0.2, 1]), [90, 89, 87])
    assert replace(market, date="2027-03-01").forward(0.5) == 90
    with pytest.raises(rb.InputError, match="more than the spot"):
        rb.Market(1, cash_dividends={1: 2})
