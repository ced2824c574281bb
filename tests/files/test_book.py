"""What the columns of a book mean, and how a file is read however it was saved."""

import re
from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_rbergomi as rb
from gpu_rbergomi.common.wording import in_a_shell
from gpu_rbergomi.files.books.reader import read_book
from gpu_rbergomi.tables.columns import list_faults
from gpu_rbergomi.tables.dates import read_dates
from gpu_rbergomi.tables.numbers import read_number

DEFAULTS = {"hurst": 0.1, "eta": 1.5, "rho": -0.7, "xi": 0.04}
CLEAN = (
    "id,maturity,strike,kind,spot,rate\n007,0.5,4100.5,call,4000,0.04\né,1,3900,put,4000,0.035\n"
)


@pytest.fixture
def read(tmp_path):
    def read(content, defaults=DEFAULTS, today=date(2027, 1, 1), **conventions):
        path = tmp_path / "book.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with in_a_shell():
            return read_book(path, defaults, date=today, **conventions)

    return read


def test_spot_rate_and_dividend_give_the_forward_and_discount(read):
    terms = read("maturity,strike,spot,rate,dividend\n2,100,90,0.05,0.02").contracts
    assert (terms.forward[0], terms.discount[0]) == pytest.approx((90 * np.exp(0.06), np.exp(-0.1)))
    assert terms.log_strike[0] == pytest.approx(np.log(100 / 90) - 0.06)


def test_each_row_may_use_either_form(read):
    book = read(
        "maturity,expiry,strike,log_strike,forward,spot,discount,rate,eta\n"
        "0.5,,110,,100,,0.98,,\n"
        ",2028-01-01,,0.1,,100,,0.03,2\n"
    )
    assert book.contracts.maturity.tolist() == [0.5, 1]
    np.testing.assert_allclose(book.contracts.strike, [110, 100 * np.exp(0.13)])
    assert [book.models[place].eta for place in book.row_model] == [1.5, 2]


def test_a_row_with_no_xi_takes_the_models_curve(read):
    curve = rb.ForwardVariance([1], [0.05])
    book = read("maturity,log_strike,xi\n1,0,\n1,0,0.09", DEFAULTS | {"xi": curve})
    assert [book.models[place].xi for place in book.row_model] == [curve, 0.09]


