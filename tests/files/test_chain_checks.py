"""A chain's values are checked against each other, whatever its headers say."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.products.american import AmericanQuotes
from tests.files.chains import (
    DIVIDEND,
    RATE,
    SPOT,
    TODAY,
    assert_true_smiles,
    long_form,
    made_up,
    sides,
    true_vol,
)
from tests.support import assert_within

RATES = {"spot": SPOT, "rate": RATE, "dividend": DIVIDEND}


def doubted(match):
    return pytest.warns(rb.AssumptionWarning, match=match)


def out_of_the_money(chain):
    return chain[(chain.k > 0) == (chain.kind == "call")]


def test_every_unused_column_is_named(read, chain):
    quotes = read(long_form(chain).assign(Volume=3, iv=0.2, empty=""))
    assert "Columns that are not used: Volume, iv." in quotes.notes


def test_any_column_can_be_mapped_or_ignored(read, chain):
    names = {"bid": "Geld", "ask": "Brief", "strike": "Basis", "expiry": "Verfall", "kind": "Art"}
    frame = long_form(chain).rename(columns=names).assign(forward=1.0)
    with pytest.raises(rb.InputError, match=r"columns are: Verfall, Basis.*--column"):
        read(frame)
    assert_true_smiles(read(frame, columns=names | {"ignore": "forward"}))
    assert_true_smiles(read(frame, columns=names | {"forward": None}))
    with pytest.raises(rb.InputError, match="no column 'Gelb'"):
        read(frame, columns={"bid": "Gelb"})
    with pytest.raises(rb.InputError, match="Did you mean 'bid'"):
        read(frame, columns={"bidd": "Geld"})


def test_units_in_headers(read, chain):
    calls, _ = sides(chain)
    columns = {"Time to Expiry (days)": calls.days, "Strike ($)": calls.strike, "Spot [USD]": SPOT}
    columns |= {"IV (%)": 100 * calls.vol, "Rate (bps)": 400, "Div Yield %": 1}
    assert_true_smiles(read(pd.DataFrame(columns)))


def test_a_column_that_could_be_the_dividend_stops_its_default(read, chain):
    frame = long_form(out_of_the_money(chain)).assign(spot=SPOT, rate=RATE, IndexDvd=1.0)
    with pytest.raises(rb.InputError, match=r"IndexDvd.*--column dividend%=IndexDvd"):
        read(frame)
    assert_true_smiles(read(frame, columns={"dividend%": "IndexDvd"}))


def test_a_wrong_forward_shows_as_a_step_at_the_money(read, chain):
    frame = long_form(out_of_the_money(chain)).assign(forward=1.01 * chain.forward, rate=RATE)
    with doubted("Vols step by"):
        read(frame)


@pytest.mark.parametrize(
    ("change", "doubt"),
    [
        (lambda f: f.assign(spot=SPOT / 2), "implies a carry"),
        (
            lambda f: f.assign(discount=0.9),
            "does not bear out the column discount|absurd rate|Vols",
        ),
        (lambda f: pd.concat([f, f[:2].assign(bid=f.bid * 1.1, ask=f.ask * 1.1)]), "2 of 150"),
    ],
)
def test_values_that_disagree_warn(read, chain, change, doubt):
    with doubted(doubt):
        read(change(long_form(chain)))


@pytest.mark.parametrize(
    ("header", "values", "advice"),
    [
        ("Stichtag", ["2027-01-14", "2027-01-15"], "--column date=Stichtag"),
        ("Uhrzeit", ["10:00", "16:00"], "--column time=Uhrzeit"),
        ("Venue", ["X", "Y"], "They differ in Venue. Keep the rows with one value"),
    ],
)
def test_repeats_at_other_prices_name_the_column_that_parts_them(
    read, chain, header, values, advice
):
    frame = long_form(chain).drop(columns="date")
    other = frame.assign(bid=1.1 * frame.bid, ask=1.1 * frame.ask)
    both = pd.concat([other.assign(**{header: values[0]}), frame.assign(**{header: values[1]})])
    with pytest.raises(rb.InputError, match=advice):
        read(both, date=TODAY)
    if "--column" in advice:
        meaning = advice.split()[1].partition("=")[0]
        assert_true_smiles(read(both, date=f"{TODAY} 16:00", columns={meaning: header}))


def test_of_ticks_each_contracts_last_is_kept(read, chain):
    frame = long_form(chain)
    times = pd.Timestamp(TODAY) + pd.to_timedelta(np.arange(len(frame)), "s")
    early = frame.assign(date=times + pd.Timedelta("10h"), bid=2 * frame.bid, ask=2 * frame.ask)
    with doubted("each contract's last"):
        assert_true_smiles(read(pd.concat([frame.assign(date=times + pd.Timedelta("15h")), early])))


def test_a_stamp_for_each_contract_is_not_a_file_of_many_days(read, chain):
    stamps = [TODAY - timedelta(row % 3) for row in range(len(chain))]
    assert_true_smiles(
        read(long_form(chain).drop(columns="date").assign(timestamp=stamps), date=TODAY)
    )


def test_two_underlyings_with_no_names(read, chain):
    frame = long_form(chain)
    small = frame.assign(**{name: frame[name] / 10 for name in ("strike", "bid", "ask")})
    with pytest.raises(rb.InputError, match="several underlyings"):
        read(pd.concat([frame, small]))


def test_vols_with_a_wrong_forward_or_that_are_prices(read, chain):
    calls, _ = sides(chain)
    frame = calls[["t", "strike", "forward"]].assign(iv=calls.vol)
    with doubted("does not agree with the spot and the rates"):
        read(frame.assign(forward=1.02 * calls.forward), **RATES)
    with doubted("as prices do|far off any smile"):
        read(frame.assign(iv=calls.price))


def test_kinds_the_wrong_way_round(read, chain):
    calls, puts = sides(chain)
    with pytest.raises(rb.InputError, match=r"by --kind.*wrong way round"):
        read(long_form(puts).drop(columns="kind"), kind="call", **RATES)
    own = ["bid", "ask"]
    assert_true_smiles(read(pd.concat([puts[own], calls[["days", "strike", *own]]], axis=1)))


def test_strikes_in_another_unit_than_the_forward(read, chain):
    calls, _ = sides(chain)
    frame = calls[["t", "forward"]].assign(strike=100 * calls.strike, iv=calls.vol)
    with pytest.raises(rb.InputError, match=r"times the forward.*--strike-scale"):
        read(frame)


def test_an_expiry_or_a_date_against_the_files_own(read, chain):
    with pytest.raises(rb.InputError, match="has its own expiries, such as 2027-04-16"):
        read(long_form(chain), expiry="2027-02-19")
    with doubted("by its times to expiry the quotes are from 2027-01-15"):
        read(chain[["expiry", "t", "strike", "kind", "price"]], date="2027-01-25")
    with doubted("days does not agree"):
        assert_true_smiles(read(long_form(chain).assign(days=chain.days * 252 // 365)))


def test_coin_premiums_with_one_side_alone(read, chain):
    chain = out_of_the_money(chain)
    frame = chain[["days", "strike", "kind", "forward"]]
    with doubted("premiums are in coin"):
        assert_true_smiles(read(frame.assign(mark=chain.price / chain.forward / chain.discount)))


def test_whole_vols_are_told_from_volumes(read, chain):
    calls, _ = sides(chain)
    frame = calls[["t", "strike", "forward"]]
    assert read(frame.assign(Vol=(100 * calls.vol).round())).mid[0] == pytest.approx(0.26)
    with pytest.raises(rb.InputError, match="has no quotes"):
        read(frame.assign(Vol=np.random.default_rng(0).integers(1, 90, len(frame))))


def test_saturdays_short_symbols_and_morning_settlement(read):
    """As OptionMetrics has them. Two contracts share each date, and only a flag parts them."""
    early = made_up(days=np.array([35, 91]) - 6.5 / 24)
    saturdays = np.where(early.days < 50, date(2027, 2, 20), date(2027, 4, 17))
    symbols = [
        f"SPX {day:%y%m%d}{row.kind[0].upper()}{1000 * row.strike:.0f}"
        for day, row in zip(saturdays, early.itertuples(), strict=True)
    ]
    frame = early[["bid", "ask"]].assign(date=TODAY, symbol=symbols, am_settlement=1)
    later = frame.assign(am_settlement=0, bid=1.02 * frame.bid, ask=1.02 * frame.ask)
    for each in frame, frame.assign(exdate=saturdays), pd.concat([later, frame]):
        quotes = read(each)
        np.testing.assert_allclose(np.unique(quotes.maturity), np.unique(early.t))
        np.testing.assert_allclose(quotes.mid, true_vol(quotes.log_strike), rtol=1e-6)


def test_another_markets_saturday_is_left_alone(read):
    chain = made_up(days=[36, 91])
    assert (TODAY + timedelta(36)).weekday() == 5
    assert read(long_form(chain)).maturity[0] == 36 / 365


def test_the_tree_gives_a_published_premium():
    """The first put in table 1 of Longstaff and Schwartz (2001), whose European price is 3.844.
    With exercise at any time, and not on 50 dates, it is worth 4.486."""
    one, is_call = np.ones(1), np.array([False])
    forward, discount = 36 * np.exp(0.06 * one), np.exp(-0.06 * one)
    put = AmericanQuotes(None, one, 40 * one, is_call, 36.0, forward, discount)
    assert put.premium(0.2 * one) == pytest.approx(4.486 - 3.844, abs=0.01)


@pytest.fixture
def american(chain):
    terms = chain.vol, chain.t, chain.strike, chain.kind == "call"
    arrays = (
        each.to_numpy() for each in (*terms, 0 * chain.t + SPOT, chain.forward, chain.discount)
    )
    vol, *others = arrays
    premium = AmericanQuotes(None, *others).premium(vol)
    return chain.assign(bid=chain.bid + premium, ask=chain.ask + premium)


def test_american_prices_are_recognised_and_corrected(read, american):
    with pytest.raises(rb.InputError, match=r"by put-call parity.*--american"):
        read(long_form(american))
    for hints in RATES, {"rate": RATE}, {"spot": SPOT, "rate": RATE}:
        quotes = read(long_form(american), american=True, **hints)
        assert_within(quotes.mid, true_vol(quotes.log_strike), 2e-5)
        assert_within(quotes.forward / SPOT, np.exp((RATE - DIVIDEND) * quotes.maturity), 2e-5)


def test_one_side_is_known_for_american_by_its_ticker(read, american):
    frame = long_form(out_of_the_money(american)).assign(ticker="QQQ")
    with pytest.raises(rb.InputError, match="listed on QQQ"):
        read(frame, **RATES)
    quotes = read(frame, american=True, **RATES)
    assert_within(quotes.mid, true_vol(quotes.log_strike), 2e-5)


def test_noise_does_not_make_a_european_chain_american(read, chain):
    for seed in range(20):
        noise = np.random.default_rng(seed).uniform(-1, 1, len(chain)) * (chain.ask - chain.bid)
        quotes = read(long_form(chain.assign(bid=chain.bid + noise, ask=chain.ask + noise)))
        assert_within(quotes.forward[0], chain.forward[0], 1)


@pytest.mark.parametrize("has_symbols", [True, False])
def test_premiums_in_coin_are_not_taken_for_american(has_symbols):
    """Deep in the money the asks are far too high, which bends put-call parity."""
    strike, side = np.tile(np.arange(40, 141, 5), 2) * 1000, np.repeat(["C", "P"], 21)
    price = rb.black_price(0.6, maturity=0.2, strike=strike, kind=side, forward=9e4) / 9e4
    frame = pd.DataFrame(
        {"bid_price": 0.99 * price, "ask_price": 1.01 * price + price**2 / 3 * (price > 0.15)}
    )
    frame["underlying_price"], frame["creation_timestamp"] = 9e4, "2027-01-04 08:00"
    if has_symbols:
        frame["instrument_name"] = [
            f"BTC-18MAR27-{k}-{s}" for k, s in zip(strike, side, strict=True)
        ]
    else:
        frame = frame.assign(expiry="2027-03-18", strike=strike, type=side)
    quotes = rb.read_quotes(frame)
    np.testing.assert_allclose(quotes.mid, 0.6, atol=0.001 if has_symbols else 0.03)
