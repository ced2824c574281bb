"""Grids, tenors, archives, JSON and sheets."""

import bz2
import gzip
import json
import lzma
import zipfile
from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import gpu_rbergomi as rb
from gpu_rbergomi.files.symbols import read_symbol
from gpu_rbergomi.tables import table
from gpu_rbergomi.tables.dates import read_dates, read_tenor
from tests.files.chains import DIVIDEND, RATE, SPOT, TODAY, assert_true_smiles, long_form, sides

RATES = {"spot": SPOT, "rate": RATE, "dividend": DIVIDEND}
YEARS, VOLS = np.array([[1 / 12], [0.5], [2]]), np.array([[25, 20, 18], [24, 21, 19], [23, 22, 21]])
RATIOS, CARRY = np.log([0.9, 1, 1.1]), (RATE - DIVIDEND) * YEARS
DEVIATION = VOLS / 100 * np.sqrt(YEARS)
BY_DELTA = DEVIATION * (DEVIATION / 2 - ndtri([0.75, 0.5, 0.25]))


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("corner", "labels", "hints", "log_strike"),
    [
        ("Tenor", ["90%", "100%", "110%"], RATES, RATIOS - CARRY),
        ("", [90, 100, 110], RATES, RATIOS - CARRY),
        ("Moneyness", [0.9, "ATM", 1.1], {"rate": RATE, "dividend": DIVIDEND}, RATIOS - CARRY),
        ("Moneyness", ["-10%", "0%", "+10%"], RATES, RATIOS - CARRY),
        ("Forward moneyness", [0.9, 1, 1.1], {}, RATIOS + 0 * CARRY),
        ("Strike", [3600, 4000, 4400], RATES, RATIOS - CARRY),
        ("log-strike", [-0.1, 0, 0.1], {}, np.tile([-0.1, 0, 0.1], (3, 1))),
        ("Expiry", ["25DP", "ATM", "25DC"], {}, BY_DELTA),
        ("Call delta", [75, 50, 25], {}, BY_DELTA),
    ],
)
def test_a_grid_of_vols(tmp_path, corner, labels, hints, log_strike, transposed):
    grid = pd.DataFrame(VOLS, ["1M", "6M", "2Y"], labels)
    text = (grid.T if transposed else grid).to_csv(index_label=corner)
    (tmp_path / "grid.csv").write_text("A surface\n" + text)
    quotes = rb.read_quotes(tmp_path / "grid.csv", **hints)
    np.testing.assert_allclose(quotes.maturity, YEARS.repeat(3))
    np.testing.assert_allclose(quotes.log_strike, log_strike.ravel(), atol=1e-12)
    np.testing.assert_allclose(quotes.mid, VOLS.ravel() / 100)


def test_deltas_as_labels_in_a_column(read):
    rows = {"tenor": np.repeat(["1M", "6M", "2Y"], 3), "delta": ["25P", "ATM", "25C"] * 3}
    quotes = read(pd.DataFrame(rows).assign(iv=VOLS.ravel()))
    np.testing.assert_allclose(quotes.log_strike, BY_DELTA.ravel(), atol=1e-12)


def test_a_pivoted_frame_is_a_grid(chain):
    grid = next(sides(chain)).pivot(index="expiry", columns="strike", values="vol")
    for frame in grid, grid.reset_index(), grid.T:
        assert_true_smiles(rb.read_quotes(frame, date=TODAY, **RATES))


def test_a_grid_that_does_not_say_what_it_is_warns(read):
    grid = pd.DataFrame(VOLS, ["1M", "6M", "2Y"], [90, 100, 110]).reset_index(names="")
    with pytest.warns(rb.AssumptionWarning, match="That is a guess|over the forward"):
        read(grid)


@pytest.mark.parametrize(
    ("cell", "years"),
    [
        ("3M", 0.25),
        ("2 weeks", 14 / 365),
        ("1Y6M", 1.5),
        ("ON", 1 / 365),
        ("1.5y", 1.5),
        ("M", None),
    ],
)
def test_tenors(cell, years):
    assert read_tenor(cell) == pytest.approx(years)


@pytest.mark.parametrize(
    "cell", ["1803024000", "1803024000000.0", "1803024000000000", "1.803024e+18"]
)
def test_epoch_times(cell):
    assert read_dates([cell], None) == ([date(2027, 2, 19).toordinal()], {})


