"""A book has the maturities and the rates of the chain that it came from."""

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from tests.files.chains import TODAY, made_up
from tests.support import assert_within

FLAT, HOURS = rb.RoughBergomi(0.1, 0, 0, 0.04), 6.5 / 24
LEVELS = {"spot": 4000, "rate": 0.04, "dividend": 0.01}


def with_symbols(rows, roots):
    days = rows.expiry.map("{:%y%m%d}".format)
    strikes = (1000 * rows.strike).map("{:08.0f}".format)
    return rows.assign(symbol=roots + days + rows.kind.str[0].str.upper() + strikes)


def days_left(book, **options):
    """From the price of a call at the money, as η is 0."""
    rows = pd.DataFrame(book).assign(forward=4000, discount=1)
    price = rb.price_book(rows, FLAT, paths=1024, dtype="float64", **options).price.to_numpy()
    vol = rb.implied_vol(price, maturity=1, strike=4000, forward=4000).vol
    return 365 * (vol / 0.2) ** 2


def market_of(weekly_root):
    """The third Friday of February, and the Friday after."""
    rows = made_up(days=(35, 42))
    rows = with_symbols(rows, np.where(rows.days == 35, "SPX", weekly_root))
    return rb.read_quotes(rows[["symbol", "bid", "ask"]], date=TODAY)


@pytest.mark.parametrize(
    ("book", "days"),
    [
        ({"symbol": ["SPX270219C04000000"]}, 35 - HOURS),
        ({"symbol": ["SPXW270219C04000000"]}, 35),
        ({"symbol": ["SPX270226C04000000"]}, 42),
        ({"symbol": ["SPX270220C04000000"]}, 35 - HOURS),
        ({"symbol": ["XYZ270219C04000000"]}, 35),
        ({"symbol": ["SPX270219C04000000"], "am_settlement": [0]}, 35),
        ({"expiry": ["2027-02-19"], "strike": 4000, "kind": "C", "am_pm": "AM"}, 35 - HOURS),
        ({"expiry": ["2027-02-19"], "strike": 4000, "kind": "C"}, 35),
    ],
    ids=str,
)
def test_a_contract_that_settles_at_the_open_is_shorter(book, days):
    assert_within(days_left(book, date=TODAY), days, 1e-3)


@pytest.mark.parametrize("weekly_root", ["SPXW", "SPX"])
@pytest.mark.parametrize(
    "book",
    [
        {"symbol": ["SPX270219C04000000"]},
        {"expiry": ["2027-02-19"], "strike": 4000, "kind": "C"},
    ],
    ids=["by symbol", "by date"],
)
def test_a_row_has_the_maturity_that_its_chain_gave_it(book, weekly_root):
    quotes = market_of(weekly_root)
    assert 365 * quotes.maturity[0] == pytest.approx(35 - HOURS * (weekly_root == "SPXW"))
    assert_within(days_left(book, market=quotes), 365 * quotes.maturity[0], 1e-3)


def test_a_deribit_contract_ends_at_eight_in_the_morning():
    book = {"symbol": ["BTC-19FEB27-4000-C"]}
    assert_within(days_left(book, date="2027-01-15 14:00"), 35 - 6 / 24, 1e-3)


def test_a_vix_option_settles_at_the_open_unless_its_years_are_given():
    book = pd.DataFrame({"expiry": ["2027-03-29", None], "maturity": [None, 0.2]})
    model, options = rb.RoughBergomi(0.1, 1, 0, 0.04), {"paths": 1024}
    rows = book.assign(strike=20, kind="call")
    found = rb.price_vix_book(rows, model, date=TODAY, rate=0, **options).price
    times = [(73 - HOURS) / 365, 0.2]
    expected = rb.price_vix(model, times, strike=0.2, kind="call", **options).price
    np.testing.assert_allclose(found, 100 * expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("own", "warning"),
    [({"rate": 0.75}, "looks like a percentage"), ({"discount": 0.1}, "implies an absurd rate")],
)
def test_a_vix_books_rates_are_checked_as_any_others(own, warning):
    book = pd.DataFrame([{"maturity": 0.25, "strike": 20, "kind": "call", **own}])
    with pytest.warns(rb.AssumptionWarning, match=warning):
        rb.price_vix_book(book, FLAT, paths=64)
