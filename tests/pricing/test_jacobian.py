from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.stats import binom

import gpu_rbergomi as rb
from benchmarks.jacobian import GRIDS, TIMES, bumped
from tests.support import SIGMAS, assert_identical, assert_within

MODEL = rb.RoughBergomi(0.1, 1.9, -0.8, rb.ForwardVariance([0.2, 0.6, 1], [0.03, 0.04, 0.05]))
MATURITY, STRIKES = np.array([[0.5], [1]]), np.array([-0.2, 0, 0.1])


def slopes(model=MODEL, **options):
    return rb.jacobian(model, MATURITY, log_strike=STRIKES, **options)


def test_with_no_vol_of_vol_a_segment_counts_by_its_share_of_the_variance(native):
    found = slopes(replace(MODEL, eta=0, rho=0))
    shares = np.array([[0.2, 0.3, 0], [0.2, 0.4, 0.4]]) / MATURITY
    wanted = shares[:, None] / (2 * found.implied_vol[..., None])
    np.testing.assert_allclose(found.jacobian[..., 3:], wanted, rtol=1e-3)
    assert found.parameters == ["hurst", "eta", "rho", "xi_0", "xi_1", "xi_2"]


def test_every_back_end_has_the_same_slopes_and_the_vols_of_price(backend):
    found, wanted = slopes(paths=1024, backend=backend), slopes(paths=1024, backend="numpy")
    assert_within(found.jacobian, wanted.jacobian, 2e-4 + 2e-3 * np.abs(wanted.jacobian))
    own = rb.price(MODEL, MATURITY, log_strike=STRIKES, paths=1024, backend=backend)
    assert_identical(found, own)


@pytest.mark.slow
@pytest.mark.parametrize("log_strike", GRIDS.values(), ids=["wide", "near"])
def test_each_of_11_columns_of_88_vols_is_within_5_percent_of_long_runs(native, log_strike):
    model = replace(MODEL, xi=rb.ForwardVariance(TIMES, np.linspace(0.04, 0.055, 8)))
    found = rb.jacobian(model, TIMES[:, None], log_strike=log_strike)
    truth = bumped(model, TIMES[:, None], log_strike, paths=2**16, seed=1)
    gaps, sizes = (np.linalg.norm(a, axis=(0, 1)) for a in (found.jacobian - truth, truth))
    assert (gaps < 0.05 * sizes).all(), gaps / sizes


def test_its_errors_cover_long_runs(native):
    truth = bumped(MODEL, MATURITY, STRIKES, paths=2**17, seed=99)
    runs = [slopes(seed=seed) for seed in range(40)]
    value, stderr, bias = (
        np.array([getattr(run, "jacobian" + end) for run in runs])[:, truth != 0]
        for end in ("", "_stderr", "_bias")
    )
    hits = (np.abs(value - truth[truth != 0]) <= 1.96 * stderr + bias).sum(axis=0)
    assert hits.min() >= binom.ppf(1e-4, len(runs), 0.95)
    ratio = np.median(stderr.mean(axis=0) / value.std(axis=0))
    assert_within(ratio, 1, SIGMAS / np.sqrt(2 * len(runs)))


def test_another_family_has_the_slopes_that_its_greeks_give(native):
    model = rb.VolterraModel(rb.ExponentialKernel([5], [2]), rb.Polynomial([1, 0.5]), -0.7, 0.04)
    found = rb.jacobian(model, 1, log_strike=0, paths=2**15)
    greeks = rb.price(model, 1, log_strike=0, paths=2**15, greeks=True, seed=1).greeks
    vega = np.exp(-(found.implied_vol**2) / 8) / np.sqrt(2 * np.pi)
    assert found.parameters == [*model.parameters(), "xi"]
    for place, name in enumerate(model.parameters()):
        error = np.hypot(found.jacobian_stderr[place], greeks[f"d_{name}_stderr"] / vega)
        allowed = SIGMAS * error + found.jacobian_bias[place] + greeks[f"d_{name}_bias"] / vega
        assert_within(found.jacobian[place], greeks[f"d_{name}"] / vega, allowed)
        assert allowed < 0.3 * abs(found.jacobian[place])


@pytest.mark.parametrize(("column", "eta", "rho"), [(2, 1.9, 0), (1, 5**0.5 - 0.001, -0.8)])
def test_a_control_that_comes_or_goes_within_a_step_adds_no_noise(native, column, eta, rho):
    found = rb.jacobian(rb.RoughBergomi(0.1, eta, rho, 0.04), 1, log_strike=[-0.2, 0, 0.2])
    noise, size = (np.linalg.norm(a[:, column]) for a in (found.jacobian_stderr, found.jacobian))
    assert noise < 0.03 * size


def test_many_models_have_the_slopes_of_each(native, monkeypatch):
    monkeypatch.setattr("gpu_rbergomi.pricing.european.jacobian._SLOPES_AT_ONCE", 72)
    models = rb.Models(MODEL, hurst=[0.5, 0.05, 0.2], rho=[-1, -0.5, 0])
    found = slopes(models)
    np.testing.assert_array_equal(found.jacobian, [slopes(each).jacobian for each in models])
    assert found.to_frame().d_vol_d_xi_2.tolist() == found.jacobian[..., 5].ravel().tolist()
    assert slopes(models[:0]).jacobian.shape[:3] == (0, 2, 3)
    with pytest.raises(rb.InputError, match=r"model\[1\] has hurst, eta, rho, xi,"):
        slopes([MODEL, replace(MODEL, xi=0.04)])


