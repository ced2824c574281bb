"""Small books that state more than a European option does. All their numbers are made up."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from tests.files.test_cases import CASES
from tests.support import assert_within, exit_code

pytestmark = pytest.mark.usefixtures("native")
BOOKS, MODEL = CASES / "books", rb.RoughBergomi(0.1, 1.9, -0.8, 0.04)
MARKET = rb.Market(100, 0.03, 0.01, "2027-01-15")


def in_both_orders(name):
    frame = pd.read_csv(BOOKS / name, dtype=str)
    return frame, frame.iloc[:, ::-1]


def doubts_of(function, book, **options):
    with warnings.catch_warnings(record=True, action="always") as said:
        found = function(book, MODEL, market=MARKET, **options)
    return found, " ".join(str(each.message) for each in said)


@pytest.mark.parametrize(
    ("name", "value", "delta", "doubt"),
    [
        ("signed-reference.csv", -10.28, 0.786, ""),
        ("sold-to-open.csv", -10.28, 0.786, ""),
        ("bot-sld.csv", -10.28, 0.786, ""),
        ("listed-no-multiplier.csv", -10.28, 0.786, "usually on 100"),
        ("broker-description.csv", -10.28, 0.786, "usually on 100"),
        ("share-hedge-row.csv", 4000 + 437.4, 40 - 33.05, ""),
    ],
)
def test_totals(name, value, delta, doubt):
    for book in in_both_orders(name):
        risk, said = doubts_of(rb.risk, book)
        assert (doubt in said, bool(said)) == (True, bool(doubt))
        assert_within(risk.value, value, 4 * risk.value_stderr + risk.value_bias)
        assert_within(risk.delta, delta, 4 * risk.delta_stderr + risk.delta_bias)


@pytest.mark.parametrize(
    ("name", "row", "price", "allowed", "doubt"),
    [
        ("autocall-struck-earlier.csv", 0, 0.790, 1.5e-3, ""),
        ("barrier-as-fraction.csv", 1, 2.5, 0.1, "for that share of the spot, give 80"),
        ("note-names-a-product.csv", 0, 7.70, 0.04, "'hedge for barrier' is priced as a European"),
    ],
)
def test_prices(name, row, price, allowed, doubt):
    """`allowed` is what the default `tol` comes to."""
    for book in in_both_orders(name):
        priced, said = doubts_of(rb.price_book, book, max_paths=2**17)
        assert (doubt in said, bool(said)) == (True, bool(doubt))
        assert_within(priced.price[row], price, allowed)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("seasoned-asian.csv", "running_average is '120'.* a column past"),
        ("autocall-step-down.csv", "step_down is '10%'.* a trigger for each date"),
        ("asian-other-terms.csv", "(?s)average_type is.*strike_type is.*payment_date is"),
        ("barrier-continuous.csv", "monitoring is 'continuous'"),
        ("cash-dividend.csv", "ex_date is .* cash_dividends"),
        ("fx-spot-delta.csv", "delta_type is 'spot'"),
        ("misspelt-product.csv", "Did you mean 'asian'"),
    ],
)
def test_refusals(name, cause):
    for book in in_both_orders(name):
        with pytest.raises(rb.InputError, match=cause) as refusal:
            rb.price_book(book, MODEL, market=MARKET)
        assert "ignore" not in str(refusal.value)


def test_their_advice_leads_to_the_right_prices():
    seasoned, steps = (
        pd.read_csv(BOOKS / n) for n in ("seasoned-asian.csv", "autocall-step-down.csv")
    )
    seasoned = seasoned.iloc[:, :3].assign(dates=[np.arange(-8, 4) / 12], past="120 " * 9)
    steps = steps.drop(columns="step_down").assign(trigger="100% 90% 80%")
    priced = rb.price_book(pd.concat([seasoned, steps]), MODEL, market=MARKET, tol=3e-4)
    assert_within(priced.price, [14.97, 1.008], [0.035, 8e-4])
    market = rb.Market(4.5, 0.03, date="2027-01-15", cash_dividends={"2027-05-20": 0.12})
    book = pd.read_csv(BOOKS / "cash-dividend.csv").drop(columns="ex_date")
    with pytest.raises(rb.InputError, match=r"'\$0.12', but must be a yield"):
        rb.price_book(book, MODEL)
    priced = rb.price_book(book.drop(columns="dividend"), MODEL, market=market)
    assert_within(priced.price, 0.297, 0.002)


def test_dates_in_days():
    _, said = doubts_of(rb.price_book, BOOKS / "dates-in-days.csv", paths=1024)
    assert "up to 90, look like days" in said
    priced = rb.price_book(BOOKS / "dates-in-days.csv", MODEL, market=MARKET, time_unit="days")
    asian = rb.Asian(np.array([30, 60, 90]) / 365, 100)
    assert priced.price[0] == pytest.approx(rb.price_exotic(MODEL, asian, MARKET).price)


def test_a_vix_rate_in_percent():
    with pytest.warns(rb.AssumptionWarning, match="looks like a percentage"):
        rb.price_vix_book(BOOKS / "vix-rate-in-percent.csv", MODEL, paths=1024)
    with pytest.raises(rb.InputError, match="allows no assumption"):
        rb.price_vix_book(BOOKS / "vix-rate-in-percent.csv", MODEL, strict=True)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("misspelt-market.json", "the key 'dividends' is not known"),
        ("misspelt-market.json", "Did you mean 'dividend'?"),
        ("ragged-market.json", "rate is [[0.03], [0.1, 0.2]]"),
    ],
)
def test_a_bad_market_file(name, cause, capfd):
    flags = "--model", BOOKS / "model.json", "--market", BOOKS / name
    assert exit_code("price", BOOKS / "one-call.csv", *flags) == 2
    assert cause in capfd.readouterr().err


def test_symbols_of_no_known_form_are_named():
    with pytest.raises(
        rb.InputError, match="such as 'XSP 07/08/2027 95 P' in Symbol have no known"
    ):
        rb.risk(pd.DataFrame({"Symbol": ["XSP 07/08/2027 95 P"]}), MODEL, market=MARKET)
