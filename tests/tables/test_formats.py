"""Books and results in each format, bad rows, and the limits on size."""

import gzip
import json
import pickle
import tracemalloc
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.tables import table, writing
from tests.support import MODEL, ROOT, rbergomi

openpyxl = pytest.importorskip("openpyxl")
pytestmark = pytest.mark.usefixtures("native")
SMALL = {"paths": 4096, "steps": 4, "date": "2027-01-01"}
FLAGS = ["--model", "m.json", "--paths", 4096, "--steps", 4, "--date", "2027-01-01"]
BOOK = pd.DataFrame(
    {
        "id": ["007", "=1+1", "é\x1b"],
        "expiry": pd.to_datetime(["2027-03-19", "2027-06-18", "2028-01-21"]),
        "strike": [4.125, 4.0, 4.5],
        "forward": 4.1,
        "kind": "otm",
        "discount": 1,
        "lots": [3, -2, 5],
    },
    index=["a", "b", "c"],
)


@pytest.fixture
def folder(tmp_path):
    MODEL.save(tmp_path / "m.json")
    return tmp_path


@pytest.fixture
def expected():
    maturity = (BOOK.expiry - pd.Timestamp("2027-01-01")).dt.days / 365
    return rb.price(
        MODEL, maturity, strike=BOOK.strike, forward=4.1, paths=4096, steps=4
    ).price.tolist()


def test_a_data_frame_keeps_its_index_and_types_and_is_not_changed(expected):
    before = BOOK.copy()
    priced = rb.price_book(BOOK, MODEL, **SMALL)
    assert priced.price.tolist() == expected
    assert "not used: id, lots" in priced.attrs["notes"][-1]
    pd.testing.assert_frame_equal(priced[BOOK.columns], before)
    pd.testing.assert_frame_equal(BOOK, before)


@pytest.mark.parametrize(
    "name", ["book.csv", "book.tsv", "book.parquet", "book.xlsx", "workbook.csv"]
)
def test_each_format_gives_the_same_prices(folder, name, expected):
    path, book = folder / name, BOOK.assign(id=["007", "x", "é"])
    if "xlsx" in name or "workbook" in name:
        with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as writer:
            book.to_excel(writer, index=False, startrow=2)
    elif "parquet" in name:
        book.to_parquet(path)
    else:
        book.to_csv(path, sep="\t" if "tsv" in name else ",", index=False)
    priced = rb.price_book(path, MODEL, decimal="point" if "tsv" in name else None, **SMALL)
    assert (priced.price.tolist(), priced.id.tolist()) == (expected, book.id.tolist())


def test_a_typed_number_is_not_read_as_text(folder):
    """4.125 is a number here, whatever the text beside it says about decimal marks."""
    workbook = openpyxl.Workbook()
    workbook.active.append(["Read me first"])
    sheet = workbook.create_sheet("book")
    sheet.append(["maturity", "strike", "forward", "kind", "rate"])
    for row in ["0,5", 4.125, "4,125"], [0.5, 4.125, 4.125]:
        sheet.append([*row, "C", 0])
    workbook.save(folder / "book.xlsx")
    with pytest.warns(rb.AssumptionWarning, match="Of 2 sheets, 'book' is read"):
        first, second = rb.price_book(folder / "book.xlsx", MODEL, **SMALL).price
    assert first == second > 0.1


def test_a_code_page_is_guessed_aloud_or_given(folder):
    (folder / "book.csv").write_bytes("id,maturity,log_strike\nОпцион,1,0\n".encode("cp1251"))
    with pytest.warns(rb.AssumptionWarning, match="encoding="):
        rb.price_book(folder / "book.csv", MODEL, **SMALL)
    assert rb.price_book(folder / "book.csv", MODEL, encoding="cp1251", **SMALL).id[0] == "Опцион"


def test_quotes_come_from_the_same_formats(folder):
    chain = pd.read_csv(ROOT / "examples/chain.csv", skiprows=1, parse_dates=["date", "expiry"])
    chain.to_parquet(folder / "chain.parquet")
    chain.to_excel(folder / "chain.xlsx", index=False)
    expected = rb.read_quotes(ROOT / "examples/chain.csv")
    for name in "chain.parquet", "chain.xlsx":
        np.testing.assert_array_equal(rb.read_quotes(folder / name).mid, expected.mid)


def test_text_stays_text_in_a_workbook(folder, expected):
    BOOK.to_csv(folder / "book.csv", index=False)
    assert rbergomi("price", "book.csv", *FLAGS, "-o", "out.xlsx", cwd=folder).returncode == 0
    header, *rows = openpyxl.load_workbook(folder / "out.xlsx").active.iter_rows()
    assert [(row[0].value, row[0].data_type) for row in rows[:2]] == [("007", "s"), ("=1+1", "s")]
    assert [row[6].value for row in rows] == [3, -2, 5]
    assert header[7].value == "price"
    assert [row[7].value for row in rows] == pytest.approx(expected, rel=1e-15)


