"""The interface of `price`: shapes, records and refusals."""

import _thread
import gc
import threading
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_rbergomi as rb
from tests.support import ESTIMATORS, MODEL, RESULTS, assert_identical, smile


@pytest.mark.parametrize(
    ("maturity", "k", "shape"),
    [(1, 0, ()), (1, [], (0,)), ([[0.5], [1]], [0, 0.1, 0], (2, 3)), (pd.Series([1, 2]), 0, (2,))],
)
def test_every_array_has_the_broadcast_shape(maturity, k, shape):
    result = smile(maturity=maturity, log_strike=k, paths=640)
    for name in [*RESULTS, "strike", "kind", "paths_by_option", "steps_by_option"]:
        assert isinstance(getattr(result, name), np.ndarray), name
        assert getattr(result, name).shape == shape, name
    assert len(result.to_frame()) == np.prod(shape)
    assert "implied_vol" in repr(result)


def test_the_result_records_what_was_used():
    result = smile(paths=1e3 + 1, steps=9, estimator="mixed", backend="numpy", seed=7, dtype=float)
    used = result.paths, result.steps, result.estimator, result.backend, result.seed, result.dtype
    assert used == (1002, 9, "mixed", "numpy", 7, "float64")
    assert result.seconds > 0
    frame = result.to_frame()
    assert frame["kind"].tolist() == ["put", "put", "call"]
    assert frame["implied_vol"].tolist() == result.implied_vol.tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"paths": 1000, "tol": 1e-3}, r"paths \(1000\) and tol \(0.001\) were both given"),
        ({"paths": 1000, "max_paths": 10}, "and max_paths"),
        ({"steps": 10, "max_steps": 256}, "and max_steps"),
        ({"paths": 10.5}, "paths is 10.5, but must be a whole number"),
        ({"paths": 1e30}, "must be from 2 to"),
        ({"steps": 0}, "steps is 0, but must be from 1 to 65,536"),
        ({"tol": 0}, r"tol is 0, but must be in \(0, 1\]"),
        ({"seed": -1}, "seed is -1"),
        ({"seed": None}, "seed is None"),
        ({"threads": 0}, "threads is 0"),
        ({"estimator": "mixd"}, "Did you mean 'mixed'"),
        ({"backend": "gpu"}, "must be one of auto, cupy, native, numpy"),
        ({"backend": "numpy", "devices": [0]}, "uses no GPU"),
        ({"dtype": "float16"}, "dtype is 'float16'"),
        ({"convolution": "direct"}, "convolution is 'direct'"),
        ({"maturity": [1, np.nan], "log_strike": 0}, r"maturity\[1\] is NaN"),
        ({"maturity": 365}, "It is counted in years"),
        ({"maturity": "1y"}, "must be a real number"),
        ({"maturity": [1, 2]}, r"maturity \(2,\), log_strike \(3,\)"),
        ({"log_strike": None, "strike": [[1, -2]]}, r"strike\[0, 1\] is -2, but must be positive"),
        ({"log_strike": None}, "exactly one of strike and log_strike"),
        ({"strike": 1}, "exactly one of strike and log_strike"),
        ({"log_strike": 4500}, r"It is ln\(strike / forward\)"),
        ({"log_strike": 1j}, "must be a real number"),
        ({"kind": ["call", "Putt", "put"]}, r"kind\[1\] is 'Putt'"),
        ({"forward": np.inf}, "forward is inf"),
        ({"discount": 0}, "discount is 0"),
        ({"model": (0.1, 1, 0, 0.04)}, "must be a RoughBergomi"),
    ],
)
def test_bad_arguments_name_the_value_and_the_rule(arguments, message):
    with pytest.raises(rb.InputError, match=message):
        smile(**arguments)


def test_positive_correlation_warns_from_the_callers_line():
    with pytest.warns(rb.ModelWarning, match="rho is 0.3") as caught:
        rb.price(rb.RoughBergomi(0.1, 1, 0.3, 0.04), 1, log_strike=0, paths=64)
    assert caught[0].filename == __file__


def test_progress_ends_at_what_was_planned():
    seen = []
    smile(maturity=[[0.1], [1]], tol=2e-4, progress=lambda *report: seen.append(report))
    done = [work for work, _ in seen]
    assert len(seen) > 2
    assert done == sorted(done)
    assert all(work <= planned for work, planned in seen)
    assert seen[-1][0] == seen[-1][1]


