"""A result says what made it."""

import hashlib
import json
import shutil

import pandas as pd
import pytest

import gpu_rbergomi as rb
from tests.support import MODEL, ROOT, rbergomi

pytestmark = pytest.mark.usefixtures("native")
EXAMPLES = ROOT / "examples"


def named(file, name=None):
    return {"name": name or str(file), "sha256": hashlib.sha256(file.read_bytes()).hexdigest()}


@pytest.mark.parametrize("command", ["price", "risk", "calibrate"])
def test_a_command_names_its_version_options_and_files(command, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    inputs = {"book": "positions.csv", "model": "model.json", "market": "chain.csv"}
    words = ["positions.csv", "--model", "model.json", "--market", "chain.csv"]
    if command == "calibrate":
        inputs, words = {"quotes": "chain.csv"}, ["chain.csv", "--report", "report.json"]
    flags = "--paths", 4096, "--seed", 7, "--provenance", "made.json"
    for _ in range(2):  # as a second run may replace the first's
        assert rbergomi(command, *words, *flags, cwd=tmp_path).returncode == 0
    made = json.loads((tmp_path / "made.json").read_text())
    assert (made["call"], made["release"]) == (f"rbergomi {command}", rb.__version__)
    assert (made["seed"], made["backend"], made["valuation_date"]) == (7, "native", "2027-01-15")
    assert made["options"]["paths"] == 4096
    assert made["inputs"] == {
        meaning: named(tmp_path / name, name) for meaning, name in inputs.items()
    }
    if command == "calibrate":
        in_report = json.loads((tmp_path / "report.json").read_text())["provenance"]
        assert in_report.items() <= made.items()
    refused = rbergomi(command, *words, "--provenance", words[0], cwd=tmp_path)
    assert "which is an input" in refused.stderr


def test_a_model_and_a_market_have_the_hashes_of_their_files(tmp_path):
    market, book = rb.Market(5000, 0.04, date="2027-01-15"), EXAMPLES / "positions.csv"
    MODEL.save(tmp_path / "model"), market.save(tmp_path / "market")
    options = {"market": market, "paths": 4096, "seed": 3}
    priced, risk = rb.price_book(book, MODEL, **options), rb.risk(book, MODEL, **options)
    for made in priced.attrs["provenance"], risk.provenance:
        assert made["inputs"] == {
            "book": named(book),
            "model": named(tmp_path / "model", "<RoughBergomi>"),
            "market": named(tmp_path / "market", "<Market>"),
        }
        assert (made["seed"], made["valuation_date"]) == (3, "2027-01-15")
        assert json.loads(json.dumps(made, allow_nan=False)) == made


def test_a_frames_hash_follows_every_digit_of_its_cells_and_nothing_else():
    def hashed(quantity=1, date=0.5):
        products = [rb.Asian([0.1, 0.2, 0.3, date, 0.8, 1], 1), rb.Payoff(1, lambda s: s[:, 0])]
        book = pd.DataFrame({"product": products, "quantity": quantity, "model": ["a", None]})
        priced = rb.price_book(book, MODEL, market=rb.Market(1), paths=1024)
        return priced.attrs["provenance"]["inputs"]["book"]["sha256"]

    assert hashed() == hashed()
    assert len({hashed(), hashed(quantity=2), hashed(date=0.5 + 1e-12)}) == 3


def test_a_fit_from_quotes_that_were_read_before():
    quotes = rb.read_quotes(EXAMPLES / "chain.csv")
    first = rb.calibrate(quotes, paths=1024, hurst=0.1, xi=rb.ForwardVariance([1, 2], [0.03, 0.04]))
    made = rb.calibrate(quotes, paths=1024, initial=first).provenance
    assert first.provenance["options"]["xi"] == {"times": [1, 2], "values": [0.03, 0.04]}
    assert made["inputs"]["quotes"] == first.provenance["inputs"]["quotes"]
    assert made["inputs"].keys() == {"quotes", "initial"}
