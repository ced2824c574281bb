"""A book from one day to the next: its fixings, its hedges, and the curve's own risk."""

import datetime
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from benchmarks.exotics import MODEL
from gpu_rbergomi.engine.hardware import Machine
from gpu_rbergomi.files.books.models import parameters_of
from gpu_rbergomi.files.books.reader import read_book
from gpu_rbergomi.pricing.exotic.valuation import ExoticValuation
from tests.support import allowed, assert_within, exit_code

CURVED = replace(MODEL, xi=rb.ForwardVariance([0.1, 0.4, 1], [0.09, 0.03, 0.05]))
STRUCK, DAY = datetime.date(2027, 1, 15), datetime.timedelta(1)
QUARTERS = "2027-04-15 2027-07-15 2027-10-15 2028-01-15"
NOTE = {
    "product": "autocallable",
    "dates": QUARTERS,
    "trigger": 1,
    "coupon": 0.02,
    "protection": 0.7,
}
BOOK = pd.DataFrame(
    [
        NOTE | {"strike_date": STRUCK, "notional": 5000},
        {"product": "asian", "dates": QUARTERS, "strike": 95, "kind": "call", "quantity": 40},
        {"product": "variance_swap", "dates": QUARTERS, "strike_date": STRUCK, "notional": 2000},
        {"expiry": "2027-10-15", "strike": "90%", "initial": 100, "kind": "put", "quantity": 30},
        {"product": "future", "expiry": "2027-06-18", "strike": 101, "quantity": -5},
        {"product": "shares", "quantity": -10},
    ]
)


def read(rows, **options):
    return read_book(pd.DataFrame(rows), parameters_of(MODEL), **options)


@pytest.mark.parametrize("today", [STRUCK, STRUCK + 89 * DAY, STRUCK + 90 * DAY])
@pytest.mark.slow
def test_a_book_changes_by_what_its_risk_said(native, today):
    """The spot falls by 5% overnight. The second night ends on a fixing, and the third follows
    it."""
    closes = {STRUCK: 100, STRUCK + 90 * DAY: 95 if today < STRUCK + 90 * DAY else 98}
    spot = closes.get(today, 100)
    options = {"paths": 2**17, "spot_shocks": [-0.05], "vol_shocks": [0], "buckets": []}
    before, after = (
        rb.risk(BOOK, model, market=rb.Market(level, 0.03, 0.01, day), history=closes, **options)
        for model, level, day in (
            (CURVED, spot, today),
            (CURVED.rolled(1 / 365), 0.95 * spot, today + DAY),
        )
    )
    change, said = after.value - before.value, before.shocks.item() + before.rolled_theta / 365
    error = allowed(before, "value") + allowed(after, "value") + allowed(before, "shocks").item()
    assert_within(change, said, error + allowed(before, "rolled_theta") / 365)
    assert error < 0.2 * abs(change)
    by_greeks = -0.05 * spot * before.delta + (0.05 * spot) ** 2 / 2 * before.gamma
    if today == STRUCK:  # by a fixing the value bends too sharply for that
        assert by_greeks == pytest.approx(change, rel=0.15)


def test_on_a_quiet_day_a_book_changes_by_its_rolled_theta(native):
    book, market = BOOK[2:], rb.Market(100, 0.03, 0.01, STRUCK)
    options = {"history": {STRUCK: 100}, "paths": 2**17, "spot_shocks": [0], "vol_shocks": [0]}
    before = rb.risk(book, CURVED, market=market, **options)
    after = rb.risk(
        book, CURVED.rolled(5 / 365), market=replace(market, date=STRUCK + 5 * DAY), **options
    )
    error = allowed(before, "value") + allowed(before, "rolled_theta") * 5 / 365
    assert_within(after.value - before.value, before.rolled_theta * 5 / 365, error)
    assert abs(before.theta - before.rolled_theta) * 5 / 365 > error


