"""A header or a cell that says more than is understood is never read as if it did not."""

import contextlib
import io
import warnings

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.files.books.models import parameters_of
from gpu_rbergomi.files.books.reader import read_book
from gpu_rbergomi.files.symbols import tickers_in
from gpu_rbergomi.files.vocabulary import NAMES
from gpu_rbergomi.products.exotics import PRODUCTS
from tests.support import MODEL, ROOT

pytestmark = pytest.mark.usefixtures("native")

MARKET = rb.Market(100, 0.03, date="2027-01-15")
NOTE = {"product": "autocallable", "maturity": 1, "fixings": 4}
NOTE |= {"trigger": 1, "coupon": 0.02, "protection": 0.6}
BARRIER = {"product": "barrier", "maturity": 1, "fixings": 12, "strike": 100, "kind": "put"}
BARRIER |= {"knock": "down_in", "barrier": 80}
CALL = {"maturity": 1, "strike": 100, "kind": "call"}


def priced(*rows, market=MARKET, **options):
    return rb.price_book(pd.DataFrame(rows), MODEL, market=market, paths=1024, **options)


def value(text, **options):
    book = pd.read_csv(io.StringIO(text), dtype=str)
    options |= {"paths": 1024, "spot_shocks": 0, "vol_shocks": 0}
    return rb.risk(book, MODEL, market=MARKET, **options).value


def renamed(row, old, new, value=None):
    return {n: v for n, v in row.items() if n != old} | {new: row[old] if value is None else value}


@pytest.mark.parametrize(
    ("header", "rate"),
    [
        ("Coupon (% p.a.)", 8),
        ("Coupon p.a.", "8%"),
        ("Coupon (annual)", 0.08),
        ("Annual coupon", "8%"),
    ],
)
@pytest.mark.parametrize("fixings", [1, 4, 12])
def test_a_coupon_for_a_year_is_shared_among_its_dates(header, rate, fixings):
    note = NOTE | {"fixings": fixings, "coupon": 0.08 / fixings}
    found = priced(renamed(note, "coupon", header, rate), strict=True)
    assert found["price"][0] == pytest.approx(priced(note)["price"][0], rel=1e-12)


def test_but_not_among_uneven_dates():
    note = renamed(renamed(NOTE, "fixings", "dates", "0.1 0.5 1"), "coupon", "Kupon pa")
    with pytest.raises(rb.InputError, match="Kupon pa is for a year, but its dates are not evenly"):
        priced(note, columns={"coupon": "Kupon pa"})