@pytest.mark.parametrize(
    "symbol",
    [
        "SPX270219P03400500",
        "O:SPX270219P03400500",
        "SPX   270219P03400500",
        "SPX 270219P3400500",
        ".SPX270219P3400.5",
        "27 Feb 3400.50 (SPX2719N3400.5-E)",
        "SPX US 02/19/27 P3400.5 Index",
        "SPX-19FEB27-3400d5-P",
    ],
)
def test_contract_symbols(symbol):
    assert read_symbol(symbol)[:4] == ("SPX", date(2027, 2, 19).toordinal(), "put", 3400.5)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_a_compressed_file(tmp_path, chain, compress, monkeypatch):
    path, packed = tmp_path / "chain", compress(long_form(chain).to_csv().encode())
    path.write_bytes(packed)
    assert_true_smiles(rb.read_quotes(path))
    monkeypatch.setattr(table, "MOST_UNPACKED_BYTES", 1000)
    with pytest.raises(rb.InputError, match="bytes when unpacked"):
        rb.read_quotes(path)
    path.write_bytes(packed[:100])
    with pytest.raises(rb.InputError, match="archive that can be read"):
        rb.read_quotes(path)


def test_a_zip_with_a_file_for_each_side(tmp_path, chain):
    with zipfile.ZipFile(path := tmp_path / "chain.zip", "w") as archive:
        archive.writestr("__MACOSX/._calls.csv", b"\0\5")
        archive.writestr("readme.txt", "Two files, one for each side")
        for name, side in zip(["calls.csv", "puts.csv"], sides(chain), strict=True):
            archive.writestr(name, long_form(side).drop(columns="kind").to_csv())
    with pytest.warns(rb.AssumptionWarning, match="not 'readme.txt'|The kind is taken"):
        assert_true_smiles(rb.read_quotes(path))
    assert_true_smiles(rb.read_quotes(path, sheet="puts.csv", kind="P", **RATES))
    with pytest.raises(rb.InputError, match=r"no sheet 'x'.*'calls\.csv'"):
        rb.read_quotes(path, sheet="x")


@pytest.mark.parametrize("orient", ["records", "lines", "columns", "index", "split", "table"])
def test_json_as_pandas_writes_it(tmp_path, chain, orient):
    form = {"orient": "records", "lines": True} if orient == "lines" else {"orient": orient}
    frame = long_form(chain).astype({"expiry": str, "date": str})
    frame.to_json(tmp_path / "chain.json", double_precision=15, **form)
    assert_true_smiles(rb.read_quotes(tmp_path / "chain.json"))


def test_json_as_a_service_nests_it(tmp_path, chain):
    def records(rows):
        return [
            {"strike": r.strike, "quote": {"bid": r.bid, "ask": r.ask}} for r in rows.itertuples()
        ]

    expiries = [
        {"expiration": str(day)}
        | dict(zip(["calls", "puts"], map(records, sides(rows)), strict=True))
        for day, rows in chain.groupby("expiry")
    ]
    (tmp_path / "chain.json").write_text(
        json.dumps({"date": str(TODAY), "data": {"options": expiries}})
    )
    assert_true_smiles(rb.read_quotes(tmp_path / "chain.json"))


@pytest.mark.parametrize(
    ("text", "cause"), [('{"a": 1}', "no list of records"), ('[{"a": ', "not valid JSON")]
)
def test_other_json_is_called_json(tmp_path, text, cause):
    (tmp_path / "chain").write_text(text)
    with pytest.raises(rb.InputError, match=cause):
        rb.read_quotes(tmp_path / "chain")


def test_sheets_of_two_underlyings_are_not_mixed(tmp_path, chain):
    frame = long_form(chain)
    with pd.ExcelWriter(path := tmp_path / "chains.xlsx") as writer:
        frame.to_excel(writer, sheet_name="one", index=False)
        frame.assign(strike=frame.strike + 7).to_excel(writer, sheet_name="two", index=False)
    with pytest.warns(rb.AssumptionWarning, match="are not read: 'two'"):
        assert_true_smiles(rb.read_quotes(path))
    assert rb.read_quotes(path, sheet="two").strike[0] == pytest.approx(3407)


def test_quotes_as_a_frame_read_back(chain):
    quotes = rb.read_quotes(long_form(chain))
    assert (quotes.date, "<table" in quotes._repr_html_()) == (TODAY, True)
    again = rb.read_quotes(quotes.to_frame())
    for name in "maturity", "strike", "discount", "bid", "ask":
        np.testing.assert_allclose(getattr(again, name), getattr(quotes, name))
