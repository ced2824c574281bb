"""Small files in the shapes that vendors and desks use. All their numbers are made up."""

import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from tests.support import assert_within

CASES = Path(__file__).parent / "cases"
DAY = {"date": "2027-01-04"}
RATES = {"spot": 4000, "rate": 0.04, "dividend": 0.01}

# Days to each expiry, its forward, and the vol at the money.
INDEX = [46, 102, 193], [4015.15, 4033.68, 4063.96], 0.2
COIN = [46, 102, 193], [50000] * 3, 0.6
ETF = [46, 165, 347], [502.53, 509.12, 519.38], 0.14
YEARS = [182, 365, 730], [4060.29, 4121.82, 4247.35], 0.2
LAST_TRADE = "from the latest trade"

CHAINS = [
    (
        "american-etf-no-style-column.csv",
        {"american": True, "spot": 500, "rate": 0.05, "dividend": 0.01},
        ETF,
        [],
    ),
    ("american-etf-no-style-column.csv", {"american": True}, ETF, ["agree best with spot 500"]),
    ("cboe-2011-symbols.csv", {}, INDEX, []),
    ("coin-priced.csv", {}, COIN, []),
    ("coin-priced.csv", {"quoted": "price"}, COIN, []),
    ("deribit-epoch-ms.csv", {}, COIN, []),
    ("epoch-expiry-with-occ.csv", DAY, INDEX, []),
    ("expiry-holds-days.csv", {"kind": "call", "time_unit": "days", **RATES}, INDEX, []),
    ("forward-column-against-parity.csv", {}, INDEX, ["forward_price is up to 0.50% from"]),
    (
        "forward-column-wrong-otm-only.csv",
        {"columns": {"ignore": "forward_price", "dividend%": "div_yld"}},
        INDEX,
        [],
    ),
    ("grid-moneyness-by-tenor.csv", {}, INDEX, []),
    ("grid-stacked-days.csv", DAY, ([91, 182, 365], [4030.03, 4060.29, 4121.82], 0.2), []),
    ("ivolatility-option-expiration.csv", {}, INDEX, []),
    (
        "many-days-unknown-date-header.csv",
        {"date": "2027-02-01"},
        ([18, 74], [4246.28, 4265.87], 0.17),
        [],
    ),
    ("market-price-header.csv", {}, INDEX, []),
    ("maturity-unit-in-header.csv", {}, INDEX, []),
    ("nse-one-expiry-no-column.csv", {"expiry": "2027-02-19", **DAY}, ([46], [4015.15], 0.2), []),
    ("one-csv.zip", {}, INDEX, []),
    ("optionroot-is-contract.csv", {}, INDEX, []),
    ("orats-strikes.csv", {}, INDEX, []),
    (
        "rate-in-percent.csv",
        {"columns": {"rate%": "rate"}, "dividend": 0},
        ([46, 102, 193], [3996.88, 3993.08, 3986.91], 0.2),
        [],
    ),
    ("records.json", {}, INDEX, []),
    ("tardis.csv", DAY, COIN, []),
    ("two-snapshots-one-day.csv", {}, ([46, 102], [3914.77, 3932.83], 0.24), ["that of 16:00"]),
    ("two-snapshots-one-day.csv", {"date": "2027-01-04 10:00"}, ([46, 102], INDEX[1][:2], 0.2), []),
    ("vol-means-volume.csv", {}, INDEX, ["last prices"]),
    ("vol-means-volume.csv", RATES, INDEX, ["last prices"]),
    ("workbook-other-sheets-ignored.xlsx", DAY, INDEX, []),
    ("workbook-other-sheets-ignored.xlsx", {"sheet": "apr27", **DAY}, ([102], [4033.68], 0.2), []),
    ("workbook-sheet-per-expiry.xlsx", DAY, INDEX, ["not 'FX surface'", "19Feb27, 16Apr27"]),
    ("yahoo-expiry-day-early.csv", {}, INDEX, ["the symbols disagree", LAST_TRADE]),
    ("yahoo-merged-x-y.csv", {}, INDEX, [LAST_TRADE]),
    ("yahoo-zero-bid-ask.csv", {}, INDEX, ["so lastPrice is used", "may be stale", LAST_TRADE]),
    ("bare-calls-puts-with-vols.csv", {}, YEARS, []),
    ("grid-forward-last.csv", {}, ([182.5, 365, 730], [4060.45, *YEARS[1][1:]], 0.2), []),
    ("grid-spot-last.csv", {}, ([182.5, 365, 730], [4060.45, *YEARS[1][1:]], 0.2), []),
    (
        "grid-date-is-expiry.csv",
        {"spot": 100, "rate": 0, "dividend": 0},
        ([90.99, 181.99, 370.99], [100] * 3, [0.199, 0.2, 0.202]),
        [],
    ),
    (
        "day-and-month-swapped.csv",
        {},
        ([32, 60, 88, 158], [4010.54, 4019.78, 4029.04, 4052.29], 0.2),
        ["The symbol is used"],
    ),
    ("hint-names-a-price.csv", {"columns": {"expiry": "FinalFixing"}}, INDEX, []),
    ("hint-takes-bid-as-mid.csv", {}, ([46, 102, 193], [np.nan] * 3, 0.2), []),
    ("kind-as-number.csv", {}, INDEX, ["1 is read as a call"]),
    ("kind-as-number.csv", {"codes": {"cp": {1: "C", -1: "P"}}, "strict": True}, INDEX, []),
    ("rates-table-beside-chain.xlsx", {}, INDEX, []),
    (
        "sheet-per-tenor-history.xlsx",
        {"date": "2026-01-06"},
        ([365 / 12, 365 / 4, 365], [np.nan] * 3, 0.2),
        ["1M, 3M and 1Y", "over the forward"],
    ),
]
DOUBTED = [
    ("stale-chain.csv", {"date": "2027-02-01"}, "the quotes are from 2027-01-15"),
    ("vix-unlabelled.csv", {}, "look like options on the VIX"),
]
REFUSED = [
    ("etf-in-bar-symbol.csv", {}, "American options, as those listed on QQQ"),
    ("header-longer-than-rows.csv", {"expiry": "2027-04-16", **DAY}, "fewer cells than the header"),
    ("hint-names-a-price.csv", {}, 'add columns={"expiry": "FinalFixing"}'),
    ("kind-as-number.csv", {"strict": True}, "allows no assumption:\nIn the column cp"),
    ("american-etf-no-style-column.csv", {}, "discounts above 1.*american=True"),
    ("forward-column-wrong-otm-only.csv", {}, "forward_price.* a carry of -96% a year"),
    ("many-days-unknown-date-header.csv", {}, "quotes from 2 days"),
    ("nse-one-expiry-no-column.csv", DAY, "columns are: IV, LTP, BID.*expiry="),
    ("rate-in-percent.csv", {}, "(?s)no implied vol.*column rate .* looks like a percentage"),
]


