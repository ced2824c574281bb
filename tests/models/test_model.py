import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_rbergomi as rb
from tests.releases import RECORDED
from tests.support import MODEL, assert_identical, smile

SEGMENTS = st.lists(st.tuples(st.floats(1e-3, 2), st.floats(1e-3, 1)), min_size=1, max_size=8)
CURVES = SEGMENTS.map(lambda p: rb.ForwardVariance(np.cumsum([x for x, _ in p]), [y for _, y in p]))


@given(CURVES, st.floats(1e-3, 20), st.integers(1, 50))
def test_each_step_has_the_curves_average(curve, maturity, steps):
    edges = np.linspace(0, maturity, steps + 1)
    starts, ends = np.append(0, curve.times[:-1]), np.append(curve.times[:-1], np.inf)
    overlap = (np.minimum(edges[1:, None], ends) - np.maximum(edges[:-1, None], starts)).clip(0)
    expected = overlap @ curve.values / np.diff(edges)
    np.testing.assert_allclose(curve.step_averages(maturity, steps), expected, rtol=1e-9)


@given(CURVES)
def test_variance_swaps_give_the_curve_back(curve):
    again = rb.ForwardVariance.from_variance_swaps(curve.times, curve.variance_swap(curve.times))
    np.testing.assert_allclose(again.values, curve.values, rtol=1e-7)


def test_a_function_keeps_its_integral():
    curve = rb.ForwardVariance.from_function(lambda t: 0.04 + 0.05 * np.exp(-3 * t), horizon=5)
    t = np.geomspace(1e-3, 5, 50)
    np.testing.assert_allclose(
        curve.variance_swap(t), 0.04 - 0.05 * np.expm1(-3 * t) / (3 * t), 3e-4
    )


def test_a_jump_in_a_function_is_found():
    curve = rb.ForwardVariance.from_function(lambda t: 0.04 if t < 1 / 3 else 0.09, horizon=2)
    assert len(curve.times) <= 3
    assert curve.variance_swap(1) == pytest.approx(0.04 / 3 + 0.06, rel=1e-9)


def test_with_no_vol_of_vol_the_implied_variance_is_the_swap_rate():
    curve = rb.ForwardVariance([0.1, 0.37, 1], [0.02, 0.09, 0.04])
    maturity = np.array([0.05, 0.3, 0.9, 4])
    found = smile(rb.RoughBergomi(0.1, 0, 0, curve), maturity, 0, steps=7, paths=4096)
    np.testing.assert_allclose(found.implied_vol**2, curve.variance_swap(maturity), rtol=2e-6)


def test_a_flat_curve_is_the_number():
    flat = dataclasses.replace(MODEL, xi=rb.ForwardVariance([1], [MODEL.xi]))
    assert_identical(smile(flat, paths=640), smile(paths=640))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rb.ForwardVariance([1, 1], [0.1, 0.1]), r"times\[1\] is 1, but must be later"),
        (lambda: rb.ForwardVariance([1, 2], [0.1, -0.1]), r"values\[1\] is -0.1"),
        (lambda: rb.ForwardVariance([1, 2], [0.1]), "two lists of one length"),
        (lambda: rb.ForwardVariance([], []), "not empty"),
        (
            lambda: rb.ForwardVariance.from_variance_swaps([1, 2], [0.09, 0.04]),
            "calendar arbitrage",
        ),
        (lambda: rb.ForwardVariance.from_function(lambda t: 0.04 - t, 1), r"xi\(0.04.*\) is -"),
        (lambda: rb.RoughBergomi(-0.43, 1, 0, 0.04), "If this is the paper's alpha, use 0.07."),
        (lambda: rb.RoughBergomi(0.1, -1, 0, 0.04), r"eta is -1, but must be in \[0, 100\]"),
        (lambda: rb.RoughBergomi(0.1, 1, -90, 0.04), "If this is a percentage, use -0.9"),
        (lambda: rb.RoughBergomi(0.1, 1, 0, np.nan), "xi is NaN"),
        (lambda: rb.RoughBergomi("0.1", 1, 0, 0.04), "must be a single real number"),
        (lambda: rb.RoughBergomi(0.1, 1, 0, np.exp), "ForwardVariance.from_function"),
    ],
)
def test_bad_models_name_the_value_and_the_rule(make, message):
    with pytest.raises(rb.InputError, match=message):
        make()


def test_a_model_cannot_be_changed():
    values = np.array([0.04])
    model = rb.RoughBergomi(0.1, 1, 0, rb.ForwardVariance([1], values))
    values[0] = model.xi.values[0] = 1
    assert model.xi(0.5) == 0.04
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.eta = 2


@given(CURVES | st.floats(1e-3, 1), st.floats(1e-3, 0.5))
def test_a_saved_model_loads_exactly(tmp_path_factory, xi, hurst):
    model, path = rb.RoughBergomi(hurst, 1 / 3, -0.7, xi), tmp_path_factory.getbasetemp() / "m.json"
    model.save(path)
    assert {rb.RoughBergomi.load(path)} == {model}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "version is 4, but this release reads only version 1"),
        ({"format": "other"}, 'must hold "format"'),
        ({"rho": 3}, r"m.json: rho is 3"),
        ({"eta": None}, "eta is None"),
        ({"xi": {"times": [1]}}, 'hold "times" and "values"'),
        ({"xi": {"times": [1], "values": ["a"]}}, "must be a real number"),
    ],
)
def test_a_bad_file_names_the_cause(tmp_path, change, message):
    content = json.loads((RECORDED["0.1"] / "examples/model.json").read_text()) | change
    (tmp_path / "m.json").write_text(json.dumps(content))
    with pytest.raises(rb.InputError, match=message):
        rb.RoughBergomi.load(tmp_path / "m.json")


def test_a_rolled_curve_is_the_same_one_later():
    curve = rb.ForwardVariance([0.25, 0.5, 1], [0.09, 0.03, 0.05])
    model, times = rb.RoughBergomi(0.1, 1.9, -0.8, curve), np.linspace(0.01, 2, 50)
    for years in 0, 0.1, 0.25, 0.7, 1, 3:
        np.testing.assert_array_equal(model.rolled(years).curve(times), curve(times + years))
    assert model.rolled(0.25).xi == rb.ForwardVariance([0.25, 0.75], [0.03, 0.05])
    assert rb.RoughBergomi(0.1, 1.9, -0.8, 0.04).rolled(1).xi == 0.04


def test_a_curve_has_a_limit_on_its_segments():
    with pytest.raises(rb.InputError, match="1,000,001 segments"):
        rb.ForwardVariance(np.arange(1, 10**6 + 2), np.ones(10**6 + 1))