@pytest.mark.slow
@pytest.mark.parametrize("product", [None, "asian"])
def test_with_no_vol_of_vol_the_curves_risk_is_blacks(backend, product):
    """The value is Black's for the total variance, whose moves are known."""
    book = pd.DataFrame([{"maturity": 0.8, "strike": 95, "kind": "put", "quantity": 1}])
    book = book.assign(product=product, fixings=1) if product else book
    options = {"paths": 2**15, "buckets": [0.05, 0.4, 2], "spot_shocks": [0], "vol_shocks": [0]}
    risk = rb.risk(book, replace(CURVED, eta=0), market=rb.Market(100), backend=backend, **options)
    vols = np.sqrt(0.038 + np.array([-1e-6, 1e-6]))
    (slope,) = np.diff(rb.black_price(vols, maturity=1, strike=95, kind="put", forward=100)) / 2e-6
    by_segment = 2 * slope * np.array([0.015, 0.015 + 0.3 * 0.03**0.5, 0.4 * 0.05**0.5, 0])
    for name, value in ("vega_by_segment", by_segment), ("rolled_theta", -0.09 * slope):
        assert_within(getattr(risk, name), value, allowed(risk, name) + 3e-3 * np.abs(value))
        assert (allowed(risk, name) <= 0.25 * np.abs(value)).all()
    assert risk.vega_by_segment.sum() == pytest.approx(risk.vega)


def test_the_vega_of_a_segment_is_that_of_a_moved_curve(native):
    book = pd.DataFrame([{"maturity": 2, "strike": 90, "kind": "put", "quantity": 1}])
    risk = rb.risk(book, MODEL, market=rb.Market(100), buckets=[0.25, 1], paths=2**16)
    models = [
        replace(MODEL, xi=rb.ForwardVariance([0.25, 1, 2], (0.2 + step * 0.01 * row) ** 2))
        for row in np.eye(3)
        for step in (-1, 1)
    ]
    prices = rb.price(models, 2, strike=90, forward=100, paths=2**17).price.reshape(3, 2)
    assert_within(
        risk.vega_by_segment, np.diff(prices)[:, 0] / 0.02, 1.3 * allowed(risk, "vega_by_segment")
    )
    assert (allowed(risk, "vega_by_segment") < 0.04 * risk.vega_by_segment).all()
    assert risk.rolled_theta == risk.theta


def test_many_strikes_have_the_greeks_of_their_rows(native):
    strikes = np.linspace(80, 112, 90)
    book = pd.DataFrame({"maturity": 0.25, "strike": strikes, "kind": ["P", "C"] * 45})
    book = book.assign(quantity=1.2 + np.cos(strikes))
    options = {"market": rb.Market(100, 0.05), "paths": 2**14}
    risk, rows = rb.risk(book, MODEL, **options), rb.price_book(book, MODEL, greeks=True, **options)
    for total, column in ("delta", "spot_delta"), ("gamma", "spot_gamma"), ("vega", "vega"):
        assert getattr(risk, total) != pytest.approx(rows[column] @ book.quantity, rel=1e-10)
        assert_within(
            getattr(risk, total), rows[column] @ book.quantity, getattr(risk, f"{total}_stderr")
        )


def test_shares_futures_and_forwards():
    book = pd.DataFrame(
        {"type": ["Stock", "FUT", "forward"], "maturity": [None, 2, 2], "quantity": [1, 10, 100]}
    )
    risk = rb.risk(
        book, MODEL, market=rb.Market(100, 0.05, 0.01), spot_shocks=[0.1], vol_shocks=[0.05]
    )
    held = 10 * np.exp(0.08) + 100 * np.exp(-0.02)
    assert (risk.value, risk.vega, risk.statuses) == (pytest.approx(100), 0, {"ok": 3})
    assert_within(
        [risk.delta, risk.gamma, risk.shocks.item()], [1 + held, 0, 10 * (1 + held)], 1e-5
    )
    assert risk.theta == pytest.approx(-0.04 * 100 * held, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "days", "is_doubted"),
    [
        ({}, 0, False),
        ({}, 1, True),
        ({"initial": 100}, 1, False),
        ({"dates": "2027-04-16 2027-07-16 2027-10-15"}, 0, False),
        ({"dates": "2027-04-16 2027-07-16 2027-10-15"}, 1, True),
        ({"dates": "3M 6M"}, 1, False),
        ({"dates": "3M 6M", "Trade Date": STRUCK}, 1, True),
        ({"dates": None, "expiry": "2028-01-15", "fixings": 4}, 0, False),
        ({"dates": None, "expiry": "2028-01-15", "fixings": 4}, 1, True),
    ],
)
def test_a_deal_that_is_struck_again_gets_a_warning(changes, days, is_doubted):
    book = read([NOTE | changes], market=rb.Market(95, date=STRUCK + days * DAY))
    assert ["struck earlier" in line for line in book.diagnostics.warnings] == [True] * is_doubted