@pytest.fixture
def interruptible():
    """Python drops an interrupt that lands in Hypothesis's callback for the garbage collector."""
    gc.disable()
    yield
    gc.enable()


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("backend", ["numpy", "native"])
@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_stops_a_long_batch_and_leaves_no_thread(backend, threads):
    """A single batch here takes far longer than the bound. Should one end, so does the test."""
    smile(steps=2**16, paths=64, backend=backend)  # so that the interrupt lands in a simulation
    threading.Timer(0.5, _thread.interrupt_main).start()
    start, maturity = time.monotonic(), np.linspace(1, 2, 24)[:, None]
    options = {"steps": 2**16, "paths": 1e9, "backend": backend, "threads": threads}
    with pytest.raises(KeyboardInterrupt):
        smile(maturity=maturity, progress=lambda *_: pytest.fail("A batch ended."), **options)
    assert time.monotonic() - start < 8
    assert not [each for each in threading.enumerate() if each.name.startswith("rbergomi")]


@pytest.mark.filterwarnings("ignore::gpu_rbergomi.ModelWarning")
@settings(max_examples=400)
@given(
    st.builds(
        rb.RoughBergomi,
        st.floats(1e-300, 0.5),
        st.floats(0, 100),
        st.floats(-1, 1),
        st.floats(1e-10, 100),
    ),
    st.floats(1e-9, 100),
    st.lists(st.floats(-50, 50), min_size=1, max_size=3),
    st.sampled_from(ESTIMATORS),
    st.sampled_from([1, 2, 13, None]),
    st.sampled_from([2, 6, 300]),
    st.sampled_from(["numpy", "auto"]),
)
def test_any_valid_input_gives_a_number_or_a_reason(
    model, maturity, k, estimator, steps, paths, backend
):
    result = smile(
        model, maturity, k, estimator=estimator, steps=steps, paths=paths, backend=backend
    )
    ok = result.status == "ok"
    assert (np.isfinite(result.price) & (result.price >= 0)).all()
    assert np.isfinite([result.implied_vol[ok], result.implied_vol_stderr[ok]]).all()
    no_vol = np.isin(result.status, ["no_time_value", "below_intrinsic", "above_maximum"])
    np.testing.assert_array_equal(np.isnan(result.implied_vol), no_vol)


@given(st.floats(0.02, 0.5), st.floats(0, 3), st.floats(-1, 0), st.floats(0.01, 3))
def test_with_no_control_prices_are_convex_in_the_strike(hurst, eta, rho, maturity):
    model, options = rb.RoughBergomi(hurst, eta, rho, 0.04), {"steps": 9, "paths": 500}
    puts = rb.price(
        model,
        maturity,
        strike=np.linspace(0.7, 1, 13),
        estimator="conditional",
        dtype="float64",
        **options,
    )
    assert np.diff(puts.price).min() >= 0
    assert np.diff(puts.price, 2).min() >= -1e-14


def test_the_inputs_are_not_shared_with_the_result():
    k = np.zeros(2)
    result = rb.price(MODEL, 1, log_strike=k, paths=64)
    k[0] = 1
    assert result.log_strike.tolist() == [0, 0]


@pytest.mark.parametrize("terms", [{"strike": [0.9, 1, 1.1]}, {"delta": [0.2, 0.5, 0.8]}])
def test_a_sequence_of_models_adds_a_first_axis(backend, terms):
    models = [rb.RoughBergomi(0.3, 1, -0.5, 0.09), MODEL, rb.RoughBergomi(0.3, 1, -0.5, 0.09)]
    options = {"backend": backend, "paths": 640, "steps": 4, "greeks": True, **terms}
    found = rb.price(iter(models), [[0.25], [1]], **options)
    assert found.price.shape == found.vega.shape == found.strike.shape == (3, 2, 3)
    for place, model in enumerate(models):
        alone = rb.price(model, [[0.25], [1]], **options)
        assert_identical(alone, found, place)
        np.testing.assert_array_equal(alone.vega, found.vega[place])
    assert found.to_frame().model_index.tolist() == [0] * 6 + [1] * 6 + [2] * 6
    assert "model_index" not in alone.to_frame()


def test_a_sequence_may_have_one_model_or_none():
    assert rb.price([MODEL], 1, log_strike=0).price.shape == (1,)
    assert rb.price([], [1, 2], log_strike=0).price.shape == (0, 2)
    with pytest.raises(rb.InputError, match=r"model\[1\] is 0.1, but must be a RoughBergomi"):
        rb.price([MODEL, 0.1], 1, log_strike=0)
