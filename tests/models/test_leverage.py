import json
import pickle

import numpy as np
import pytest

import gpu_rbergomi as rb
from benchmarks.family import MODELS
from benchmarks.leverage import BENT
from tests.support import MODEL

SMALL = rb.Leverage([0.5, 1], [-0.2, 0, 0.1], [[1.4, 1, 0.8], [1.2, 1, 1]])


def test_it_is_linear_between_its_knots_and_flat_beyond():
    found = SMALL([[0], [0.75], [9]], [-5, -0.1, 0.05, 5])
    np.testing.assert_allclose(
        found, [[1.4, 1.2, 0.9, 0.8], [1.3, 1.15, 0.95, 0.9], [1.2, 1.1, 1, 1]]
    )
    np.testing.assert_allclose(SMALL.averages(np.array([0, 0.75, 2]))[:, 0], [4.15 / 3, 1.21])


def test_it_rolls_with_the_curve():
    later = rb.Leveraged(MODEL, SMALL).rolled(0.6)
    np.testing.assert_allclose(later.leverage([0, 0.2, 3], -0.1), SMALL([0.6, 0.8, 3.6], -0.1))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (
            ([0, 1], [0, 1, 2], np.ones((3, 2))),
            r"shape \(3, 2\), but must have a row for each of the 2",
        ),
        (([0, 1], [0, 1], np.ones(4)), r"shape \(4,\)"),
        (([1, 0], [0], [1, 1]), "times must be a list of numbers that rise"),
        (([0], [], []), "log_moneyness must be"),
        (([0], [0, 1], [1, 0]), r"values\[1\] is 0"),
        (([0], [4000, 5000], [1, 1]), r"ln\(spot / forward\)"),
    ],
)
def test_a_table_that_is_not_valid_says_why(arguments, words):
    with pytest.raises(rb.InputError, match=words):
        rb.Leverage(*arguments)


def test_a_model_has_only_one():
    with pytest.raises(rb.InputError, match="has a leverage already"):
        rb.Leveraged(rb.Leveraged(MODEL, SMALL), SMALL)
    with pytest.raises(rb.InputError, match="must be a Leverage"):
        rb.Leveraged(MODEL, 1.1)


@pytest.mark.parametrize("plain", [MODEL, MODELS["quintic"]], ids=["rough Bergomi", "quintic"])
def test_a_file_gives_it_back_and_no_reader_drops_the_leverage(tmp_path, plain):
    (model := rb.Leveraged(plain, BENT)).save(path := tmp_path / "model.json")
    assert rb.Leveraged.load(path) == model == pickle.loads(pickle.dumps(model))
    for kind in rb.RoughBergomi, rb.VolterraModel:
        with pytest.raises(rb.InputError, match=r"Read it with Leveraged\.load"):
            kind.load(path)
    rb.Basket({"A": model, "B": plain}, 0.5).save(tmp_path / "basket.json")
    assert rb.Basket.load(tmp_path / "basket.json").models["A"] == model
    for key in "model", "leverage":
        (spoilt := tmp_path / "spoilt.json").write_text(
            json.dumps(json.loads(path.read_text()) | {key: {}})
        )
        with pytest.raises(rb.InputError, match=f"{key} must hold"):
            rb.Leveraged.load(spoilt)
