"""The command, in a process of its own."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from tests.cli.terminal import on_a_terminal
from tests.support import MODEL, ROOT, rbergomi

BOOK = ROOT / "examples/book.csv"
FLAGS = ["--hurst", 0.07, "--eta", 1.9, "--rho", -0.9, "--xi", MODEL.xi]
pytestmark = pytest.mark.usefixtures("native")


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "book.csv").write_text('id,maturity,log_strike,note\n007,0.25,0,"a, ""b"""\n')
    (tmp_path / "out.csv").write_text("earlier")
    return tmp_path


def test_the_example_book_gives_the_prices_of_the_python_call():
    done = rbergomi("price", BOOK)
    assert done.returncode == 0
    assert "native back end" in done.stderr
    out = pd.read_csv(io.StringIO(done.stdout))
    expected = rb.price(
        rb.RoughBergomi(0.07, 1.9, -0.9, 0.04),
        out.maturity,
        strike=out.strike,
        kind=out.kind,
        forward=out.spot * np.exp((out.rate - out.dividend) * out.maturity),
        discount=np.exp(-out.rate * out.maturity),
    )
    np.testing.assert_allclose(out.price, expected.price, rtol=1e-7)
    np.testing.assert_allclose(out.implied_vol_bias, expected.implied_vol_bias, atol=1e-8)


def test_other_columns_come_back_untouched_and_numbers_keep_every_digit(folder):
    MODEL.save(folder / "m.json")
    done = rbergomi(
        "price", "book.csv", "--model", "m.json", "--paths", "1e4", "-o", "out.csv", cwd=folder
    )
    assert (done.returncode, done.stdout) == (0, "")
    (row,) = csv.DictReader((folder / "out.csv").read_text().splitlines())
    assert (row["id"], row["note"], row["status"]) == ("007", 'a, "b"', "ok")
    assert float(row["price"]) == rb.price(MODEL, 0.25, log_strike=0, paths=1e4).price


def test_a_books_own_price_column_is_kept_apart(folder):
    (folder / "book.csv").write_text("maturity,log_strike,price\n1,0,9.50\n")
    done = rbergomi("price", "book.csv", *FLAGS, cwd=folder)
    assert done.stdout.startswith("maturity,log_strike,book_price,price,")
    assert done.stdout.splitlines()[1].startswith("1,0,9.50,0.0")
    assert "kept as book_price" in done.stderr


def test_a_row_that_cannot_be_trusted_gives_exit_code_1(folder):
    (folder / "book.csv").write_text("maturity,log_strike\n1,0\n0.01,3\n")
    done = rbergomi("price", "book.csv", *FLAGS, "--estimator", "base", "--paths", 2000, cwd=folder)
    out = pd.read_csv(io.StringIO(done.stdout))
    assert (done.returncode, out.status.tolist()) == (1, ["ok", "no_time_value"])
    assert "no_time_value in 1 row, from row 3" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv", *FLAGS], "missing.csv: No such file"),
        (["book.csv"], "The model has no hurst, eta, rho, xi"),
        (["book.csv", *FLAGS, "--hurst", -0.43], "--hurst is -0.43, but must be in (0, 0.5]"),
        (["book.csv", *FLAGS, "--xi", "nan"], "--xi is NaN"),
        (["book.csv", *FLAGS, "--model", "m.json"], "--model and --hurst were both given"),
        (["book.csv", "--model", "book.csv"], "it is not JSON"),
        (["book.csv", *FLAGS, "--paths", 100, "--tol", 0.1], "were both given"),
        (["book.csv", *FLAGS, "--backend", "tpu"], "backend is 'tpu'"),
        (["book.csv", *FLAGS, "--backend", "cupy"], "cupy back end is not available"),
        (["book.csv", *FLAGS, "--devices", "a"], "--devices is 'a'"),
        (["book.csv", *FLAGS, "--date", "soon"], "valuation date is 'soon'"),
        (
            ["book.csv", *FLAGS, "--paths", 1e11, "-o", "nowhere/out.csv"],
            "nowhere/out.csv: No such",
        ),
        (["book.csv", *FLAGS, "-o", "book.csv"], "which is an input"),
    ],
)
def test_bad_input_gives_a_message_and_exit_code_2(folder, arguments, message):
    done = rbergomi("price", "-o", "out.csv", *arguments, cwd=folder)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert (folder / "out.csv").read_text() == "earlier"


def test_a_failed_write_leaves_the_earlier_output(folder):
    done = rbergomi("price", BOOK, "-o", "out.csv", cwd=folder, largest_file=1000)
    assert done.returncode == 2
    assert "File too large" in done.stderr
    assert (folder / "out.csv").read_text() == "earlier"
    assert sorted(path.name for path in folder.iterdir()) == ["book.csv", "out.csv"]


def test_a_terminal_gets_a_bar_and_a_table_that_fits():
    shown, code = on_a_terminal("price", BOOK)
    rows = [line for line in shown.splitlines() if line.rstrip().endswith("ok")]
    assert (code, len(rows)) == (0, 22)
    assert "Pricing" in shown
    assert max(map(len, rows)) <= 80


def test_ctrl_c_stops_a_long_run_and_writes_nothing(folder):
    shown, code = on_a_terminal(
        "price", BOOK, "--paths", 1e10, "-o", folder / "out.csv", interrupt_at=b"0%"
    )
    assert code == 130
    assert "Interrupted. The same command will carry on." in shown
    assert "Traceback" not in shown
    assert (folder / "out.csv").read_text() == "earlier"


def test_check_lists_every_back_end():
    done = rbergomi("check")
    assert done.returncode == 0
    for expected in "cupy: not available", "native: ", "numpy: ", "The back end auto is native":
        assert expected in done.stdout


def test_a_model_moves_the_vanilla_book_and_says_that_it_cannot_move_the_other(tmp_path):
    def priced(book, *flags):
        done = rbergomi("price", ROOT / "examples" / book, "--paths", 1024, *flags)
        return pd.read_csv(io.StringIO(done.stdout)).implied_vol, "changes no price" in done.stderr

    model = "--model", ROOT / "examples/model.json"
    own, is_told = priced("book.csv")
    assert not is_told
    unmoved, is_told = priced("book.csv", *model)
    assert is_told
    assert unmoved.equals(own)
    low, is_told = priced("vanilla_book.csv", *model)
    assert not is_told
    rb.RoughBergomi(0.07, 1.9, -0.9, 0.16).save(tmp_path / "high.json")
    assert (priced("vanilla_book.csv", "--model", tmp_path / "high.json")[0] > low + 0.05).all()
