from dataclasses import replace

import numpy as np
import pytest

import gpu_rbergomi as rb
from benchmarks.exact import volterra_covariance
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
