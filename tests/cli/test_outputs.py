"""What the commands show, where they write, and what they will not overwrite."""

import csv
import io
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from tests.cli.terminal import on_a_terminal
from tests.support import ROOT, rbergomi

pytestmark = pytest.mark.usefixtures("native", "folder")
PRICE = "price", "book.csv", "--paths", 1024
RISK = "risk", "book.csv", "--paths", 1024
CALIBRATE = "calibrate", "chain.csv", "--paths", 1024
VIX = "vix", "--model", "model.json", "--maturity", 1, "--paths", 4096
SIMULATE = "simulate", "--model", "model.json", "--maturity", 1, "--paths", 2


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for source in ROOT / "tests/files/cases/books", ROOT / "examples":
        shutil.copytree(source, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def table_lines(*arguments):
    shown, code = on_a_terminal(*arguments)
    lines = re.sub(r"\x1b\[[\d;?]*[a-zA-Z]", "", shown).splitlines()
    assert code == 0, shown
    return [line for line in lines if re.search(r"\S  +\S", line) and "━" not in line]


def test_a_table_with_greeks_fits_and_keeps_its_ids():
    lines = table_lines("price", "ids-and-delta.csv", "--model", "model.json", "--greeks")
    assert max(map(len, lines)) <= 80
    prices, greeks = (line.split() for line in lines if line.startswith("2Y-5250C"))
    expected = rb.price_book("ids-and-delta.csv", rb.RoughBergomi.load("model.json"), greeks=True)
    assert prices[-1] == "ok"
    assert float(greeks[1]) == pytest.approx(expected.delta[1] * np.exp(0.0502), abs=1e-3)


@pytest.mark.parametrize("command", [RISK, VIX])
def test_other_tables_fit(command):
    assert 40 < max(map(len, table_lines(*command))) <= 80


@pytest.mark.parametrize("output", [[], ["-o", "-"]])
def test_control_characters_are_shown_and_never_sent(folder, output):
    text = (folder / "ansi-escape.csv").read_text().replace("id,", "id\x1b]0;x\x07\x9b,")
    (folder / "book.csv").write_text(text + "bad,0.5,\x1b[1A,put\n")
    shown, _ = on_a_terminal(*PRICE, "--model", "model.json", *output)
    assert r"second\x1b[1A\x1b[2K" in shown
    assert not any(each in shown for each in ("second\x1b", "\x1b]", "\x07", "\x9b", "'\x1b"))


def test_formulas_stay_text_in_csv(folder):
    cells = ["=1+1", "@SUM(A1)", "+cmd", "-2+3", " =x", "-40", "-1,234.5", "+5%", "-", "a=b", "007"]
    pd.DataFrame({"=id": cells, "maturity": 1, "log_strike": "-1e-1"}).to_csv(
        "book.csv", index=False
    )
    done = rbergomi(*PRICE, "--model", "model.json")
    header, *rows = csv.reader(io.StringIO(done.stdout))
    assert [header[0], *(row[0] for row in rows)] == [
        *(f"'{c}" for c in ["=id", *cells[:5]]),
        *cells[5:],
    ]
    assert {row[2] for row in rows} == {"-1e-1"}
    assert "before 6 cells" in done.stderr
    done = rbergomi("price", "formula.csv", "--model", "model.json", "--verbatim")
    assert done.stdout.splitlines()[1].startswith("=1+1,")


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (CALIBRATE, "book.csv"),
        (PRICE, "chain.csv"),
        (RISK, "formula.csv"),
        ((*CALIBRATE, "--report"), "model.json"),
        ((*CALIBRATE, "--save-market"), "model.json"),
        (SIMULATE, "mine.npz"),
        (PRICE, "mine.xlsx"),
    ],
)
def test_a_file_of_another_kind_is_not_overwritten(folder, command, name):
    np.savez("mine.npz", x=1)
    pd.read_csv("book.csv").to_excel("mine.xlsx")
    before = (folder / name).read_bytes()
    done = rbergomi(*command, *["-o"] * (not str(command[-1]).startswith("--")), name)
    assert (done.returncode, "or delete it first" in done.stderr) == (2, True)
    assert (folder / name).read_bytes() == before


@pytest.mark.parametrize(
    "command",
    [
        (*PRICE, "-o", "out.csv"),
        (*PRICE, "-o", "out.xlsx"),
        (*PRICE, "-o", "out.parquet"),
        (*RISK, "-o", "out.jsonl"),
        (*RISK, "--plot", "out.svg"),
        (*CALIBRATE, "-o", "out.json"),
        (*SIMULATE, "-o", "out.npz"),
        (*SIMULATE, "--keep", "price", "-o", "out.npz"),
    ],
)
@pytest.mark.slow
def test_a_command_says_what_it_wrote_and_replaces_it_unless_it_is_read_only(folder, command):
    for _ in range(2):
        assert re.search(f"Wrote .* to {command[-1]}", rbergomi(*command).stderr)
    (folder / command[-1]).chmod(0o444)
    done = rbergomi(*command)
    assert (done.returncode, "read-only" in done.stderr) == (2, True)


def test_a_dash_is_standard_output(folder):
    before = set(folder.iterdir())
    assert rbergomi(*PRICE, "-o", "-").stdout == rbergomi(*PRICE).stdout
    assert json.loads(rbergomi(*CALIBRATE, "-o", "-").stdout)["format"] == "gpu-rbergomi model"
    paths = rbergomi(*SIMULATE, "-o", "-", encoding="latin-1").stdout
    assert paths.startswith("PK")
    assert set(folder.iterdir()) == before


def test_from_a_chain_to_a_books_risk(folder):
    """A book of the chain's own options is priced back to within the fit."""
    chain = pd.read_csv("chain.csv", skiprows=1)
    chain = chain[(chain.strike - 5000).abs() < 200]
    chain[["expiry", "strike", "type"]].assign(Lots=2).to_csv("mine.csv", index=False)
    files = "-o", "fit.json", "--save-market", "market.json", "--report", "report.json"
    assert rbergomi("calibrate", "chain.csv", *files).returncode == 0
    flags = "mine.csv", "--model", "fit.json", "--market"
    done = rbergomi("price", *flags, "chain.csv")
    assert (done.returncode, "warning" in done.stderr) == (0, False)
    assert done.stdout == rbergomi("price", *flags, "market.json").stdout
    prices = pd.read_csv(io.StringIO(done.stdout)).price
    np.testing.assert_allclose(prices, (chain.bid + chain.ask) / 2, rtol=0.01, atol=0.5)
    totals = pd.read_csv(
        io.StringIO(rbergomi("risk", *flags, "market.json", "--spot-shocks", "-5%,0.1").stdout)
    )
    assert totals.value[0] == pytest.approx(2 * prices.sum())
    assert set(totals.spot_shock.dropna()) == {-0.05, 0.1}


def test_advice_is_in_the_callers_terms():
    pd.read_csv("div-yield.csv").rename(columns={"div_yield": "Dvd 1Y"}).to_csv(
        "b.csv", index=False
    )
    command = "price", "b.csv", "--model", "model.json"
    assert "--column 'dividend=Dvd 1Y'" in rbergomi(*command).stderr
    done = rbergomi(*command, "--column", "dividend=Dvd 1Y", "--tol", 1e-6, "--max-paths", 4096)
    assert "--max-paths if the noise is" in done.stderr
    with pytest.raises(rb.InputError, match=r'columns=\{"dividend": "Dvd 1Y"\}'):
        rb.price_book("b.csv", rb.RoughBergomi.load("model.json"))
    assert "--" not in rb.Status.TOL_NOT_MET.advice
