import pickle
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad

import gpu_rbergomi as rb
from benchmarks.exact import volterra_covariance
from gpu_rbergomi.backends.cuda.card import Card
from tests.support import MODEL, SIGMAS, STRIKES, assert_within, smile

CURVED = rb.RoughBergomi(0.1, 1.5, -0.7, rb.ForwardVariance([0.53, 1], [0.03, 0.08]))


@pytest.mark.parametrize(("dtype", "rounding"), [("float32", 2e-5), ("float64", 1e-9)])
def test_paths_stay_on_the_back_end_and_agree_whole_or_in_batches(backend, dtype, rounding):
    """The compiled back ends convolve by a recursion that is good to 1e-10, and NumPy by FFT."""
    options = {"maturity": 1, "steps": 37, "paths": 101, "dtype": dtype}
    whole = rb.simulate(CURVED, backend=backend, **options)
    assert all(isinstance(a, backend.xp.ndarray) and a.dtype == dtype for a in whole[1:])
    batches = [
        b.on_host() for b in rb.simulate_batches(CURVED, batch=40, backend=backend, **options)
    ]
    expected = rb.simulate(CURVED, backend="numpy", **options)
    for place in 1, 2, 3:
        for found in whole.on_host()[place], np.vstack([batch[place] for batch in batches]):
            np.testing.assert_allclose(found, expected[place], rtol=rounding, atol=rounding)


def test_paths_do_not_depend_on_tiles_or_threads(backend, monkeypatch):
    options = {"maturity": 1, "steps": 37, "paths": 101, "dtype": "float64", "backend": backend}
    expected = rb.simulate(CURVED, threads=1, **options).on_host()
    monkeypatch.setattr(type(backend), "tile_size", 20 * 37)
    monkeypatch.setattr(Card, "steps_in_a_launch", lambda *_: 8 * 20 * 37)
    found = rb.simulate(CURVED, threads=3, **options).on_host()
    np.testing.assert_allclose(found[1:], expected[1:], rtol=1e-12, atol=1e-12)


def test_paths_have_the_models_law(backend, native):
    count = 2**14
    time, volterra, variance, price = rb.simulate(
        CURVED, 1, steps=8, paths=count, backend=backend
    ).on_host()
    assert (volterra[:, 0] == 0).all()
    for sample, mean in [
        (volterra[:, 4] * volterra[:, 8], volterra_covariance(0.1, time[4], time[8])),
        (variance[:, :-1].mean(axis=1), CURVED.xi.variance_swap(1)),
        (price[:, -1], 1),
        (
            (np.exp(STRIKES[0]) - price[:, -1]).clip(0),
            smile(CURVED, 1, STRIKES[0], steps=8, backend=native).price,
        ),
    ]:
        assert_within(sample.mean(), mean, SIGMAS * sample.std() / np.sqrt(count))


def test_paths_are_those_that_a_price_is_made_from(backend):
    """At ρ = −1 the price is driven by W¹ alone, so `base` has nothing else to draw."""
    model = replace(CURVED, rho=-1)
    options = {"steps": 9, "paths": 500, "dtype": "float64", "backend": backend}
    ends = rb.simulate(model, 1.5, **options).on_host().price[:, -1]
    put = smile(model, 1.5, -0.1, estimator="base", **options)
    assert (np.exp(-0.1) - ends).clip(0).mean() == pytest.approx(put.price, rel=1e-8)


def test_the_variance_at_the_maturity_takes_the_curve_there():
    curve = rb.ForwardVariance([0.9, 1], [0.04, 0.09])
    paths = rb.simulate(rb.RoughBergomi(0.1, 0, 0, curve), 1, steps=2, paths=1)
    np.testing.assert_allclose(paths.variance[0], [0.04, 0.05, 0.09], rtol=1e-6)


def test_too_many_points_at_once_are_refused():
    with pytest.raises(rb.InputError, match="simulate_batches"):
        rb.simulate(MODEL, 1, paths=1e9)


DATES = [0.004, 0.3, 0.31, 0.6, 1.5]
EVERYTHING = ["volterra", "variance", "price", "dw1", "dw2"]
GRIDS = pytest.mark.parametrize(
    "grid", [{"maturity": 1.5, "steps": 37}, {"dates": DATES, "steps": 45}], ids=["steps", "dates"]
)


@GRIDS
@pytest.mark.parametrize(("dtype", "rounding"), [("float32", 2e-5), ("float64", 1e-9)])
def test_every_array_agrees_with_numpys_in_pairs_and_alone(backend, grid, dtype, rounding):
    options = grid | {"dtype": dtype, "market": rb.Market(2, 0.05), "paths": 70}
    expected = rb.simulate(CURVED, keep=EVERYTHING, antithetic=True, backend="numpy", **options)
    found = rb.simulate(CURVED, keep=EVERYTHING, antithetic=True, backend=backend, **options)
    for name, array in found.on_host().arrays().items():
        np.testing.assert_allclose(array, getattr(expected, name), rtol=rounding, atol=rounding)
        alone = rb.simulate(CURVED, keep=name, backend=backend, **options).on_host().arrays()
        assert list(alone) == [name]
        np.testing.assert_array_equal(alone[name][:35], array[::2])
        if name in ("volterra", "dw1"):
            np.testing.assert_array_equal(array[1::2], -array[::2])


