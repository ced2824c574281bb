"""Greeks, deltas, the VIX, paths and pictures from the command line."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from tests.support import MODEL, ROOT, assert_within, rbergomi, succeed

pytestmark = pytest.mark.usefixtures("native")


@pytest.fixture
def folder(tmp_path):
    MODEL.save(tmp_path / "m.json")
    return tmp_path


def test_a_book_with_strikes_by_delta_and_greeks(folder):
    book = (
        "maturity,strike,strike_delta,kind,forward,delta\n1,,25%,call,100,old\n1,90,,put,100,old\n"
    )
    (folder / "book.csv").write_text(book)
    flags = "--model", "m.json", "--paths", 8192, "--greeks", "--plot", "smile.png", "-o", "out.csv"
    assert rbergomi("price", "book.csv", *flags, cwd=folder).returncode == 0
    out = pd.read_csv(folder / "out.csv")
    expected = rb.price(MODEL, 1, delta=0.25, kind="call", forward=100, paths=8192, greeks=True)
    assert out.solved_strike.tolist() == pytest.approx([float(expected.strike), 90])
    assert out.delta[0] == pytest.approx(expected.delta)
    assert out.book_delta.tolist() == ["old", "old"]
    assert {path.name for path in folder.iterdir()} == {
        "m.json",
        "book.csv",
        "out.csv",
        "smile.png",
    }


def test_a_delta_column_is_never_taken_for_a_strike():
    with pytest.raises(rb.InputError, match="name that column strike_delta"):
        rb.price_book(pd.DataFrame({"maturity": [1], "delta": [0.25]}), MODEL)


def test_vix(folder):
    terms = "--maturity", 0.1, "--maturity", 0.5, "--strike", 0.2, "--strike", 0.3
    done = rbergomi("vix", "--model", "m.json", *terms, cwd=folder)
    expected = rb.price_vix(MODEL, [[0.1], [0.5]], strike=[0.2, 0.3]).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(done.stdout)), expected)


def test_vix_to_a_tolerance(folder):
    command = "vix", "--model", "m.json", "--maturity", 0.5, "--strike", 0.25, "--tol", 2e-4
    expected = rb.price_vix(MODEL, 0.5, strike=0.25, tol=2e-4).to_frame()
    done = rbergomi(*command, cwd=folder)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(done.stdout)), expected)
    assert "were both given" in rbergomi(*command, "--paths", 2**18, cwd=folder).stderr


def test_simulate(folder):
    flags = "--maturity", 1, "--paths", 7, "--steps", 9, "-o", "paths.npz", "--plot", "paths.svg"
    assert rbergomi("simulate", "--model", "m.json", *flags, cwd=folder).returncode == 0
    with np.load(folder / "paths.npz") as saved:
        np.testing.assert_array_equal(saved["price"], rb.simulate(MODEL, 1, paths=7, steps=9).price)
    assert "<svg" in (folder / "paths.svg").read_text()


def test_the_exotics_example():
    lines = succeed(sys.executable, ROOT / "examples/exotics.py").stdout.splitlines()
    prices = {line.split(":")[0].strip(): float(line.split()[-3]) for line in lines}
    assert_within([prices["Asian"], prices["autocallable"]], [4.779, 0.98995], [0.027, 4.3e-4])
    assert prices["Asian"] < prices["down-and-out"] < prices["lookback"]


def test_the_training_set_example(tmp_path):
    done = succeed(sys.executable, ROOT / "examples/training_set.py", 3, cwd=tmp_path)
    assert "264 of 264 rows are ok" in done.stdout
    row = pd.read_parquet(tmp_path / "training_set.parquet").iloc[200]
    model = rb.RoughBergomi(row.hurst, row.eta, row.rho, row.xi)
    again = rb.price(model, row.maturity, strike=row.strike, seed=1)
    assert_within(again.implied_vol, row.implied_vol, 2e-3)
