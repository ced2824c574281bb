"""No column of a book is misread, or passed over, in silence."""

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.files.books.models import parameters_of
from gpu_rbergomi.files.books.reader import read_book
from tests.files.chains import TODAY, long_form
from tests.support import MODEL

ROW = {"maturity": 0.5, "strike": 90, "kind": "call", "spot": 100, "rate": 0.04, "dividend": 0.01}


def read(*, without=(), positions=False, hints=None, **changes):
    """Two rows, of which a list gives each its own value."""
    row = {name: value for name, value in ROW.items() if name not in without}
    frame = pd.DataFrame(row | changes, index=[0, 1])
    return read_book(frame, parameters_of(MODEL), positions, **(hints or {}))


def assert_plain(book):
    for name, values in vars(read().contracts).items():
        np.testing.assert_allclose(getattr(book.contracts, name), values, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "header", "value"),
    [
        ("dividend", "div_yield", 0.01),
        ("dividend", "Div Yld (%)", 1),
        ("rate", "Risk-free rate, bp", 400),
        ("rate", "Interest Rate (% p.a.)", "4%"),
        ("rate", "DF", np.exp(-0.02)),
        ("kind", "C/P", "C"),
        ("kind", "Right", "CE"),
        ("kind", "Type", "European Call"),
        ("kind", "Put/Call", "Call"),
        ("spot", "UnderlyingPrice", 100),
        ("spot", "Fwd", 100 * np.exp(0.015)),
        ("maturity", "Tenor", "6M"),
        ("maturity", "Maturity (months)", 6),
        ("maturity", "DTE", 182.5),
        ("strike", "Strike %", 90),
        ("strike", "Moneyness", 0.9),
        ("strike", "Moneyness", 90),
        ("strike", "strike", "90%"),
    ],
)
def test_other_names_and_units(name, header, value):
    book = read(without=[name], **{header: value})
    assert_plain(book)
    assert book.diagnostics.warnings == []


@pytest.mark.parametrize(("name", "header"), [("dividend", "q"), ("rate", "r"), ("spot", "S")])
def test_a_single_letter_is_read_with_a_warning(name, header):
    book = read(without=[name], **{header: ROW[name]})
    assert_plain(book)
    assert book.diagnostics.warnings[0].startswith(f"The column {header} is read as the {name}.")


def test_the_manuals_names_are_not_displaced():
    book = read(fwd=7, dte=3, df=0.5, k=1, log_moneyness=2, q=5, exdate="2020-01-01")
    assert_plain(book)
    assert (
        "fwd, dte, df, k, log_moneyness, q and exdate are not used" in book.diagnostics.warnings[0]
    )


@pytest.mark.parametrize(
    ("name", "header", "value", "meaning"),
    [
        ("dividend", "eq_div_cont", 0.01, "dividend"),
        ("dividend", "Dividende", 0.01, "dividend"),
        ("dividend", "div", 1, "dividend%"),
        ("rate", "USD SOFR", 4, "rate%"),
        ("spot", "RefLevel", 100, "spot"),
        ("spot", "foward", 100 * np.exp(0.015), "forward"),
        ("kind", "Art", "C", "kind"),
    ],
)
def test_a_column_that_could_be_a_defaulted_input_is_an_error(name, header, value, meaning):
    with pytest.raises(rb.InputError, match=f'columns={{"{meaning}": "{header}"}}'):
        read(without=[name], **{header: value})
    assert_plain(read(without=[name], hints={"columns": {meaning: header}}, **{header: value}))


def test_an_ignored_column_is_not_spoken_of():
    book = read(without=["dividend"], hints={"columns": {"ignore": ["dvd", "x"]}}, dvd=0.1, x=1)
    assert [line.partition(".")[0] for line in book.diagnostics.notes] == [
        "There is no dividend column, so the dividend is 0"
    ]


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("style", ["European", "American"]),
        ("Exercise Type", ["E", "Berm"]),
        ("type", ["vanilla", "digital"]),
        ("product", ["Vanilla", "Asian"]),
        ("Instrument Type", ["Option", "Future"]),
        ("Participation", ["100%", "150%"]),
        ("Strike Type", ["Fixed", "Floating"]),
        ("Cap", [None, 120]),
        ("cash_dividend", [0, 0.5]),
        ("product", ["Vanilla", "barier"]),
        ("payoff", ["call", "cash-or-nothing"]),
        ("E/A", ["E", "A"]),
        ("barrier", [0, 80]),
        ("KO level", [None, 120]),
        ("is_american", [False, True]),
        ("underlying", ["SPX", "^VIX"]),
        ("Ausübung", ["European", "American"]),
    ],
)
def test_a_row_that_is_no_european_vanilla_is_bad_input(header, values):
    faults = read(**{header: values}).faults
    assert list(faults) == [1]
    assert faults[1].startswith(f"{header} is ")
    assert "ignore" not in faults[1]  # which would lead to a wrong price
    assert not read(hints={"columns": {"ignore": header}}, **{header: values}).faults