def test_the_increments_are_those_that_drive_the_price(backend):
    market = rb.Market(100, 0.05, 0.02)
    options = {"steps": 20, "paths": 6, "dtype": "float64", "backend": backend}
    paths = rb.simulate(CURVED, 2, keep=EVERYTHING, market=market, antithetic=True, **options)
    time, _, variance, price = paths = paths.on_host()
    noise = CURVED.rho * paths.dw1 + np.sqrt(1 - CURVED.rho**2) * paths.dw2
    returns = np.sqrt(variance[:, :-1]) * noise + (0.03 - variance[:, :-1] / 2) * np.diff(time)
    np.testing.assert_allclose(np.diff(np.log(price)), returns, atol=1e-12)
    assert (price[:, 0] == 100).all()


def test_paths_on_uneven_dates_have_the_continuous_models_law(native):
    model, market, count = replace(CURVED, xi=0.04), rb.Market(100, 0.05), 2**19
    paths = rb.simulate(model, dates=DATES, steps=96, paths=count, market=market, keep=EVERYTHING)
    assert paths.time.tolist() == [0, *DATES]
    time, spans, power = paths.time[1:], np.diff(paths.time), model.hurst + 0.5
    volterra, price = paths.volterra[:, 1:].astype(float), paths.price[:, 1:].astype(float)
    strikes = market.forward(time) * np.exp(0.2 * np.sqrt(time))
    call = rb.price(model, time, strike=strikes, forward=market.forward(time), tol=1e-4)
    mean_vol = [
        quad(lambda t: 0.2 * np.exp(-(model.eta**2) / 8 * t ** (2 * model.hurst)), *ends)[0]
        for ends in pairwise(paths.time)
    ]
    for sample, mean in [
        (volterra**2, time ** (2 * model.hurst)),
        (volterra[:, 1] * volterra[:, 4], volterra_covariance(model.hurst, time[1], time[4])),
        (volterra * paths.dw1, np.sqrt(2 * model.hurst) * spans**power / power),
        (paths.variance[:, 1:], 0.04),
        (price, market.forward(time)),
        ((price - strikes).clip(0), call.price),
        (paths.dw2**2, spans),
        (paths.dw1 * paths.dw2, 0),
        (np.diff(np.log(paths.price)) * paths.dw2, np.sqrt(1 - model.rho**2) * np.array(mean_vol)),
    ]:
        error = sample.std(axis=0, dtype=float) / np.sqrt(count)
        assert_within(sample.mean(axis=0, dtype=float), mean, SIGMAS * error)


@GRIDS
def test_the_arrays_go_through_dlpack_as_they_are(backend, grid):
    options = grid | {"keep": EVERYTHING, "backend": backend}
    for paths in rb.simulate_batches(CURVED, paths=7, batch=3, **options):
        for array in paths.arrays().values():
            pair = array, backend.xp.from_dlpack(array)
            own, taken = (a.ctypes.data if backend.xp is np else a.data.ptr for a in pair)
            assert (taken, own % 64, array.flags.c_contiguous) == (own, 0, True)


def test_dates_may_start_today_and_have_their_maturity_beside_them():
    expected = rb.simulate(MODEL, dates=[0.5, 1], paths=2)
    np.testing.assert_equal(
        tuple(rb.simulate(MODEL, 1, dates=[0, 0.5, 1], paths=2)), tuple(expected)
    )


def test_increments_survive_a_pickle():
    paths = rb.simulate(MODEL, 1, paths=2, steps=3, keep=["price", "dw2"])
    again = pickle.loads(pickle.dumps(paths))
    np.testing.assert_array_equal(again.dw2, paths.dw2)
    assert (again.dw1, again.variance, len(again)) == (None, None, 4)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({}, "either maturity or dates"),
        ({"maturity": 2, "dates": [1]}, "maturity is 2, but the last of dates is 1"),
        ({"dates": [0.5, 0.25]}, r"dates\[1\] is 0.25, but must be later"),
        ({"maturity": 1, "keep": ["prices"]}, "Did you mean 'price'"),
        ({"maturity": 1, "keep": []}, "keep is empty"),
        ({"maturity": 1, "antithetic": True}, "paths is 5, but must be even"),
        ({"maturity": 1, "market": 100}, "must be a Market"),
    ],
)
def test_bad_requests_for_paths_are_named(options, complaint):
    with pytest.raises(rb.InputError, match=complaint):
        rb.simulate(MODEL, paths=5, **options)
