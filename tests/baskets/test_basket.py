"""A basket's law: its checks, the correlation that it shows, its paths and its file."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from benchmarks.notes import MIXED, THREE
from tests.support import MODEL, SIGMAS, assert_within

MODELS = dict.fromkeys("ABCD", MODEL)
MARKETS = {"A": rb.Market(100, 0.03, 0.01), "B": rb.Market(50, 0.03), "C": rb.Market(7, 0.03, 0.04)}
AT_ODDS = [[1, 0, 0.9, 0.9], [0, 1, 0, 0], [0.9, 0, 1, -0.5], [0.9, 0, -0.5, 1]]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "needs its correlation"),
        ({"correlation": 1.2}, "correlation is 1.2"),
        ({"correlation": np.nan}, "correlation is NaN"),
        ({"correlation": -0.5}, "correlation is not positive semidefinite"),
        ({"correlation": AT_ODDS}, "those of A, C and D all at once"),
        ({"correlation": 0.5, "vol_correlation": AT_ODDS}, "vol_correlation is not positive"),
        ({"correlation": np.eye(3)}, r"shape \(3, 3\).*A, B, C and D"),
        ({"correlation": np.tri(4)}, "symmetric, but has both 0 and 1 for A and B"),
        ({"correlation": np.eye(4) * 0.04}, "0.04 for A with itself"),
        ({"correlation": pd.DataFrame(np.eye(3), [*"ABC"], [*"ABC"])}, "no row and column for D"),
    ],
)
def test_a_matrix_that_is_not_valid_is_named(given, words):
    with pytest.raises(rb.InputError, match=words):
        rb.Basket(MODELS, **given)


@pytest.mark.parametrize(
    ("models", "words"),
    [
        ([MODEL], "must be a mapping"),
        ({}, "1 to 20"),
        ({"A": 0.2}, "model of A"),
        ({1: MODEL}, "name"),
    ],
)
def test_so_are_models_that_are_not(models, words):
    with pytest.raises(rb.InputError, match=words):
        rb.Basket(models, 0.5)


@pytest.mark.parametrize(
    ("market", "words"),
    [
        ({"A": MARKETS["A"], "c": MARKETS["C"]}, "no market for B and C, but only for A and c"),
        (MARKETS["A"], "must be a mapping"),
        (MARKETS | {"B": 50}, "market of B"),
        ({n: rb.Market(1, date=f"2027-01-0{4 + i}") for i, n in enumerate("ABC")}, "of one day"),
    ],
)
def test_and_an_asset_with_no_market(market, words):
    with pytest.raises(rb.InputError, match=words):
        rb.price_exotic(THREE, rb.WorstOf(rb.European(1, 1)), market)


def test_a_labelled_matrix_is_read_by_its_names():
    table = pd.DataFrame(THREE.correlation, THREE.assets, THREE.assets)
    assert rb.Basket(THREE.models, table.loc[[*"CAB"], [*"BCA"]]) == THREE


def test_returns_show_the_prototypes_correlations():
    assert_within(THREE.return_correlation()[np.triu_indices(3, 1)], [0.69, 0.45, 0.40], 0.006)


@pytest.mark.parametrize(
    "basket", [MIXED, replace(THREE, vol_correlation=-0.2)], ids=["families", "vols apart"]
)
@pytest.mark.parametrize("dates", [252, 4], ids=["daily", "on long cells"])
def test_and_the_paths_show_them_too(native, basket, dates):
    """A return's correlation is that of its days, but for the drift, so it holds on any cells."""
    times, options = np.arange(1, dates + 1) / dates / 4, {"paths": 2**17 // dates * 32, "steps": 4}
    returns = np.diff(np.log(rb.simulate(basket, dates=times, **options).price), axis=1)
    parts = returns.astype(float).reshape(32, -1, 3)
    found = np.array([np.corrcoef(part.T) for part in parts])
    noise = SIGMAS * found.std(axis=0) / np.sqrt(len(parts))
    assert_within(found.mean(axis=0), basket.return_correlation(0.25), noise + 0.008)


def test_a_basket_can_be_asked_for_the_correlation_of_its_returns():
    wanted = [[1, 0.7, 0.5], [0.7, 1, 0.45], [0.5, 0.45, 1]]
    found = rb.Basket.from_return_correlation(MIXED.models, wanted)
    np.testing.assert_allclose(found.return_correlation(), wanted, atol=1e-8)
    with pytest.raises(rb.InputError, match=r"A and B cannot have a correlation of 0\.99"):
        rb.Basket.from_return_correlation(THREE.models, 0.99)


def test_paths_have_the_assets_last_and_grow_as_their_forwards(backend):
    options = {
        "dates": [0.25, 1],
        "paths": 2048,
        "steps": 16,
        "market": MARKETS,
        "dtype": "float64",
    }
    spots = rb.simulate(MIXED, backend=backend, **options).on_host().price
    assert spots.shape == (2048, 3, 3)
    forwards = np.transpose([market.forward([0, 0.25, 1]) for market in MARKETS.values()])
    assert_within(spots.mean(axis=0), forwards, SIGMAS * spots.std(axis=0) / 2048**0.5 + 1e-12)
    batches = rb.simulate_batches(MIXED, backend="numpy", batch=1000, **options)
    np.testing.assert_allclose(spots, np.concatenate([each.price for each in batches]), 1e-9)


def test_twins_that_are_wholly_correlated_have_one_path(native):
    spots = rb.simulate(rb.Basket({"A": MODEL, "B": MODEL}, 1), dates=[0.5, 1], paths=64).price
    np.testing.assert_allclose(spots[..., 0], spots[..., 1], rtol=1e-4)


def test_a_file_gives_back_the_basket_and_its_markets(tmp_path):
    basket = replace(MIXED, vol_correlation=0.3)
    basket.save(path := tmp_path / "basket.json", MARKETS)
    assert rb.Basket.load(path) == basket == pickle.loads(pickle.dumps(basket))
    assert rb.Basket.load_markets(path) == MARKETS
    path.write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))
    assert rb.Basket.load(path) == basket != MIXED


def test_a_file_may_name_other_files_and_names_what_is_wrong(tmp_path):
    MODEL.save(tmp_path / "model.json")
    MARKETS["A"].save(tmp_path / "a.json")
    THREE.save(path := tmp_path / "basket.json")
    assets = [
        {"name": "Z", "model": "model.json", "market": "a.json"},
        {"name": "B", "model": "model.json"},
    ]
    content = json.loads(path.read_text()) | {"assets": assets, "correlation": 0.5}
    path.write_text(json.dumps(content))
    assert rb.Basket.load(path) == rb.Basket({"Z": MODEL, "B": MODEL}, 0.5)
    assert rb.Basket.load_markets(path) == {"Z": MARKETS["A"]}
    for change, words in [
        ({"correlation": 2}, r"basket\.json.*correlation is 2"),
        ({"assets": [assets[0]] * 2}, "Z is there twice"),
        ({"assets": [{"name": "Z"}]}, "a name and a model"),
        ({"assets": [{"name": "Z", "model": {"hurst": 0.1}}]}, "model of Z"),
        ({"version": 2}, "version"),
    ]:
        path.write_text(json.dumps(content | change))
        with pytest.raises(rb.InputError, match=words):
            rb.Basket.load(path)