def test_one_product_among_many_ids_is_found():
    ids = [f"TRADE-{row}" for row in range(2000)]
    ids[7] = "TRADE-7 knock-out"
    book = read_book(pd.DataFrame(ROW | {"id": ids}), parameters_of(MODEL))
    assert book.faults == {}
    assert "'TRADE-7 knock-out' is priced as a European" in book.diagnostics.warnings[0]


def test_free_text_alone_is_a_warning():
    book = read(description=["American Express call", "1Y down-and-in call"])
    assert book.faults == {}
    (line,) = book.diagnostics.warnings
    assert "'1Y down-and-in call' is priced as a European" in line


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("zeta", [1, 2]),
        ("Reset Price", [95, 96]),
        ("Laufzeitende", ["2027-03-19", "2027-06-18"]),
        ("flavour", ["mild", "hot"]),
        ("Currency", ["USD", "EUR"]),
        ("exercise_code", [1, 2]),
        ("Underlying Close Adj", [100, 101]),
    ],
)
def test_any_other_column_is_named_in_a_warning(header, values):
    (line,) = read(**{header: values}).diagnostics.warnings
    assert line.startswith(f"The column {header} is not used")
    assert (
        read(hints={"columns": {"ignore": header}}, **{header: values}).diagnostics.warnings == []
    )


def test_ids_names_notes_marks_and_terms_that_agree_get_only_a_note():
    others = {"Trade ID": 7, "Client Name": "Ng", "Comment": "roll", "Mark Price": 1.5, "Bid": 1}
    others |= {"Unrealized P&L": -3, "Avg Cost": 2, "IV": 0.2, "Trade Date": "2026-05-04", "Qty": 3}
    others |= {
        "Currency": "USD",
        "Style": "European",
        "rebate": 0,
        "Market Value": 4,
        "Unnamed: 0": 0,
    }
    diagnostics = read(**others).diagnostics
    assert diagnostics.warnings == []
    assert diagnostics.notes == [f"Columns that are not used: {', '.join(others)}."]


def test_a_priced_book_can_be_priced_again_without_a_warning(native):
    priced = rb.price_book(pd.DataFrame([ROW]), MODEL, paths=1024, greeks=True)
    assert rb.price_book(priced, MODEL, paths=1024, strict=True).price[0] == priced.price[0]


@pytest.mark.parametrize("function", [rb.price_book, rb.risk])
def test_strict_makes_an_assumption_an_error(native, function):
    book = pd.DataFrame([ROW | {"quantity": 1, "zeta": 1}])
    with pytest.warns(rb.AssumptionWarning, match="zeta is not used"):
        found = function(book, MODEL, paths=1024)
    assert (
        "zeta is not used" in (found.warnings if function is rb.risk else found.attrs["notes"])[-1]
    )
    with pytest.raises(rb.InputError, match="strict=True allows no assumption:\nThe column zeta"):
        function(book, MODEL, paths=1024, strict=True)
    function(book, MODEL, paths=1024, strict=True, columns={"ignore": "zeta"})


@pytest.mark.parametrize(
    "cells",
    [
        ["Buy to Open", "Sell to Open"],
        ["BOT", "SLD"],
        ["B", "S"],
        ["btc", "Sell Short"],
        ["Long", "Written"],
    ],
)
@pytest.mark.parametrize("header", ["Action", "Buy/Sell", "side", "Type of order"])
def test_a_side_is_told_by_its_cells(header, cells):
    assert read(positions=True, quantity=2, **{header: cells}).weight.tolist() == [2, -2]


def test_a_cell_may_hold_both_sides():
    book = read(without=["kind"], positions=True, quantity=2, Leg=["Long Call", "short put"])
    assert (book.weight.tolist(), book.kind.tolist()) == ([2, -2], ["call", "put"])
    with pytest.raises(rb.InputError, match="could be the direction"):
        read(positions=True, quantity=2, order="S")


def test_codes_are_refused_until_they_are_explained(native):
    with pytest.raises(rb.InputError, match=r'codes={"Side": {"CODE": "buy"}}'):
        read(positions=True, quantity=2, Side=[1, 2])
    hints = {"codes": {"Side": {1: "buy", "2.0": "sell"}}}
    book = read(positions=True, quantity=2, Side=[1, 2], hints=hints)
    assert (book.weight.tolist(), book.table.cells(7)) == ([2, -2], ["1", "2"])
    with pytest.raises(rb.InputError, match="could each be the direction"):
        read(positions=True, quantity=2, Way=["buy", "sell"], Action=["sold", "sold"])


def test_names_of_desks_and_firms_are_no_products():
    book = read(desk="Asian", client="American", name="Digital Realty", settlement_type="Cash")
    assert (book.faults, book.diagnostics.warnings) == ({}, [])


def test_a_description_that_names_the_other_side():
    book = read(without=["kind"], description=["Jun 90 put", "Jun 90 call"])
    assert list(book.faults) == [1]