def test_what_is_assumed_is_said(read):
    book = read("maturity,strike,desk,type\n1,1,5,european")
    assert "Columns that are not used: desk, type." in book.diagnostics.notes
    for expected in "the forward is 1", "out-of-the-money side", "not discounted":
        assert expected in " ".join(book.diagnostics.warnings)


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("4100", "4.100"),
    "thousands": CLEAN.replace("4100.5", '"4,100.50"').replace("3900", '"3,900"'),
    "percent": CLEAN.replace("0.04", "4%").replace("0.035", "3.5 %"),
    "headers": CLEAN.replace("maturity,strike,kind", " Maturity ,STRIKE,Option Type"),
    "kinds": CLEAN.replace("kind", "type").replace("call", "C").replace("put", " Put"),
    "title and blanks": "Desk book, 2027\n\n" + CLEAN.replace("\né", "\n,,,,,\n\né") + "\n\n",
    "trailing commas": CLEAN.replace("0.04", "0.04,,"),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_really_saved_reads_as_the_clean_one(read, way):
    found, expected = read(SAVED[way]).contracts, read(CLEAN).contracts
    for name, values in vars(expected).items():
        np.testing.assert_array_equal(getattr(found, name), values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "book.csv is empty"),
        ("maturity,strike\n", "a header but no rows"),
        ("Laufzeit,strike\n1,1", "has no maturity column.*Its columns are: Laufzeit, strike"),
        ("maturity,strike,Strike\n1,1,2", "columns 2 and 3 are both named strike"),
        ("maturity,strike\n1,1\n\n1,-5", "book.csv, row 4: strike is -5, but must be positive"),
        ("maturity,strike\n1,NaN", "row 2: strike is 'NaN', but must be a finite number"),
        ("maturity,strike\n1,1_0", "row 2: strike is '1_0'"),
        ("maturity,strike\n1,1\n,1", "row 3: maturity is blank"),
        ("maturity,strike\n1,4,100", "row 2 has 3 cells, but the header has 2"),
        ('maturity,strike\n1,"1\n1,1', "stray quote"),
        ("maturity,strike,hurst\n1,1,-0.43", r"hurst is -0.43, but must be in \(0, 0.5\]. If this"),
        ("maturity,strike,kind\n1,1,cal", "Did you mean 'call'"),
        ("maturity,strike,spot,rate\n1,1,1,4.5", "If this is a percentage, use 0.045"),
        ("maturity,strike,forward\n1,1,1\n1,1,", "row 3: forward is blank"),
        ("maturity,strike,spot,dividend\n1,1,1,0\n1,1,1,", "row 3: dividend is blank"),
        ("maturity,strike,log_strike\n1,1,0.5", "make it 0. Give only one"),
        ("maturity;strike\n1;4.100", "could be 4.1 or 4100.*--decimal"),
        ("expiry,strike\n03/04/2027,1", "could be 2027-03-04 or 2027-04-03.*--date-order"),
        ("expiry,strike\n2026-12-31,1", "must not be before the valuation date"),
        ("expiry,strike\nMar 2027,1", "must be a date"),
        ("maturity,strike\n" + "-1,1\n" * 25, "15 more rows have faults"),
        (b"PK\x03\x04", "not a workbook or an archive that can be read"),
    ],
)
def test_a_bad_book_names_the_row_the_value_and_the_rule(read, content, message):
    try:
        book = read(content)
        said = list_faults(book.table, book.faults)
    except rb.InputError as error:
        said = str(error)
    assert re.search(message, said)


def test_what_a_book_lacks_is_named_with_its_flag(read):
    with pytest.raises(rb.InputError, match=r"no rho, xi\. Give --model FILE, or --rho R --xi X"):
        read("maturity,strike,eta\n1,1,1", {"hurst": 0.1})
    with pytest.raises(rb.InputError, match="add --date"):
        read("expiry,strike\n2027-03-19,1", today=None)


def test_flags_settle_what_is_ambiguous(read):
    terms = read(
        "expiry;strike\n03/04/2027;4.100", spot=4e3, decimal=",", date_order="dmy"
    ).contracts
    assert (terms.maturity[0], terms.strike[0]) == (92 / 365, 4100)


@given(st.integers(-(10**12), 10**12), st.sampled_from([".,", ",.", ", ", ".'"]))
def test_grouped_numbers_read_exactly(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(".,", marks))
    assert read_number(text, marks[0]) == cents / 100


@given(
    st.dates(date(2000, 1, 1), date(2060, 1, 1)),
    st.sampled_from(
        ["%Y-%m-%d", "%Y%m%d", "%Y/%m/%d 16:00", "%d.%m.%Y", "%d-%b-%Y", "%a %b %d %Y", "%d/%m/%y"]
    ),
)
def test_dates_read_in_the_usual_spellings(day, spelling):
    cells = [day.strftime(spelling), date(2027, 3, 19).strftime(spelling)]
    days, faults = read_dates(cells, None)
    assert (days[0], faults) == (day.toordinal(), {})


@given(st.text('maturity,strike;\n"0.1e-%\0é', max_size=60))
def test_any_text_is_read_or_refused(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("maturity,strike\n" + text)
    try:
        book = read_book(path, DEFAULTS)
    except rb.InputError:
        return
    assert (book.contracts.maturity > 0).all()
    assert np.isfinite(book.contracts.log_strike).all()


def test_a_spreadsheets_day_number_is_a_date():
    assert read_dates(["46465"], None) == ([date(2027, 3, 19).toordinal()], {})
