import sys

import numpy as np
import pytest

import gpu_rbergomi as rb
from benchmarks.exact import volterra_covariance
from gpu_rbergomi.vix import law
from tests.support import MODEL, SIGMAS, STRIKES, assert_within, smile

CURVED = rb.RoughBergomi(0.1, 1.5, -0.7, rb.ForwardVariance([0.53, 1], [0.03, 0.08]))


def test_the_known_future_and_call(backend):
    """The values of a separate Gauss quadrature. A trapezoid grid gives 0.2340228 and 0.008538."""
    model = rb.RoughBergomi(0.1, 0.3, -0.9, 0.235**2)
    found = rb.price_vix(model, 0.5, kind="call", window=1 / 12, paths=2**15, backend=backend)
    assert_within(found.future, 0.2340224, SIGMAS * found.future_stderr + 1e-7)
    assert_within(found.price, 0.008521, SIGMAS * found.price_stderr + 1e-6)
    assert found.price_stderr < 1e-6


def test_vix_agrees_between_back_ends_and_keeps_parity(backend):
    options = {"strike": [0.15, 0.22, 0.35], "kind": [["call"], ["put"]], "paths": 5002}
    found, expected = (rb.price_vix(CURVED, 0.5, backend=b, **options) for b in (backend, "numpy"))
    np.testing.assert_allclose(found.implied_vol, expected.implied_vol, rtol=1e-9)
    np.testing.assert_allclose(found.price[0] - found.price[1], (found.future - found.strike)[0])
    terms = {"maturity": 0.5, "strike": found.strike, "kind": found.kind, "forward": found.future}
    np.testing.assert_allclose(rb.black_price(found.implied_vol, **terms), found.price)


def test_with_no_vol_of_vol_the_vix_is_the_curves_average(backend):
    model = rb.RoughBergomi(0.1, 0, 0, CURVED.xi)
    found = rb.price_vix(model, 0.5, strike=0.2, window=0.1, kind="call", paths=64, backend=backend)
    assert found.future == pytest.approx(np.sqrt(0.3 * 0.03 + 0.7 * 0.08))
    assert found.status == "no_time_value"


@pytest.mark.parametrize("hurst", [0.03, 0.5])
def test_vix_against_a_plain_simulation_of_the_forward_variances(hurst):
    model, maturity, window = rb.RoughBergomi(hurst, 1.5, 0, CURVED.xi), 0.5, 30 / 365
    edges = window * np.linspace(0, 1, 121) ** 2
    lag = (edges[1:] + edges[:-1]) / 2
    past = maturity * np.linspace(0, 1, 201) ** 4  # the time back from the maturity
    kernel = (
        np.diff((lag[:, None] + past) ** (hurst + 0.5)) / (hurst + 0.5) / np.sqrt(np.diff(past))
    )
    kernel *= 1.5 * np.sqrt(2 * hurst)
    moves = kernel @ np.random.default_rng(0).standard_normal((200, 60_000))
    masses = np.diff((maturity + edges) * model.xi.variance_swap(maturity + edges)) / window
    vix = np.sqrt(masses @ np.exp(moves - (kernel**2).sum(axis=1)[:, None] / 2))
    found = rb.price_vix(model, maturity, strike=0.25, kind="call")
    for value, sample in (found.future, vix), (found.price, (vix - 0.25).clip(0)):
        assert_within(value, sample.mean(), SIGMAS * sample.std() / np.sqrt(len(sample)))


def test_the_vix_quadrature_is_finer_than_the_noise(monkeypatch):
    options = {"maturity": [[0.02], [1]], "strike": [0.2, 0.3], "paths": 2**18}
    found = rb.price_vix(MODEL, **options)
    monkeypatch.setattr(law, "_NODES", 64)
    finer = rb.price_vix(MODEL, **options)
    assert_within(found.price, finer.price, SIGMAS * np.sqrt(2) * found.price_stderr)


def test_the_vix_errors_are_those_over_seeds():
    """A deviation from 300 runs is good to 4%."""
    options = {"strike": [0.15, 0.3], "kind": "call", "paths": 2048}
    runs = [rb.price_vix(CURVED, 0.5, seed=seed, **options) for seed in range(300)]
    for name in "future", "price", "implied_vol":
        claimed = np.sqrt(np.mean([getattr(run, f"{name}_stderr") ** 2 for run in runs], axis=0))
        np.testing.assert_allclose(
            claimed, np.std([getattr(r, name) for r in runs], axis=0), rtol=0.16
        )


def test_a_vix_strike_in_points_is_refused():
    with pytest.raises(rb.InputError, match=r"0\.2 for a VIX of 20"):
        rb.price_vix(MODEL, 0.5, strike=20)


@pytest.mark.parametrize(("dtype", "rounding"), [("float32", 2e-5), ("float64", 1e-11)])
def test_paths_stay_on_the_back_end_and_agree_whole_or_in_batches(backend, dtype, rounding):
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
    for module in "cpu_fallback.numpy_backend", type(backend).__module__:
        monkeypatch.setattr(sys.modules[module], "_TILE_SIZE", 20 * 75, raising=False)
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


def test_too_many_points_at_once_are_refused():
    with pytest.raises(rb.InputError, match="simulate_batches"):
        rb.simulate(MODEL, 1, paths=1e9)