@pytest.mark.parametrize(
    ("row", "said"),
    [
        (renamed(BARRIER, "barrier", "Barrier (continuous)"), r"Barrier \(continuous\) is '80'"),
        (renamed(NOTE, "fixings", "Fixings p.a."), "Fixings p.a. is '4'"),
        (NOTE | {"payment_lag": 3}, "payment_lag is 3, .* in years"),
        (NOTE | {"underlying": "SPX NDX RTY"}, "the deal is on SPX, NDX and RTY"),
        (NOTE | {"Underlyings": "AAPL, MSFT"}, "the deal is on AAPL and MSFT"),
        (CALL | {"ticker": "SPX/SX5E"}, "the deal is on SPX and SX5E"),
        *(
            (BARRIER | {"Status": status}, f"Status is '{status}', which its fixings do not show")
            for status in ("Knocked In", "KNOCKED_OUT", "Called", "Terminated", "Matured", "KI")
        ),
        (renamed(NOTE, "protection", "capital_level"), '{"protection": "capital_level"}'),
        (renamed(NOTE, "protection", "KI level"), '{"protection": "KI level"}'),
        (renamed(BARRIER, "fixings", "samples"), '{"fixings": "samples"}'),
        (renamed(BARRIER, "barrier", "H"), '{"barrier": "H"}'),
        (renamed(NOTE, "product", "id"), "terms of the product autocallable .* no column product"),
        (
            NOTE | {"product": "Phoenix"},
            "'Phoenix' is not known. If it is that, write autocallable",
        ),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_row_is_refused_for_its_true_cause(row, said):
    with pytest.raises(rb.InputError, match=said):
        priced(row)


@pytest.mark.parametrize(
    "row",
    [
        BARRIER | {"Status": "Live"},
        BARRIER | {"Status": "Not knocked in"},
        renamed(BARRIER, "fixings", "dates", "-0.1 1") | {"past": 70, "Status": "Knocked In"},
        renamed(BARRIER, "fixings", "dates", "-0.1 1")
        | {"past": 70, "knock": "down_out", "Status": "Knocked Out"},
        NOTE | {"payment_lag": 0},
        NOTE | {"underlying": "AAPL US Equity"},
    ],
)
def test_one_that_agrees_with_what_is_priced_is_priced(row):
    assert priced(row, strict=True)["status"][0] == "ok"


@pytest.mark.parametrize(
    "cell",
    ["SPX Index", "BRK B", "BRK/B", "EUR/USD", "S&P 500", "APPLE INC", "Apple, Inc.", "VOD LN"],
)
def test_one_underlying_is_not_taken_for_several(cell):
    assert len(tickers_in(cell)[0]) <= 1


OLD = {"term": "1Y", "expires": "2027-02-16", "strike": 100, "kind": "call"}


@pytest.mark.parametrize(
    ("row", "market", "said"),
    [
        (
            NOTE | {"trigger": 8, "protection": 4.8},
            rb.Market(8),
            "4.8, .* If it is a price, give 0.6",
        ),
        (NOTE | {"trigger": 1.2}, rb.Market(1.2), "trigger is 1.2, .* give 1"),
        (CALL | {"status": "Cancelled"}, MARKET, "priced as a live option"),
        (NOTE | {"underlying": "AAPL MSFT"}, MARKET, "priced on one underlying"),
        (OLD, MARKET, "term disagrees with expires"),
        (renamed(OLD, "term", "maturity"), MARKET, "maturity disagrees with expires"),
        (
            renamed(BARRIER, "maturity", "term", "1Y") | {"strike_date": -0.9, "fixings": 1},
            MARKET,
            "term is counted from today",
        ),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_doubtful_reading_is_named(row, market, said):
    with pytest.raises(rb.InputError, match=f"(?s)allows no assumption.*{said}"):
        priced(row, market=market, strict=True)


def test_an_expiry_beats_a_term_that_disagrees_with_it():
    with pytest.warns(rb.AssumptionWarning, match="expires is used"):
        assert priced(OLD)["price"][0] == priced(CALL | {"maturity": 32 / 365})["price"][0]


@pytest.mark.parametrize(
    "description",
    [
        "CALL S&P 500 INDEX $110 EXP 03/19/27 (SPXW270319C00110000)",
        "SPXW  270319C00110000 100 multiplier",
        "Bought 2 -SPXW270319C110 at 1.25",
    ],
)
def test_a_symbol_is_found_inside_a_description(description):
    found = priced({"Account": "A", "Description": description, "Quantity": 2})
    assert found["price"][0] == priced({"symbol": "SPXW270319C00110000"})["price"][0]


PLAIN = "maturity,strike,kind,quantity{}\n0.5,95,put,10{}\n1,105,call,-5{}\n"
ONE_NOTE = "product,maturity,fixings,trigger,coupon,protection,quantity{}\n"
ONE_NOTE += "autocallable,1,4,1,0.02,0.7,-10000{}\n"


@pytest.mark.parametrize(
    ("book", "more"),
    [
        (PLAIN, (",direction", ",1", ",-1")),
        (PLAIN, (",direction", ",R", ",P")),
        (PLAIN, (",side,notional", ",bid,1m", ",ask,2m")),
        (ONE_NOTE, (",notional", ",10000")),
        (ONE_NOTE, (",notional", ",-10000")),
    ],
)
def test_books_that_release_0_2_added_up_rightly(book, more):
    with pytest.warns(rb.AssumptionWarning):
        assert value(book.format(*more)) == value(book.format("", "", ""))


@pytest.mark.parametrize("more", [(",direction", ",-1", ",1"), (",side", ",1", ",1")])
def test_a_side_that_may_not_be_the_quantitys_sign_is_still_refused(more):
    with pytest.raises(rb.InputError, match="could be the direction"):
        value(PLAIN.format(*more))


@pytest.mark.parametrize("label", ["Total", "Grand total:", "Account Totals"])
def test_a_row_of_totals_is_left_out_of_the_risk(label):
    book = "id,maturity,strike,kind,quantity\np,0.5,95,put,10\n"
    assert value(f"{book}{label},,,,10\n", strict=True) == value(book)
    with pytest.raises(rb.InputError, match=r"row 1: .*strike"):
        value(f"{book}{label},0.5,,put,10\n")


@pytest.mark.parametrize("quantity", ["12e345", "1e200", "-inf"])
def test_a_quantity_that_overflows_is_named(quantity):
    with pytest.raises(rb.InputError, match=f"row 0: quantity is '{quantity}'"):
        value(f"maturity,strike,kind,quantity\n1,100,put,{quantity}\n")


def test_a_grid_that_cannot_fit_in_memory_is_refused_at_once():
    many, strikes = rb.Models(MODEL, hurst=np.linspace(0.1, 0.2, 10**5)), np.ones(10**5)
    for call in rb.price, rb.jacobian:
        with pytest.raises(rb.InputError, match="100,000 models by 100,000 contracts make"):
            call(many, 1, strike=strikes)
    with pytest.raises(rb.InputError, match="10,000,000,000 options, which need more"):
        rb.price(MODEL, strikes[:, None], strike=strikes)


def test_rows_with_one_more_cell_than_their_header_are_named(tmp_path):
    rows = "bid,ask,strike,bid,ask,\n" + ",689.85,690.0,4315,0.75,0.85,\n" * 3
    (file := tmp_path / "chain.csv").write_text(rows)
    with pytest.raises(rb.InputError, match=r"7, against 6.*every column is shifted"):
        rb.read_quotes(file, date="2027-01-15", expiry="2027-01-29")


@pytest.mark.parametrize(
    ("stamp", "move", "date", "has_its_spot"),
    [
        ("Jan 15 2027 @ 16:30 ET", 0.001, "2027-01-15", True),
        ("Jan 15 2027 @ 16:30 ET", 0.02, "2027-01-15", False),
        ("Jan 15 2027 @ 05:10 ET", 0.01, "2027-01-15", False),
        ("Jan 18 2027 @ 05:10 ET", 0.001, "2027-01-15", True),
    ],
)
@pytest.mark.filterwarnings("ignore:The valuation date")
def test_the_level_in_a_title_dates_the_quotes_and_is_their_spot(
    tmp_path, stamp, move, date, has_its_spot
):
    chain = pd.read_csv(ROOT / "examples/chain.csv", skiprows=1).drop(columns="date")
    level = round(5000 * (1 + move), 2)
    (file := tmp_path / "chain.csv").write_text(
        f"MADE-UP INDEX,Last: {level},Change: 0\n{stamp}\n{chain.to_csv(index=False)}"
    )
    market = rb.Market.from_quotes(rb.read_quotes(file))
    assert (str(market.date), market.spot == level) == (date, has_its_spot)
    assert market.spot == pytest.approx(5000, rel=0.002)


ROWS = {
    "asian": {"fixings": 4, "strike": 100, "kind": "call"},
    "barrier": BARRIER,
    "forward_start": {"start": 0.5, "strike": 1, "kind": "call"},
    "digital": {"strike": 100, "kind": "put"},
    "variance_option": {"dates": "daily", "strike": 0.04, "kind": "call", "days_per_year": 252},
    "variance_swap": {"dates": "3M 6M 1Y", "strike": 0.04},
    "volatility_swap": {"fixings": 12, "strike": 0.2, "strike_date": "2027-01-04"},
    "cliquet": {"fixings": 4, "local_floor": -0.02, "local_cap": 0.05, "floor": 0},
    "autocallable": NOTE | {"knock_in_dates": "daily", "coupon_barrier": 0.8, "memory": "yes"},
    "bermudan": {"fixings": 4, "strike": "90%", "kind": "put", "initial": 100},
    "buffered_note": {"buffer": "10%", "cap": 0.2, "payment_lag": 0.01},
    "share": {},
    "future": {"strike": 99},
    "forward": {},
    "european": CALL,
}
HEADERS = [name for by_trust in NAMES.values() for names in by_trust.values() for name in names]
ODD_HEADERS = "level", "H", "Status", "samples", "Coupon p.a.", "term", "x (%)", "", "payment date"
CELLS = 0, 1, -1, 12, 0.5, 1e6, "", "80%", "1Y", "daily", "2026-11-16", "2027-06-15", "yes", "n/a"
CELLS += "Knocked In", "SPX NDX", "0.25 0.5", "up_out", "put", "inf"


def mangled(row, rng):
    def any_of(*lists):
        choices = lists[rng.integers(len(lists))]
        return choices[rng.integers(len(choices))]

    for _ in range(rng.integers(1, 4)):
        name, change = any_of(list(row)), rng.integers(4)
        if change == 0:
            row = renamed(row, name, any_of(HEADERS, ODD_HEADERS))
        elif change == 1 and len(row) > 1:
            row = {key: cell for key, cell in row.items() if key != name}
        else:
            row = row | {name if change == 2 else any_of(HEADERS, ODD_HEADERS): any_of(CELLS)}
    return row


@pytest.mark.parametrize("product", ROWS)
@pytest.mark.parametrize("tries", [60, pytest.param(600, marks=pytest.mark.slow)])
def test_no_renamed_dropped_or_added_column_gives_a_traceback(product, tries):
    assert ROWS.keys() >= PRODUCTS.keys()
    rng, good = np.random.default_rng([tries, *product.encode()]), 0
    closes = pd.Series(100.0, pd.bdate_range("2026-01-01", "2027-01-14"))
    market = rb.Market(100, 0.03, date="2027-01-15", history=closes)
    whole = {"product": product, "maturity": 1, **ROWS[product], "quantity": 2}
    for _ in range(tries):
        book = pd.DataFrame([mangled(whole, rng), CALL][: rng.integers(1, 3)])
        options = {"market": market, "calendar": [None, "XNYS"][rng.integers(2)]}
        with contextlib.suppress(rb.InputError), warnings.catch_warnings(action="error"):
            try:
                good += not read_book(book, parameters_of(MODEL), True, **options).faults
            except Exception as error:
                error.add_note(book.to_csv())
                raise
    assert good > 0
