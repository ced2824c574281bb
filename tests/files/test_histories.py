"""Histories of closes as vendors give them, and what is named when they are doubtful."""

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from tests.support import MODEL

DAYS = pd.bdate_range("2026-10-01", "2027-01-14")
CLOSE = pd.Series(np.round(100 + np.arange(len(DAYS))[::-1] / 4, 2), DAYS)
BARS = pd.DataFrame({"Open": CLOSE, "High": CLOSE + 1, "Low": CLOSE - 1, "Close": CLOSE})
BARS = BARS.assign(Volume=2_946_377_396 + 10**8 * (np.arange(len(DAYS)) % 7)).rename_axis("Date")
ADJUSTED = BARS.assign(**{"Adj Close": 0.9 * CLOSE})
FIXINGS = "2026-10-16", "2026-11-17", "2027-01-15"
BOOK = pd.DataFrame([{"product": "asian", "dates": " ".join(FIXINGS), "strike": 0, "kind": "call"}])
RIGHT = (CLOSE[list(FIXINGS[:2])].sum() + 100) / 3


def mean_of_fixings(history, spot=100, **options):
    terms = {"spot": spot, "rate": 0, "dividend": 0, "date": "2027-01-15"}
    return rb.price_book(BOOK, MODEL, history=history, **terms, **options)["price"][0]


def by_ticker(frame, *tickers):
    """As yfinance's download gives it."""
    joined = pd.concat(dict.fromkeys(tickers, frame), axis=1, names=["Ticker", "Price"])
    return joined.swaplevel(axis=1)


def yahoos_page():
    page = ADJUSTED[::-1].rename(index=lambda day: f"{day:%b %-d, %Y}").astype(str)
    page = page.rename(columns={"Close": "Close Close price adjusted for splits."})
    event = pd.DataFrame({"Open": ["0.25 Dividend"]}, ["Nov 9, 2026"])
    return pd.concat([page, event]).rename_axis("Date").to_csv()


def stooqs_archive():
    rows = BARS.rename(columns=lambda name: f"<{name.upper()}>").rename(
        columns={"<VOLUME>": "<VOL>"}
    )
    labels = {
        "<TICKER>": "ABC.US",
        "<PER>": "D",
        "<DATE>": DAYS.strftime("%Y%m%d"),
        "<TIME>": "000000",
    }
    return pd.DataFrame(labels, DAYS).join(rows).to_csv(index=False)


POLISH = ["Otwarcie", "Najwyzszy", "Najnizszy", "Zamkniecie", "Wolumen"]
FILES = {
    "Yahoo": ADJUSTED.to_csv() + "2026-09-30,null,null,null,null,null,null\n",
    "Yahoo's page": yahoos_page(),
    "Stooq": BARS.to_csv(),
    "Stooq in Polish": BARS.set_axis(POLISH, axis=1).rename_axis("Data").to_csv(),
    "Stooq's archive": stooqs_archive(),
    "yfinance": by_ticker(ADJUSTED, "^SPX").to_csv(),
    "yfinance by ticker": by_ticker(ADJUSTED, "^SPX").swaplevel(axis=1).to_csv(),
    "yfinance with zones": BARS.tz_localize("Europe/Paris").to_csv(),
    "turnover in billions": BARS[["Close", "Volume"]].rename_axis("session").to_csv(),
    "seconds since 1970": pd.DataFrame(
        {"t": DAYS.as_unit("s").astype(int), "Close": CLOSE, "Volume": BARS["Volume"]}
    ).to_csv(index=False),
}
FRAMES = {
    "yfinance": by_ticker(ADJUSTED, "^SPX"),
    "yfinance by ticker": by_ticker(ADJUSTED, "^SPX").swaplevel(axis=1),
    "its closes": by_ticker(ADJUSTED, "^SPX")["Close"],
    "with zones": ADJUSTED.assign(Dividends=0.1).tz_localize("Asia/Tokyo"),
    "an index with no name": BARS.rename_axis(None),
}


@pytest.mark.parametrize("name", FILES)
def test_a_download_is_read_as_it_comes(name, tmp_path):
    (file := tmp_path / "prices.csv").write_text(FILES[name])
    assert mean_of_fixings(file, strict=True) == pytest.approx(RIGHT, rel=1e-14)