def test_a_symbol_gives_the_whole_contract():
    terms = read(
        without=["maturity", "strike", "kind"], symbol="XYZ270319C00090000", hints={"date": TODAY}
    ).contracts
    assert (terms.maturity[0], terms.strike[0], terms.is_call[0]) == (63 / 365, 90, True)


def test_strikes_in_another_unit():
    assert "900 times the forward" in read(strike=[90, 91360]).faults[1]
    book = read(without=["spot", "dividend"], strike=[1, 90])
    assert "Give a spot or a forward column" in book.faults[1]


@pytest.mark.parametrize(
    ("changes", "doubt"),
    [
        ({"dividend": 0.8}, "dividend looks like a percentage"),
        ({"discount": 0.04}, "discount implies an absurd rate"),
        ({"discount": 0.95}, "discount does not agree with the rate"),
        ({"forward": 110}, "forward does not agree with the spot"),
        ({"strike": 0.9}, "under a twentieth of the forward"),
        ({"product": "Corridor"}, "whose product is 'Corridor'"),
        ({"maturity": [30.4, 91.2]}, "look like days"),
        ({"ticker": ["SPX", "NDX"]}, "on NDX and SPX"),
        ({"hints": {"spot": 101}}, "own spot use that, and not spot="),
    ],
)
def test_values_that_disagree_are_doubted(changes, doubt):
    assert doubt in " ".join(read(**changes).diagnostics.warnings)


def test_the_greek_rho_is_not_taken_for_the_correlation():
    with pytest.raises(rb.InputError, match="may be the Greek"):
        read(vega=20, rho=0.3)
    assert list(read(vega=20, rho=0.3, hints={"columns": {"ignore": "rho"}}).models) == [MODEL]


def test_positions():
    assert read(
        positions=True, Qty=[2, 3], side=["Buy", "Sell"], multiplier=100
    ).weight.tolist() == [200, -300]
    with pytest.raises(rb.InputError, match='"quantity": "Notional"'):
        read(positions=True, Notional=5)
    with pytest.raises(rb.InputError, match='"direction": "Way"'):
        read(positions=True, quantity=5, Way=["buy", "vendu"])
    assert not read(quantity="many").faults  # which a price does not need


def test_a_market_fills_in_and_a_rows_own_cells_win():
    hints = {"market": rb.Market(100, 0.04, 0.01)}
    book = read(without=["spot", "rate", "dividend"], hints=hints)
    assert_plain(book)
    assert book.diagnostics.warnings == []
    terms = read(without=["dividend"], spot=[None, 50], rate=[0.1, None], hints=hints).contracts
    np.testing.assert_allclose(terms.forward, [100 * np.exp(0.045), 50 * np.exp(0.015)])
    np.testing.assert_allclose(terms.discount, np.exp([-0.05, -0.02]))
    with pytest.raises(rb.InputError, match="were both given"):
        read(hints=hints | {"rate": 0.01})


def test_a_chain_is_a_market_with_its_date(tmp_path, chain):
    long_form(chain).to_csv(path := tmp_path / "chain.csv")
    quotes = rb.read_quotes(path)
    rb.Market.from_quotes(quotes).save(tmp_path / "market.json")
    for market in path, quotes, tmp_path / "market.json":
        book = read_book(chain[["expiry", "strike", "kind"]], parameters_of(MODEL), market=market)
        np.testing.assert_allclose(book.contracts.forward, chain.forward, rtol=1e-12)
        np.testing.assert_allclose(book.contracts.discount, chain.discount, rtol=1e-12)
        np.testing.assert_allclose(book.spot, 4000)
    for flat in {"spot": 4080}, {"rate": 0.06}:
        book = read(
            without=["spot", "rate", "dividend"], strike=4e3, hints={"market": path, **flat}
        )
        assert book.diagnostics.warnings[0].startswith("The chain's own forwards")
    late = read(without=["spot", "rate", "dividend"], maturity=3, hints={"market": quotes})
    assert late.diagnostics.warnings[0].startswith("The market ends at 0.997 years")


def test_a_book_that_has_all_expired(native):
    book = pd.DataFrame(ROW | {"maturity": 0, "quantity": 2}, index=[0])
    assert rb.price_book(book, MODEL, greeks=True).price.tolist() == [10]
    risk = rb.risk(book, MODEL, spot_shocks=[-0.2, 0.1], vol_shocks=0)
    assert (risk.value, risk.delta, risk.vega, risk.statuses) == (20, 2, 0, {"expired": 1})
    np.testing.assert_allclose(risk.shocks, [[-20], [20]])


@pytest.mark.parametrize("function", [rb.price_book, rb.risk, rb.calibrate, rb.calibrate_days])
def test_an_unknown_keyword_is_named(function):
    with pytest.raises(TypeError, match=rf"{function.__name__}\(\).*'path'. Did you mean 'paths'"):
        function("book.csv", path=100)
