"""Made-up chains in each layout that is read. All hold the same smiles."""

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from tests.files.chains import (
    DIVIDEND,
    RATE,
    SPOT,
    TODAY,
    assert_true_smiles,
    long_form,
    sides,
    true_vol,
)


def test_one_option_a_row_with_forwards_from_parity(read, chain):
    quotes = read(long_form(chain))
    assert_true_smiles(quotes)
    np.testing.assert_allclose(quotes.discount, np.exp(-RATE * quotes.maturity))
    assert (quotes.bid < quotes.mid).all()
    assert (quotes.mid < quotes.ask).all()
    assert "Put-call parity" in " ".join(quotes.notes)


def test_a_data_frame(chain):
    assert_true_smiles(rb.read_quotes(long_form(chain).assign(date=pd.Timestamp(TODAY))))


def test_semicolons_and_decimal_commas(read, chain):
    assert_true_smiles(read(long_form(chain), to_csv={"sep": ";", "decimal": ","}))


@pytest.mark.filterwarnings("ignore:The valuation date is 2027-01-15")
@pytest.mark.parametrize(
    "stamp",
    ['"Date: January 16, 2027, 8:47 PM EST"', "Jan 18 2027 @ 08:10 ET", "Jan 15 2027 @ 15:59 ET"],
)
def test_side_by_side_under_a_download_stamp(read, chain, stamp):
    calls, puts = sides(chain)
    own = ["symbol", "bid", "ask", "days", "vol"]
    frame = pd.concat([calls[["expiry", *own, "strike"]], puts[own]], axis=1)
    titles = ["Bid", "Ask", "Vol", "IV"]
    frame.columns = ["Expiration Date", "Calls", *titles, "Strike", "Puts", *titles]
    assert_true_smiles(read(frame, title=f"\nXYZ Index,Last: 4000\n{stamp},Bid: 3999\n"))


def test_side_by_side_by_name(read, chain):
    calls, puts = sides(chain)
    frame = calls[["t", "strike"]].assign(call_bid=calls.bid, call_ask=calls.ask)
    assert_true_smiles(read(frame.assign(**{"Put Bid": puts.bid, "Put Ask": puts.ask})))
    capitals = {"CBIDPX": calls.bid, "CASKPX": calls.ask, "PBIDPX": puts.bid, "PASKPX": puts.ask}
    assert_true_smiles(read(calls[["t", "strike"]].assign(**capitals)))


def test_strikes_in_thousandths_and_compact_dates(read, chain):
    frame = pd.DataFrame({"date": "20270115", "exdate": [f"{day:%Y%m%d}" for day in chain.expiry]})
    frame = frame.assign(cp_flag=chain.kind.str[0].str.upper(), strike_price=1000 * chain.strike)
    assert_true_smiles(read(frame.assign(best_bid=chain.bid, best_offer=chain.ask)))


def test_calls_alone_with_the_expiry_in_the_symbol(read, chain):
    calls, _ = sides(chain)
    frame = calls[["bid", "ask"]].assign(contractSymbol=calls.symbol, impliedVolatility=1e-5)
    frame = frame.assign(spotPrice=SPOT, timetoMaturity=calls.days)
    with pytest.raises(rb.InputError, match="Give --rate, and --dividend"):
        read(frame)
    assert_true_smiles(read(frame, rate=RATE, dividend=DIVIDEND))


@pytest.mark.parametrize("unit", [1, 100])
def test_bid_and_ask_that_are_vols(read, chain, unit):
    calls, _ = sides(chain)
    frame = pd.DataFrame({"Texp": calls.t, "Strike": calls.strike, "Fwd": calls.forward})
    assert_true_smiles(
        read(frame.assign(Bid=unit * (calls.vol - 0.01), Ask=unit * (calls.vol + 0.01)))
    )


def test_vols_by_log_strike(read, chain):
    calls, _ = sides(chain)
    frame = pd.DataFrame({"maturity": calls.t, "log_strike": calls.k, "implied_vol": calls.vol})
    assert_true_smiles(read(frame), has_forwards=False)


@pytest.mark.parametrize("unit", [1, 100])
def test_vols_by_delta(read, chain, unit):
    calls, _ = sides(chain)
    delta = rb.Quotes.from_vols(calls.t, calls.k, calls.vol).delta
    frame = pd.DataFrame(
        {"dte": calls.days, "delta": unit * (delta - (delta > 0.5)), "iv": calls.vol}
    )
    assert_true_smiles(read(frame), has_forwards=False)