@pytest.mark.parametrize("name", FRAMES)
def test_so_is_a_frame(name):
    assert mean_of_fixings(FRAMES[name], strict=True) == pytest.approx(RIGHT, rel=1e-14)


@pytest.mark.parametrize("swapped", [False, True])
def test_several_tickers_are_refused(tmp_path, swapped):
    both = by_ticker(BARS, "AAA", "BBB")
    both = both.swaplevel(axis=1) if swapped else both
    both.to_csv(file := tmp_path / "prices.csv")
    for source in both, file:
        with pytest.raises(rb.InputError, match="has the prices of AAA and BBB"):
            mean_of_fixings(source)


@pytest.mark.parametrize("meaning", ["date", "history_date"])
def test_the_users_choice_of_columns_reaches_a_history(meaning):
    german = pd.DataFrame({"Tag": DAYS, "Valuta": DAYS.shift(2), "Erster": 1, "Schluss": CLOSE})
    german = german.reset_index(drop=True)
    with pytest.raises(rb.InputError, match='"history_date": "HEADER"'):
        mean_of_fixings(german)
    with pytest.raises(rb.InputError, match='"close": "HEADER"'):
        mean_of_fixings(german, columns={meaning: "Tag"})
    chosen = {meaning: "Tag", "close": "Schluss"}
    assert mean_of_fixings(german, columns=chosen, strict=True) == pytest.approx(RIGHT)


def before_november(factor):
    return CLOSE * np.where(DAYS < "2026-11-02", factor, 1)


IN_UTC = CLOSE.tz_localize("Europe/Paris").tz_convert("UTC")
DOUBTFUL = {
    "4 for 1": (before_november(4), "on 2026-11-02, which looks like a split"),
    "3 for 2": (before_november(1.5), "on 2026-11-02, which looks like a split"),
    "1 for 10": (before_november(0.1), "on 2026-11-02, which looks like a split"),
    "the range": (BARS.assign(Close=0.9 * CLOSE), "close of 2026-10-01.* outside that day's range"),
    "a row": (
        pd.DataFrame({"date": [*DAYS.strftime("%F"), "2026-13-01"], "close": [*CLOSE, 99]}),
        "'2026-13-01' is no date, so its close is left out",
    ),
    "the spot": (10 * CLOSE, "last close is 1000, on 2027-01-14, but the spot is 100"),
    "a lone high": (BARS[["High"]], "has no close, so its only numbers, High,"),
    "a series of highs": (BARS["High"], "is named High"),
    "an adjusted series": (ADJUSTED["Adj Close"], "is named Adj Close"),
    "yfinance's adjustment": (BARS.assign(Dividends=0.1), "auto_adjust=False"),
    "a zone": (IN_UTC, "run from Sunday to Thursday"),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_doubt_is_named_in_a_book_and_for_a_product(name):
    history, said = DOUBTFUL[name]
    with pytest.raises(rb.InputError, match=f"(?s)allows no assumption.*{said}"):
        mean_of_fixings(history, strict=True)
    market = rb.Market(100, date="2027-01-15", history=history)
    with pytest.warns(rb.AssumptionWarning) as caught:
        rb.price_exotic(MODEL, rb.Asian(FIXINGS, 0), market)
    assert any(pd.Series([str(warning.message)]).str.contains(said)[0] for warning in caught)


@pytest.mark.parametrize("zone", ["Europe/Paris", "Asia/Tokyo"])
def test_midnights_that_a_zone_has_shifted_keep_their_days(zone, tmp_path):
    shifted = CLOSE.tz_localize(zone).tz_convert("UTC")
    shifted.rename("close").rename_axis("date").to_csv(file := tmp_path / "closes.csv")
    for history in shifted, file:
        with pytest.warns(rb.AssumptionWarning, match="time zone"):
            assert mean_of_fixings(history) == pytest.approx(RIGHT, rel=1e-14)


def test_what_a_deal_takes_no_fixing_from_is_not_doubted():
    early_split = CLOSE * np.where(DAYS < "2026-10-09", 4, 1)
    assert mean_of_fixings(early_split, strict=True) == pytest.approx(RIGHT)
    crash = CLOSE * np.where(DAYS < "2026-11-02", 1.25, 1)
    assert mean_of_fixings(crash, strict=True) > RIGHT