@pytest.mark.parametrize(("name", "hints", "truth", "doubts"), CHAINS)
def test_a_chain_reads_right_and_raises_just_these_doubts(name, hints, truth, doubts):
    with warnings.catch_warnings(record=True, action="always") as said:
        quotes = rb.read_quotes(CASES / "chains" / name, **hints)
    assert [str(each.message) for each in said] == list(quotes.warnings)
    assert all(part in line for part, line in zip(doubts, quotes.warnings, strict=True))
    days, forwards, vol = truth
    smiles = [where for _, where in quotes.expiries()]
    np.testing.assert_allclose([365 * quotes.maturity[s.start] for s in smiles], days, atol=0.01)
    np.testing.assert_allclose([quotes.forward[s.start] for s in smiles], forwards, rtol=1e-4)
    assert_within([np.interp(0, quotes.log_strike[s], quotes.mid[s]) for s in smiles], vol, 3e-4)


@pytest.mark.parametrize(("name", "hints", "doubt"), DOUBTED)
def test_a_chain_that_is_not_what_it_seems_warns(name, hints, doubt):
    with pytest.warns(rb.AssumptionWarning, match=doubt):
        rb.read_quotes(CASES / "chains" / name, **hints)


@pytest.mark.parametrize(("name", "hints", "cause"), REFUSED)
def test_a_refusal_names_the_true_cause(name, hints, cause):
    with pytest.raises(rb.InputError, match=cause):
        rb.read_quotes(CASES / "chains" / name, **hints)


