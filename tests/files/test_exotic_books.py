"""Exotics in a book, beside vanillas."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from benchmarks.exotics import MARKET, MODEL, MONTHS
from gpu_rbergomi.baskets.holdings import Holding
from gpu_rbergomi.books.pricing import price_rows
from gpu_rbergomi.engine.saved_work import SavedWork
from gpu_rbergomi.files.books.models import parameters_of
from gpu_rbergomi.files.books.reader import read_book
from gpu_rbergomi.pricing.job import open_job
from tests.support import ROOT, SIGMAS, assert_within, exit_code

BOOK = ROOT / "examples/exotic_book.csv"
DATED = replace(MARKET, date="2027-01-01")
VANILLA = {"maturity": 1, "strike": 100, "kind": "put"}
ASIAN = VANILLA | {"product": "asian", "fixings": 4}
NOTE = {
    "product": "autocallable",
    "dates": "6M 1Y",
    "trigger": 1,
    "coupon": 0.02,
    "protection": 0.7,
}


def read(*rows, market=DATED, **options):
    return read_book(pd.DataFrame(rows), parameters_of(MODEL), market=market, **options)


@pytest.mark.parametrize(
    ("row", "product"),
    [
        (ASIAN, rb.Asian(MONTHS[2::3], 100, "put")),
        (ASIAN | {"strike": "95%", "kind": "C", "note": "Asian call"}, rb.Asian(MONTHS[2::3], 95)),
        (ASIAN | {"dates": "3M 6M 9M 1Y"}, rb.Asian(MONTHS[2::3], 100, "put")),
        (VANILLA | {"product": "Asian", "dates": "0,5; 1"}, rb.Asian([0.5, 1], 100, "put")),
        (VANILLA | {"product": "Asian", "dates": "[0.5,1]"}, rb.Asian([0.5, 1], 100, "put")),
        (VANILLA | {"product": "Asian", "dates": [1 / 3, 1]}, rb.Asian([1 / 3, 1], 100, "put")),
        (
            VANILLA
            | {"product": "bermudan", "dates": "2027-03-15|2028-01-01", "style": "Bermudan"},
            rb.Bermudan([0.2, 1], 100),
        ),
        (
            ASIAN | {"product": "Barrier option", "barrier": "80%", "knock": "Down-and-In"},
            rb.Barrier(MONTHS[2::3], 100, 80, "down_in", "put"),
        ),
        (
            VANILLA | {"product": "Forward Start", "start": "6M", "strike": "105%"},
            rb.ForwardStart(0.5, 1, 1.05, "put"),
        ),
        (
            ASIAN | {"product": "variance_option", "strike": 0},
            rb.VarianceOption(MONTHS[2::3], 0, "put"),
        ),
        ({"product": "vol swap", "dates": "0.5 1"}, rb.VolatilitySwap([0.5, 1])),
        (
            {"product": "cliquet", "dates": "1", "local_floor %": -3, "local_cap": "3%"},
            rb.Cliquet([1], -0.03, 0.03),
        ),
        (
            {"product": "autocall", "dates": "1", "trigger": 1, "coupon": "2%", "protection": 0.7},
            rb.Autocallable([1], 1, 0.02, 0.7),
        ),
        (
            ASIAN | {"average_type": "Arithmetic", "frequency": "Quarterly"},
            rb.Asian(MONTHS[2::3], 100, "put"),
        ),
        (
            ASIAN
            | {
                "maturity": 0.5,
                "strike_date": "-6M",
                "past": "84; 86,5",
                "initial": 80,
                "strike": "110%",
            },
            rb.Asian(
                [-0.25, 0, 0.25, 0.5],
                1.1 * 80,
                "put",
                past=[84, 86.5],
                initial=80,
                strike_date=-0.5,
            ),
        ),
        (
            NOTE
            | {
                "trigger": "- 95 %",
                "coupon": [0.01, 0.02],
                "coupon_barrier": "80%",
                "memory": "Yes",
            },
            rb.Autocallable(
                [0.5, 1], [np.inf, 0.95], [0.01, 0.02], 0.7, coupon_barrier=0.8, memory=True
            ),
        ),
        (
            NOTE
            | {"dates": "15 Mar 2027, Jan 1, 2028", "knock_in_dates": "3M 6M", "memory": False},
            rb.Autocallable([0.2, 1], 1, 0.02, 0.7, knock_in_dates=[0.25, 0.5]),
        ),
        (VANILLA | {"product": "Binary"}, rb.Digital(1, 100, "put")),
        ({"product": "Variance Swap", "dates": "1", "strike": 0.04}, rb.VarianceSwap([1], 0.04)),
        ({"product": rb.Payoff([1], np.ravel)}, rb.Payoff([1], np.ravel)),
    ],
)
def test_a_row_is_read_as_its_product(row, product):
    book = read(VANILLA, row)
    assert (book.faults, book.is_live.tolist()) == ({}, [True, False])
    assert book.exotics == {1: Holding.on_one(product, MODEL, MARKET)}


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        (ASIAN | {"fixings": None}, "needs dates, or a number of fixings"),
        (ASIAN | {"kind": None}, "needs a kind"),
        (ASIAN | {"fixings": 2.5}, "must be a whole number"),
        (ASIAN | {"dates": "0.5 1"}, "2 dates, but 4 fixings"),
        (ASIAN | {"fixings": None, "dates": "12"}, "use the column fixings"),
        (ASIAN | {"fixings": None, "dates": "0.7 0.5 1"}, "must be later"),
        (ASIAN | {"fixings": None, "dates": "2026-12-01 2028-01-01"}, "has passed"),
        (ASIAN | {"fixings": None, "dates": "monthly"}, "must be a number of years"),
        (ASIAN | {"barrier": 80}, "asian takes no barrier"),
        (ASIAN | {"log_strike": 0}, "takes no log_strike"),
        (ASIAN | {"averaging": "geometric"}, "does not allow for"),
        (ASIAN | {"style": "American"}, "does not allow for"),
        (ASIAN | {"type": "quanto Asian call"}, "does not allow for"),
        (ASIAN | {"Avg Price": 104}, "spots on those that have passed"),
        (ASIAN | {"frequency": "daily"}, "does not allow for"),
        (ASIAN | {"past": 95}, "past has 1 spot, but must have one for each of the 0 dates"),
        (ASIAN | {"strike": "95%", "fixings": None, "dates": "0 1"}, "needs its initial"),
        (NOTE | {"dates": "-3M 3M", "past": 90}, "needs its initial level"),
        (NOTE | {"trigger": "1 0.9 0.8"}, "trigger has 3 numbers"),
        (NOTE | {"memory": "perhaps"}, "must be True or False"),
        (NOTE | {"initial": "100%"}, "must be a spot"),
        (NOTE | {"strike_date": "2027-02-01"}, "must not be after today"),
        (NOTE | {"initial": 90, "knock_in_dates": "daily"}, "needs the strike_date"),
        ({"product": "future", "symbol": "ES270319C05000000"}, "its symbol is an option's"),
        (ASIAN | {"product": "barrier", "barrier": 80, "knock": "DO", "rebate": 2}, "rebate is"),
        (ASIAN | {"product": "barrier", "barrier": 80, "knock": "up_in"}, "crossed it already"),
        (ASIAN | {"product": "barrier", "knock": "up_in"}, "needs a barrier"),
        (VANILLA | {"barrier": 80}, "a European option takes no barrier"),
        (VANILLA | {"product": "lookback"}, "not a European call or put"),
        ({"product": rb.Asian([1], 100), "strike": 90}, "holds its product takes no strike"),
    ],
)
def test_a_row_that_would_be_misread_is_at_fault_and_stops_no_other(row, fault):
    book = read(VANILLA, row, ASIAN)
    assert list(book.faults) == [1]
    assert fault in book.faults[1]
    assert (list(book.exotics), book.is_live.tolist()) == ([2], [True, False, False])


def test_a_variance_swap_that_looks_struck_at_a_vol():
    (line,) = read({"product": "variance swap", "dates": "1", "strike": "20%"}).diagnostics.warnings
    assert "If it is a vol, give 0.04" in line


def test_a_rows_own_market_and_model_win():
    curved = rb.Market(100, [0.01, 0.05], 0.0, maturities=[0.5, 1])
    book = read(ASIAN | {"spot": 90}, ASIAN | {"rate": 0.02, "eta": 1}, market=curved)
    assert book.exotics[0][1:3] == (MODEL, replace(curved, spot=90))
    assert book.exotics[1][1:3] == (replace(MODEL, eta=1), rb.Market(100, 0.02))


def test_a_book_gives_what_each_function_gives(backend):
    products = [None, rb.Asian([0.5, 1], 100), rb.Autocallable([0.5, 1], 1, 0.02, 0.7)]
    book = pd.DataFrame([VANILLA, {}, {}]).assign(product=products)
    options = {"paths": 1024, "greeks": True, "backend": backend}
    priced = rb.price_book(book, MODEL, market=MARKET, **options)
    exotic = rb.price_exotic(MODEL, products[1:], MARKET, **options)
    vanilla = rb.price_book(pd.DataFrame([VANILLA]), MODEL, market=MARKET, **options)
    for column in "price", "price_stderr", "spot_delta", "spot_gamma_stderr", "vega_bias":
        expected = [*vanilla[column], *getattr(exotic, column.removeprefix("spot_"))]
        np.testing.assert_allclose(priced[column], expected, rtol=1e-12)
    assert priced.implied_vol.isna().tolist() == [False, True, True]
    assert priced.price_bias.tolist()[1:] == exotic.price_bias.tolist()


def test_an_exotic_that_is_a_vanilla_has_the_vanillas_risk(native):
    row = {"maturity": 0.5, "strike": 98, "kind": "put", "quantity": -30}
    books = pd.DataFrame([row]), pd.DataFrame([row | {"product": "asian", "fixings": 1}])
    vanilla, exotic = (
        rb.risk(each, MODEL, market=MARKET, paths=2**17).to_frame() for each in books
    )
    errors = SIGMAS * np.hypot(vanilla.stderr, exotic.stderr) + vanilla.bias + exotic.bias
    assert_within(exotic.value, vanilla.value, errors)
    assert (errors <= 0.1 * vanilla.value.abs() + 0.5).all()


def test_a_bermudan_keeps_a_good_rule_under_shocks(native):
    row = {"product": rb.Bermudan(MONTHS[2::3], 100), "quantity": 1}
    options = {"spot_shocks": [-0.2, 0.1], "vol_shocks": [0.05], "tol": 3e-4}
    found = rb.risk(pd.DataFrame([row]), MODEL, market=MARKET, **options)
    for spot, gain in zip((80, 110), found.shocks[:, 0], strict=True):
        moved = replace(MODEL, xi=0.25**2), row["product"], replace(MARKET, spot=spot)
        assert_within(found.value + gain, rb.price_exotic(*moved, tol=3e-4).price, 3 * 0.03)


def test_a_stopped_run_carries_on_to_the_same_prices(native, tmp_path):
    def price(progress, saved):
        job = open_job(progress, tol=5e-4)
        job.engine.saved = saved
        return price_rows(read_book(BOOK, parameters_of(MODEL), market=MARKET), job)

    said, first, second = [], [], []
    expected = price(lambda *work: first.append(work), SavedWork(tmp_path, said.append))
    found = price(lambda *work: second.append(work), SavedWork(tmp_path, said.append))
    np.testing.assert_equal(found.exotics.columns(), expected.exotics.columns())
    assert (len(first) > 2, second, len(said)) == (True, [], 1)


def test_the_commands_take_the_book(native, tmp_path):
    MODEL.save(model := tmp_path / "model.json")
    flags = "--model", model, "--spot", 100, "--rate", 0.03, "--dividend", 0.01
    assert exit_code("price", BOOK, *flags, "-o", tmp_path / "prices.jsonl") == 0
    rows = list(map(json.loads, (tmp_path / "prices.jsonl").read_text().splitlines()))
    assert_within([row["price"] for row in rows[1:4]], [4.779, 4.415, 0.98995], [0.1, 0.1, 1e-3])
    assert exit_code("risk", BOOK, *flags, "-o", tmp_path / "risk.csv") == 0
    value = sum(row["price"] * float(row["quantity"]) for row in rows)
    assert pd.read_csv(tmp_path / "risk.csv").value[0] == pytest.approx(value)