def test_prices_with_no_side_need_a_flag(read, chain):
    frame = next(sides(chain))[["t", "strike", "price", "forward", "discount"]]
    with pytest.raises(rb.InputError, match="--kind call"):
        read(frame)
    assert_true_smiles(read(frame, kind="call"))


def test_each_dropped_quote_is_counted_under_its_reason(read, chain):
    frame = long_form(chain).assign(root="XYZ").astype({"bid": object})
    put = frame[(frame.kind == "put") & (frame.strike == 3600)].iloc[[0]]
    extra = [
        put.assign(expiry=TODAY),
        put.assign(strike=3610, bid=0),
        put.assign(strike=3620, bid="NA"),
        put.assign(strike=3630, bid=99),
        put.assign(strike=3640, bid=150, ask=151),
        put.assign(strike=3660, bid=5000, ask=5001),
        put.assign(root="XYZW"),
        put,
    ]
    quotes = read(pd.concat([frame, *extra]))
    assert_true_smiles(quotes)
    assert quotes.dropped == {
        "expired": 1,
        "with no bid": 2,
        "crossed": 1,
        "under a second root at the same expiry": 1,
        "in the money, where the other side is used": 75,
        "with no implied vol": 1,
        "repeated": 1,
        "far off the smile": 1,
    }


def test_a_run_of_stale_quotes_in_a_wing_is_dropped(read, chain):
    calls, _ = sides(chain)
    vol = calls.vol + 0.4 * (calls.strike < 3550)
    frame = pd.DataFrame({"maturity": calls.t, "log_strike": calls.k, "implied_vol": vol})
    quotes = read(frame)
    np.testing.assert_allclose(quotes.mid, true_vol(quotes.log_strike))
    assert 9 <= quotes.dropped["far off the smile"] <= 12  # the next quote may go with them


@pytest.mark.parametrize(
    ("change", "message", "cure"),
    [
        (lambda f: f.drop(columns="date"), "add --date", {"date": "2027-01-15"}),
        (lambda f: pd.concat([f, f.assign(date="2027-01-14")]), "2 days.*--date", {"date": TODAY}),
        (lambda f: f.assign(exercise_style="A"), "American.*--european", {"european": True}),
        (lambda f: f.assign(strike=100 * f.strike), "--strike-scale", {"strike_scale": 100}),
        (
            lambda f: f.assign(
                expiry=(pd.to_datetime(f.expiry) - pd.Timestamp(TODAY)).dt.days
            ).rename(columns={"expiry": "maturity"}),
            "days or years.*--time-unit",
            {"time_unit": "days"},
        ),
        (
            lambda f: f[f.kind == "put"],
            "Give --spot and --rate",
            {"spot": SPOT, "rate": RATE, "dividend": DIVIDEND},
        ),
    ],
)
def test_a_message_names_the_flag_that_settles_it(read, chain, change, message, cure):
    frame = change(long_form(chain))
    with pytest.raises(rb.InputError, match=message):
        read(frame)
    assert_true_smiles(read(frame, **cure))


def test_quotes_that_could_be_prices_or_vols(read):
    frame = pd.DataFrame({"t": 1.0, "strike": [1.9, 2, 2.1], "forward": 2, "bid": 0.2, "ask": 0.21})
    with pytest.raises(rb.InputError, match="--quoted price, --quoted vol"):
        read(frame)
    assert read(frame, quoted="vol").mid == pytest.approx(0.205)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.drop(columns=["bid", "ask"]), "has no quotes"),
        (lambda f: f.drop(columns="strike"), "no strike, log_strike or delta"),
        (lambda f: f.drop(columns="expiry"), "no expiry, maturity"),
        (lambda f: f.assign(ticker=["AAA", "BBB"] * 75), "options on AAA, BBB"),
        (lambda f: f.assign(ticker="^VIX"), "options on the VIX"),
        (lambda f: f.drop(columns="kind"), "No column says call or put"),
        (lambda f: f.assign(kind=""), "No column says call or put"),
        (lambda f: f.assign(kind="achat"), "row 2: the kind is 'achat'"),
        (lambda f: f.assign(expiry="soon"), "row 2: expiry is 'soon', but must be a date"),
        (lambda f: f.assign(bid=0), "no usable quote. Dropped: 150 with no bid"),
        (lambda f: f.assign(rate=4.5), "If this is a percentage"),
        (lambda f: f.assign(expiry="03/04/2027"), "--date-order"),
    ],
)
def test_what_is_no_chain_for_this_model_names_the_cause(read, chain, change, message):
    with pytest.raises(rb.InputError, match=message):
        read(change(long_form(chain)))