def test_parquet_keeps_its_types(folder, expected):
    own = pa.Table.from_pandas(BOOK.astype({"lots": "int8"}), preserve_index=False)
    pq.write_table(own, folder / "book.parquet")
    assert (
        rbergomi("price", "book.parquet", *FLAGS, "-o", "out.parquet", cwd=folder).returncode == 0
    )
    out = pq.read_table(folder / "out.parquet")
    assert out.select(own.column_names).equals(own)
    assert out["price"].to_pylist() == expected


def test_a_bad_row_gets_a_status_and_the_rest_are_priced(folder, expected):
    BOOK.assign(strike=[4.125, -4, 4.5]).to_parquet(folder / "book.parquet", index=False)
    done = rbergomi("price", "book.parquet", *FLAGS, "-o", "out.jsonl", cwd=folder)
    rows = list(map(json.loads, (folder / "out.jsonl").read_text().splitlines()))
    assert done.returncode == 1
    assert [row["price"] for row in rows] == [expected[0], None, expected[2]]
    assert rows[1]["status"].startswith("bad_input: strike is -4, but must be positive")
    assert datetime.fromisoformat(rows[0]["expiry"]) == datetime(2027, 3, 19)
    assert "book.parquet, row 2: strike is -4" in done.stderr
    assert "bad_input in 1 row, from row 2" in done.stderr


def test_an_unknown_output_is_refused_before_the_run(folder):
    done = rbergomi("price", ROOT / "examples/book.csv", "--paths", 1e11, "-o", folder / "out.xls")
    assert (done.returncode, "must end in .csv" in done.stderr) == (2, True)
    with pytest.raises(rb.InputError, match="do not fit in a sheet"):
        writing.output_format(folder / "out.xlsx", 2**20)


def test_a_huge_file_is_refused_unread(folder):
    with (folder / "book.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(rb.InputError, match="more than 1,073,741,824 bytes"):
        rb.price_book(folder / "book.csv", MODEL)


def test_a_workbook_that_unpacks_too_far_is_refused(folder, monkeypatch):
    monkeypatch.setattr(table, "MOST_UNPACKED_BYTES", 10**6)
    with zipfile.ZipFile(folder / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(10**6 + 1))
    with pytest.raises(rb.InputError, match="bytes when unpacked"):
        rb.price_book(folder / "book.xlsx", MODEL)


@pytest.mark.parametrize("name", ["book.csv", "book.parquet"])
def test_too_many_rows_are_refused(folder, monkeypatch, name):
    monkeypatch.setattr(table, "MOST_ROWS", 2)
    getattr(BOOK, f"to_{name[5:]}")(folder / name)
    with pytest.raises(rb.InputError, match="more than 2 rows"):
        rb.price_book(folder / name, MODEL)


@pytest.mark.parametrize("content", [pickle.dumps(BOOK), b"PAR1 torn", b"PK\x03\x04 torn"], ids=len)
def test_a_pickle_or_a_damaged_file_is_refused(folder, content):
    (folder / "book").write_bytes(content)
    with pytest.raises(rb.InputError, match=r"not read|that can be read"):
        rb.price_book(folder / "book", MODEL)


def test_a_packed_file_that_is_too_large_is_refused_in_little_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("gpu_rbergomi.tables.table.MOST_UNPACKED_BYTES", 2**28)
    (path := tmp_path / "book.csv.gz").write_bytes(gzip.compress(bytes(2**24)) * 17)
    tracemalloc.start()
    try:
        with pytest.raises(rb.InputError, match="bytes when unpacked"):
            rb.price_book(path)
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("others", [{}, {"readme.txt": "A book"}], ids=["alone", "among others"])
def test_a_doubt_about_a_file_is_raised_in_a_zip_too(tmp_path, others):
    """The rows lack the spot, so the discount has moved into its column."""
    book = "maturity,strike,kind,forward,spot,discount\n1,1,call,1,0.97\n"
    with zipfile.ZipFile(path := tmp_path / "book.zip", "w") as archive:
        for name, text in {"book.csv": book, **others}.items():
            archive.writestr(name, text)
    with pytest.warns(rb.AssumptionWarning) as caught:
        rb.price_book(path, MODEL, sheet="book.csv", rate=0.03, paths=1024, steps=4)
    assert any("fewer cells than the header" in str(each.message) for each in caught)
