"""Calendars, the schedules that are made on them, and products whose times are calendar dates."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.products import schedules
from gpu_rbergomi.products.calendar import are_open
from tests.support import MODEL, ROOT, rbergomi

pytestmark = pytest.mark.usefixtures("native")

TODAY = datetime.date(2027, 1, 15)
HOLIDAYS = ["2026-07-03", "2026-09-07", "2026-11-26", "2026-12-25", "2027-01-01"]
DAYS = pd.bdate_range("2026-07-01", "2027-01-14").drop(pd.to_datetime(HOLIDAYS))
CLOSES = pd.Series(100 + np.arange(len(DAYS))[::-1] / 10, DAYS)
NOTE = {"product": "autocallable", "strike_date": "2026-07-15", "dates": "2027-04-15"}
NOTE |= {"trigger": 1, "coupon": 0.02, "protection": 0.7, "knock_in_dates": "daily"}


def market(calendar=None, history=CLOSES, spot=100):
    return rb.Market(spot, 0.03, date=TODAY, history=history, calendar=calendar)


def years(*dates):
    return [(datetime.date.fromisoformat(date) - TODAY).days / 365 for date in dates]


def as_dates(times):
    return [str(TODAY + datetime.timedelta(round(365 * time))) for time in times]


def price(row, **options):
    return rb.price_book(pd.DataFrame([row]), MODEL, paths=1024, **options)["price"][0]


@pytest.mark.parametrize(
    ("calendar", "closed"),
    [
        (None, []),
        ("XNYS", ["2026-12-25", "2027-01-01"]),
        ("nyse", ["2026-12-25", "2027-01-01"]),
        ("XLON", ["2026-12-25", "2026-12-28", "2027-01-01"]),
        (["2026-12-24"], ["2026-12-24"]),
    ],
)
def test_the_weekdays_that_are_closed(calendar, closed):
    days = pd.date_range("2026-12-19", "2027-01-03")
    is_open = are_open(market(calendar).calendar, np.array([day.toordinal() for day in days]))
    assert not is_open[days.day_of_week > 4].any()
    assert [str(day.date()) for day in days[~is_open & (days.day_of_week < 5)]] == closed


def test_years_whose_holidays_are_not_published_have_their_weekdays():
    days = np.arange(7) + datetime.date(2150, 1, 5).toordinal()
    assert are_open("XSHG", days).tolist() == [True] * 5 + [False] * 2


@pytest.mark.parametrize(
    ("calendar", "said"),
    [("XNSY", "exchange's code.*Did you mean"), (5, "list of holidays"), (["soon"], "A holiday")],
)
def test_a_bad_calendar_is_named(calendar, said):
    with pytest.raises(rb.InputError, match=said):
        market(calendar)


@pytest.mark.parametrize("calendar", ["XNYS", HOLIDAYS, []])
def test_a_calendar_is_saved_in_a_version_that_older_releases_refuse(calendar, tmp_path):
    market(calendar).save(file := tmp_path / "market.json")
    assert json.loads(file.read_text())["version"] == 3
    assert rb.Market.load(file) == market(calendar) != market()


@pytest.mark.parametrize(("calendar", "february"), [(None, "2027-02-15"), ("XNYS", "2027-02-16")])
def test_monthly_fixings_fall_on_the_day_of_the_month_or_the_next_that_is_open(calendar, february):
    dates = "2026-08-17 2026-09-15 2026-10-15 2026-11-16 2026-12-15 2027-01-15"
    dates += f" {february} 2027-03-15 2027-04-15 2027-05-17 2027-06-15 2027-07-15"
    asian = {"product": "asian", "strike_date": "2026-07-15", "strike": 100, "kind": "call"}
    by_count = price(asian | {"expiry": "2027-07-15", "fixings": 12}, market=market(calendar))
    assert by_count == price(asian | {"dates": dates}, market=market(calendar))


@pytest.mark.parametrize("count", [2, 5, 52, 100, 200, 250, 252])
def test_any_count_of_fixings_falls_on_trading_days(count):
    times = schedules.spaced(market("XNYS"), *years("2026-07-15", "2027-07-15"), count, pytest.fail)
    days = np.round(365 * times).astype(int) + TODAY.toordinal()
    assert (len(days), are_open("XNYS", days).all()) == (min(count, 251), True)
    assert (np.diff(days) > 0).all()
    assert np.diff(days).max() <= 365 / count + 5


def test_more_fixings_than_trading_days_are_refused_only_by_a_calendar():
    assert len(schedules.spaced(market(), 0, 1, 365, pytest.fail)) == 365
    with pytest.raises(rb.InputError, match="365 fixings, but only 25"):
        schedules.spaced(market("XNYS"), 0, 1, 365, pytest.fail)


def test_a_fixing_that_is_rolled_over_a_weekday_with_no_close_says_so():
    said = []
    times = schedules.spaced(market(), *years("2026-10-26", "2027-01-26"), 3, said.append)
    assert as_dates(times) == ["2026-11-27", "2026-12-28", "2027-01-26"]
    assert "no close for 2026-11-26. " in said[0]


def test_a_week_of_missing_closes_is_never_passed_over():
    stale = CLOSES[:"2027-01-08"]
    with pytest.warns(rb.AssumptionWarning, match="2027-01-11, 2027-01-12, 2027-01-13 and"):
        price(NOTE, market=market(history=stale))
    with pytest.raises(rb.InputError, match="2027-01-11 was a trading day, but the history has no"):
        price(NOTE, market=market("XNYS", stale))
    assert price(NOTE, market=market("XNYS"), strict=True) > 0.9


def test_a_listed_date_on_a_holiday_takes_the_next_close_if_there_is_a_calendar():
    asian = {"product": "asian", "dates": "2026-11-26 2027-01-15", "strike": 0, "kind": "call"}
    assert price(asian, market=market("XNYS")) == (CLOSES["2026-11-27"] + 100) / 2
    with pytest.raises(rb.InputError, match=r'2026-11-26 .* as in calendar="XNYS"'):
        price(asian, market=market())


@pytest.mark.parametrize("header", ["", "holiday\n"])
def test_the_command_takes_an_exchange_or_a_file_of_holidays(tmp_path, header):
    pd.DataFrame([NOTE | {"dates": "2027-01-15"}]).to_csv(tmp_path / "book.csv", index=False)
    CLOSES.rename("close").rename_axis("date").to_csv(tmp_path / "closes.csv")
    (tmp_path / "holidays.csv").write_text(header + "\n".join(HOLIDAYS[1:]))
    flags = "--spot", 100, "--rate", 0, "--dividend", 0, "--date", TODAY, "--history", "closes.csv"
    command = "price", "book.csv", "--model", ROOT / "examples/model.json", *flags, "--strict"
    calendars = [], ["--calendar", "XNYS"], ["--calendar", "holidays.csv"]
    codes = [rbergomi(*command, *more, cwd=tmp_path).returncode for more in calendars]
    assert codes == [2, 0, 0]


WRITTEN = "2026-10-15", "2027-04-15", "2027-07-15"
FORMS = {
    "text": list(WRITTEN),
    "dates": [datetime.date.fromisoformat(day) for day in WRITTEN],
    "pandas": pd.to_datetime(WRITTEN),
    "numpy": np.array(WRITTEN, "datetime64[ns]"),
    "mixed": [WRITTEN[0], *years(*WRITTEN[1:])],
}


@pytest.mark.parametrize("form", FORMS)
def test_products_take_calendar_dates(form):
    def products(dates, struck):
        return [
            rb.Asian(dates, 100),
            rb.Digital(dates[1], 100),
            rb.ForwardStart(dates[0], dates[2], 1),
            rb.Autocallable(dates, 1.1, 0.02, 0.7, strike_date=struck, knock_in_dates=dates),
        ]

    dated, plain = products(FORMS[form], "2026-07-15"), products(years(*WRITTEN), -184 / 365)
    expected = rb.price_exotic(MODEL, plain, market(), paths=1024).price
    assert (rb.price_exotic(MODEL, dated, market(), paths=1024).price == expected).all()
    book = rb.price_book(pd.DataFrame({"product": dated}), MODEL, market=market(), paths=1024)
    np.testing.assert_allclose(book["price"], expected, rtol=1e-12)
    assert "'2026-10-15'" in repr(dated[0])


@pytest.mark.parametrize(
    ("product", "said"),
    [
        (lambda: rb.Asian(WRITTEN[::-1], 100), r"dates\[1\] .* must be later"),
        (lambda: rb.Asian(["2027-02-30"], 100), r"dates\[0\] is '2027-02-30', but must be a date"),
        (lambda: rb.Asian("daily", 100), "Give an expiry"),
        (lambda: rb.Asian([1], 100, expiry=1), "Give an expiry"),
        (lambda: rb.Asian("daily", 100, expiry=1, initial=90), "needs the strike_date"),
        (lambda: rb.Asian(WRITTEN, -1), "strike is -1"),
        (lambda: rb.VarianceSwap([0.25, 0.5], days_per_year=252), "about 4 times a year"),
    ],
)
def test_bad_times_are_named(product, said):
    with pytest.raises(rb.InputError, match=said):
        rb.price_exotic(MODEL, product(), market())


def test_a_calendar_date_needs_the_markets():
    with pytest.raises(rb.InputError, match="2027-04-15 is a calendar date, so the market needs"):
        rb.price_exotic(MODEL, rb.Digital("2027-04-15", 100), rb.Market(100))


def test_daily_variance_over_252_days_a_year(backend):
    """With no vol of vol, the days to come add ξ times their length, and a little for the drift."""
    flat, terms = rb.RoughBergomi(0.1, 0, 0, 0.04), {"strike_date": "2027-01-04"}
    swap = rb.VarianceSwap("daily", expiry="2027-01-22", days_per_year=252, **terms)
    exchange = market([*HOLIDAYS, "2027-01-18"])
    found = rb.price_exotic(flat, swap, exchange, paths=4096, backend=backend)
    so_far = np.square(np.diff(np.log([*CLOSES["2027-01-04":], 100]))).sum()
    returns = 9 + 4  # as the 18th is a holiday
    expected = 252 / returns * (so_far + 0.04 * 7 / 365) * np.exp(-0.03 * 7 / 365)
    assert abs(found.price - expected) < 4 * found.price_stderr + found.price_bias + 1e-5
    row = {"product": "variance_swap", "dates": "daily", "expiry": "2027-01-22", **terms}
    book = pd.DataFrame([row | {"days_per_year": 252}])
    priced = rb.price_book(book, flat, market=exchange, paths=4096, backend=backend)
    assert priced["price"][0] == pytest.approx(found.price, rel=1e-9)


def test_a_market_from_a_chain_takes_a_history_and_a_calendar():
    quotes = rb.read_quotes(ROOT / "examples/chain.csv")
    found = rb.Market.from_quotes(quotes, history=CLOSES, calendar="XNYS")
    assert (len(found.history), found.calendar) == (len(CLOSES), "XNYS")


def test_a_morning_expiry_is_without_the_dividend_of_its_day():
    paying = rb.Market(100, date=TODAY, cash_dividends={"2027-03-19": 3})
    book = pd.DataFrame({"symbol": ["SPX270319C00050000", "SPXW270319C00050000"]})
    priced = rb.price_book(book, MODEL, market=paying)
    np.testing.assert_allclose(priced["price"], 97 - 50, atol=0.02)
    assert paying.forward([62 / 365, 62.5 / 365]).tolist() == [100, 100]