def test_a_daily_knock_in_takes_the_historys_days():
    closes = pd.Series(100.0, pd.bdate_range(STRUCK, "2027-02-12")).drop("2027-01-18")
    closes["2027-02-01"] = 69
    row = NOTE | {"strike_date": STRUCK, "knock_in_dates": "Daily"}
    market = rb.Market(90, date="2027-02-15")
    note = read([row], market=market, history=closes).exotics[0].product
    assert (note.initial, note.past) == (100, (*closes[1:], 90))
    assert len(note.future_dates) == np.busday_count("2027-02-16", "2028-01-15") + 1
    with pytest.raises(rb.InputError, match=r"2027-01-25 .* the history has no close"):
        read([row], market=market, history=closes.drop(closes["2027-01-25":"2027-02-05"].index))


@pytest.mark.parametrize(
    "text",
    [
        "Date,Open,Close,Adj Close,Volume\n2027-01-15,1,100,50,7\n2027-01-18,1,null,,\n",
        "observation_date;SP500\n18.01.2027;.\n15.01.2027;100,0\n",
    ],
)
def test_a_history_is_read_from_a_file(tmp_path, text, native):
    (history := tmp_path / "closes.csv").write_text(text)
    assert dict(rb.Market(90, history=history).history) == {STRUCK: 100}
    BOOK[:1].to_csv(book := tmp_path / "book.csv", index=False)
    MODEL.save(model := tmp_path / "model.json")
    flags = "--model", model, "--spot", 95, "--rate", 0, "--dividend", 0, "--date", "2027-01-18"
    assert exit_code("price", book, *flags, "--history", history, "--strict", "--paths", 1024) == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2027-01-15,100\n2027-01-18,101\n", "has no header"),
        ("date,a,b\n2027-01-15,1,2\n", "no one column that is the close"),
        ("date,close\n2027-01-15,1\n2027-01-15,2\n", "both 1 and 2 on 2027-01-15"),
        ("date,close\n2027-01-15,1\n2027-01-18,about 2\n", "row 3.*about 2"),
        ("date,close\n", "no rows"),
    ],
)
def test_a_history_in_doubt_is_refused(tmp_path, text, cause):
    (history := tmp_path / "closes.csv").write_text(text)
    with pytest.raises(rb.InputError, match=cause):
        rb.Market(90, history=history)


def test_a_notional_counts_where_the_price_is_a_share_of_it():
    options = {"positions": True, "market": rb.Market(100, date=STRUCK), "history": {STRUCK: 100}}
    assert read(BOOK, **options).weight.tolist() == [5000, 40, 2000, 30, -5, -10]
    book = read(BOOK.assign(notional=7, quantity=2), **options)
    assert book.weight.tolist() == [14, 2, 14, 2, 2, 2]
    assert "notional is not used in rows 1, 3, 4 and 5" in book.diagnostics.warnings[0]


def test_a_stray_row_among_exotics_is_its_own_fault_and_not_the_books():
    book = pd.DataFrame({"product": ["asian", "asain", "asian", "total"], "dates": "3M 6M"})
    found = read(book.assign(strike=100, kind="call"), market=rb.Market(100))
    assert list(found.exotics) == [0, 2]
    assert "Did you mean 'asian'" in found.faults[1]
    assert "names no exotic that is known" in found.faults[3]


def test_too_many_shocks_are_refused_at_once():
    for count, cause in (
        (2001, "has 2,001 numbers, but may have 1,001"),
        (400, "make 160,000 shocks"),
    ):
        shocks = np.linspace(-0.1, 0.1, count)
        with pytest.raises(rb.InputError, match=cause):
            rb.risk("no such file", spot_shocks=shocks, vol_shocks=shocks)


def test_risk_carries_on_after_a_kill(native, tmp_path, monkeypatch):
    MODEL.save(model := tmp_path / "model.json")
    BOOK[1:].to_csv(book := tmp_path / "book.csv", index=False)
    command = "risk", book, "--model", model, "--spot", 100, "--date", STRUCK, "--paths", 2048, "-o"
    finish, had_work = Machine.finish, []

    def watched(machine, parts, record):
        had_work.append(not all(part.is_finished for part in parts))
        finish(machine, parts, record)

    monkeypatch.setattr(Machine, "finish", watched)
    assert exit_code(*command, whole := tmp_path / "whole.csv") == 0
    with mock.patch.object(ExoticValuation, "shocked", side_effect=KeyboardInterrupt):
        assert exit_code(*command, stopped := tmp_path / "stopped.csv") == 130
    had_work.clear()
    assert exit_code(*command, stopped) == 0
    assert (sum(had_work), had_work[-1], len(had_work) > 5) == (1, True, True)
    assert stopped.read_bytes() == whole.read_bytes()
    assert not list(tmp_path.glob("*.resume"))