def test_a_vol_that_has_no_value_has_no_slope(native):
    found = rb.jacobian(MODEL, 0.01, log_strike=[0, 30], paths=1024)
    assert np.isnan(found.jacobian).all(axis=1).tolist() == [False, True]
    assert found.status[1] != "ok"


def test_scipy_recovers_a_model_with_it(native):
    def run(x):
        return slopes(rb.RoughBergomi(*x), paths=4096)

    truth = [0.1, 1.9, -0.8, 0.04]
    vols = run(truth).implied_vol
    fit = least_squares(
        lambda x: (run(x).implied_vol - vols).ravel(),
        [0.3, 1, -0.5, 0.06],
        lambda x: run(x).jacobian.reshape(-1, 4),
        bounds=([0.01, 0.1, -1, 0.01], [0.5, 5, 0, 1]),
        xtol=1e-4,
    )
    np.testing.assert_allclose(fit.x, truth, rtol=0.02)


MANY = rb.ForwardVariance(
    np.geomspace(0.02, 1.5, 14), 0.04 * np.exp(np.sin(np.arange(14.0) * 2) / 2)
)
WEEKEND = rb.ForwardVariance(np.arange(1, 13) / 12 - [0, 0.075] * 6, [0.05, 1e-3] * 6)
EVENT = rb.ForwardVariance(np.sort([*MANY.times, 0.3, 0.303]), np.insert(MANY.values, 9, [0.04, 2]))
QUINTIC = rb.VolterraModel(rb.ExponentialKernel([5], [2]), rb.Polynomial([1, 0.5, 0.1]), -0.7, MANY)
MIXTURE = rb.VolterraModel(rb.PowerKernel(0.2), rb.MixedLognormal([2, 1], [0.5, 0.5]), -0.7, MANY)
WITH_MANY_SEGMENTS = {
    "jagged": (replace(MODEL, xi=MANY), STRIKES),
    "segments within cells": (replace(MODEL, xi=WEEKEND), STRIKES),
    "uneven cells": (replace(MODEL, xi=EVENT), STRIKES),
    "far wings": (rb.RoughBergomi(0.2, 1, -0.5, MANY), [-2, 1]),
    "no skew": (replace(MODEL, xi=MANY, rho=0), STRIKES),
    "no variance left": (rb.RoughBergomi(0.5, 1, -1, MANY), [-0.2, 0]),
    "a polynomial": (QUINTIC, STRIKES),
    "a mixture": (MIXTURE, STRIKES),
}


@pytest.mark.parametrize(("model", "k"), WITH_MANY_SEGMENTS.values(), ids=WITH_MANY_SEGMENTS)
def test_one_pass_gives_the_slopes_that_a_step_in_each_segment_gives(native, monkeypatch, model, k):
    options = {"log_strike": k, "paths": 2**15, "dtype": "float64"}
    found = rb.jacobian(model, 1, **options)
    monkeypatch.setattr("gpu_rbergomi.pricing.european.jacobian._FEW_SEGMENTS", 99)
    wanted = rb.jacobian(model, 1, **options, seed=1)
    noise = np.hypot(found.jacobian_stderr, wanted.jacobian_stderr)
    assert_within(found.jacobian, wanted.jacobian, 5 * noise + 0.004 * np.abs(wanted.jacobian))
    segments = slice(len(model.parameters()), None)
    assert np.linalg.norm(found.jacobian_stderr[:, segments]) < 0.02 * np.linalg.norm(
        found.jacobian[:, segments]
    )


def test_that_pass_is_the_same_on_every_back_end(backend):
    model = replace(MODEL, xi=MANY)
    found, wanted = (
        rb.jacobian(model, 0.5, log_strike=STRIKES, paths=1024, backend=b)
        for b in (backend, "numpy")
    )
    assert_within(found.jacobian, wanted.jacobian, 2e-4 + 2e-3 * np.abs(wanted.jacobian))
    assert (found.jacobian[:, -3:] == 0).all()  # which start after the maturity


def test_its_work_does_not_grow_with_the_segments(native):
    def work(segments):
        curve, done = (
            rb.ForwardVariance(np.linspace(0.01, 1, segments), np.full(segments, 0.04)),
            [],
        )
        slopes(replace(MODEL, xi=curve), paths=1024, progress=lambda steps, _: done.append(steps))
        return done[-1]

    assert work(10) == work(300)


def test_its_errors_are_those_over_seeds(native):
    runs = [slopes(replace(MODEL, xi=MANY), seed=seed, paths=1024) for seed in range(80)]
    value, stderr = (
        np.array([getattr(r, n)[1, :, 3:-1] for r in runs]) for n in ("jacobian", "jacobian_stderr")
    )
    ratio = np.sqrt(np.mean(stderr**2, axis=0)) / value.std(axis=0)
    assert_within(ratio, 1.04, SIGMAS / np.sqrt(2 * len(runs)))


def test_it_is_saved_and_spread_as_prices_are(native, tmp_path, monkeypatch):
    models = rb.Models(replace(MODEL, xi=MANY), eta=[1, 2])
    with ThreadPoolExecutor(2) as pool:
        first = slopes(models, executor=pool, checkpoint=tmp_path)
    np.testing.assert_array_equal(first.jacobian[1], slopes(models[1]).jacobian)
    monkeypatch.setattr(type(native), "increments", None)
    np.testing.assert_array_equal(slopes(models, checkpoint=tmp_path).jacobian, first.jacobian)