def test_every_chain_is_tried():
    tried = {case[0] for case in CHAINS + DOUBTED + REFUSED}
    assert tried == {path.name for path in (CASES / "chains").iterdir()}


@pytest.mark.parametrize(
    ("name", "hints"),
    [
        case[:2]
        for case in CHAINS
        if case[0].startswith(("bare", "day-", "hint", "kind", "orats", "tardis"))
    ],
)
@pytest.mark.filterwarnings("ignore::gpu_rbergomi.AssumptionWarning")
def test_no_chain_depends_on_the_order_of_its_columns(name, hints):
    frame = pd.read_csv(CASES / "chains" / name, dtype=str)
    one, other = (rb.read_quotes(each, **hints) for each in (frame, frame.iloc[:, ::-1]))
    np.testing.assert_equal(one.columns(), other.columns())


@pytest.fixture
def price(native):
    model = rb.RoughBergomi.load(CASES / "books/model.json")
    return lambda name, **hints: rb.price_book(
        CASES / "books" / name, hints.pop("model", model), **hints
    )


@pytest.mark.parametrize(
    ("name", "hints", "prices"),
    [
        ("div-yield.csv", {}, [410.46]),
        ("call-put-header.csv", {"dividend": 0}, [819.37]),
        ("underlying-price.csv", {"dividend": 0}, [129.97]),
        ("maturity-in-days.csv", {"dividend": 0, "time_unit": "days"}, [99.66, 145.88, 183.56]),
    ],
)
def test_a_book_has_the_prices_of_its_plainly_named_twin(price, name, hints, prices):
    """Each is within `tol` of the truth, a tenth of a vol point, and vega is at most 0.4 S √T."""
    assert_within(
        price(name, **hints).price, prices, 2e-3 * 0.4 * 5000 * (0.5 if prices[1:] else 1)
    )


def test_rates_and_maturities_in_other_units_warn(price):
    model = rb.RoughBergomi(0.1, 1.5, -0.7, 0.04)
    with pytest.warns(rb.AssumptionWarning, match="rows 2 and 4, rate looks like a percentage"):
        priced = price("book-rate-in-percent.csv", model=model, dividend=0)
    assert priced.price[1] == pytest.approx(98.37, abs=0.6)
    with pytest.warns(rb.AssumptionWarning, match="look like days"):
        price("maturity-in-days.csv", dividend=0, paths=1024)


def test_american_and_barrier_rows_are_refused(price):
    with pytest.raises(
        rb.InputError, match=r"(?s)row 2: style is 'American'.*row 3: .*Down-and-in"
    ):
        price("american-and-barrier.csv")


def test_far_wings_are_not_negative(price):
    priced = price("far-wings.csv", dividend=0)
    assert (priced.status == "ok").all()
    assert 0 <= priced.price[3] < 1e-4


def test_a_maturity_may_be_a_date_and_may_be_today(price):
    market = {"date": "2027-01-15", "dividend": 0, "paths": 2048}
    plain = rb.price(
        rb.RoughBergomi.load(CASES / "books/model.json"),
        time := 154 / 365,
        strike=5000,
        kind="C",
        forward=5000 * np.exp(0.043 * time),
        discount=np.exp(-0.043 * time),
        paths=2048,
    )
    assert price("maturity-is-a-date.csv", **market).price[0] == pytest.approx(plain.price)
    today = price("expires-today.csv", greeks=True, **market)
    assert today.status.tolist() == ["expired", "ok"]
    assert today.loc[0, ["price", "price_stderr", "spot_delta", "vega"]].tolist() == [100, 0, 1, 0]


@pytest.mark.slow
def test_greeks_of_many_models_share_one_long_curve(price):
    times = np.linspace(2e-5, 2, 10**5)
    curve = rb.ForwardVariance(times, 0.04 + 0.01 * np.sin(np.arange(len(times))))
    tracemalloc.start()
    try:
        price(
            "200-models.csv", model=rb.RoughBergomi(0.07, 1.9, -0.9, curve), paths=1024, greeks=True
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 200 * curve.values.nbytes  # one copy for each model would be more
