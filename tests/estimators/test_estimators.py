"""The estimators against their definitions, against exact limits, and against known values."""

import numpy as np
import pytest
from scipy.stats import norm

import gpu_rbergomi as rb
from benchmarks import baseline, paper
from cpu_fallback.normals import normals
from gpu_rbergomi.common.arrays import to_host
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.job import open_job
from tests.support import ESTIMATORS, MODEL, SIGMAS, STRIKES, assert_within, smile


class OurNormals:
    """Hands the baseline the draws of seed 0, in the order that it asks for them."""

    def __init__(self, samples, steps):
        self._drawn = iter(normals(0, 0, range(samples), steps, "float64"))

    def standard_normal(self, shape):
        return next(self._drawn)


@pytest.mark.parametrize("estimator", ["conditional", "mixed"])
@pytest.mark.parametrize("paths", [1000, 2**14])
def test_up_to_one_block_it_is_exactly_the_papers(backend, estimator, paths):
    options = {"estimator": estimator, "paths": paths, "steps": 20}
    expected = baseline.price(OurNormals(paths // 2, 20), STRIKES, **options)
    found = smile(backend=backend, dtype="float64", **options)
    np.testing.assert_allclose(found.price, expected, rtol=1e-9)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_papers_smile(backend, estimator):
    found = smile(backend=backend, estimator=estimator, steps=312, paths=2**14)
    assert (found.status == "ok").all()
    assert_within(found.implied_vol, paper.KNOWN_VOLS[-0.9], SIGMAS * found.implied_vol_stderr)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("rho", [-1, -0.5, 0])
@pytest.mark.parametrize("eta", [0, 1e-6])
def test_with_no_vol_of_vol_it_is_black_scholes(backend, estimator, rho, eta):
    model = rb.RoughBergomi(0.1, eta, rho, 0.04)
    found = smile(model, 1, backend=backend, estimator=estimator, steps=4, paths=2**13)
    assert_within(found.implied_vol, 0.2, SIGMAS * found.implied_vol_stderr + 1e-6)
    assert (found.implied_vol_stderr < 0.005).all()
    assert (found.status == "ok").all()


@pytest.mark.parametrize(("dtype", "rounding"), [("float32", 3e-7), ("float64", 3e-13)])
@pytest.mark.parametrize("maturity", [1 / 8760, 1, 30])
def test_the_kernels_black_price_is_right_far_into_the_wings(backend, dtype, rounding, maturity):
    k = 0.5 * np.sqrt(maturity) * np.linspace(-15, 15, 61)
    options = {"estimator": "conditional", "steps": 1, "paths": 64, "dtype": dtype}
    found = smile(rb.RoughBergomi(0.1, 0, 0, 0.25), maturity, k, backend=backend, **options)
    room = 10 if backend.name == "cupy" else 3  # a card's instructions are approximate
    np.testing.assert_allclose(found.implied_vol, 0.5, rtol=room * rounding)


@pytest.mark.filterwarnings("ignore::gpu_rbergomi.ModelWarning")
@pytest.mark.parametrize("rho", [-1, 1])
def test_at_full_correlation_nothing_is_left_to_condition_on(backend, rho):
    options = {"model": rb.RoughBergomi(0.1, 1, rho, 0.04), "steps": 16, "paths": 2**13}
    found = {name: smile(backend=backend, estimator=name, **options) for name in ESTIMATORS}
    np.testing.assert_allclose(found["conditional"].price, found["antithetic"].price, rtol=1e-9)
    np.testing.assert_allclose(found["mixed"].price, found["controlled"].price, rtol=1e-6)
    noise = np.hypot(found["auto"].price_stderr, found["mixed"].price_stderr)
    assert_within(found["auto"].price, found["mixed"].price, SIGMAS * noise)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("hurst", [0.07, 0.5])
def test_two_steps_against_quadrature(backend, estimator, hurst):
    """Given the first step's three normals the second is Black-Scholes. This pins the scale of
    the weights at T ≠ 1, the compensator's time, the points in M and I, and the curve's use."""
    eta, rho, dt, first, second = 1.2, -0.7, 1.5, 0.04, 0.09
    x, w = np.polynomial.hermite_e.hermegauss(60)
    z, u = x[:, None, None], x[:, None]
    alpha = hurst - 0.5
    own = np.sqrt(1 / (2 * alpha + 1) - 1 / (alpha + 1) ** 2)
    volterra = np.sqrt(2 * hurst) * dt**hurst * (z / (alpha + 1) + own * u)
    later = second * dt * np.exp(eta * volterra - eta**2 / 2 * dt ** (2 * hurst))
    spot = np.exp(rho * np.sqrt(first * dt) * z - rho**2 * first * dt / 2)
    prices = baseline.black((1 - rho**2) * first * dt + later, spot, STRIKES)
    expected = np.einsum("i,j,ijk", w, w, prices) * norm.pdf(0) ** 2

    model = rb.RoughBergomi(hurst, eta, rho, rb.ForwardVariance([dt, 2 * dt], [first, second]))
    found = smile(model, 2 * dt, backend=backend, estimator=estimator, steps=2, paths=2**16)
    assert_within(found.price, expected, SIGMAS * found.price_stderr)


def test_with_no_correlation_the_smile_is_symmetric(backend):
    found = smile(paper.model(0), log_strike=[-0.2, 0.2], backend=backend, paths=2**12)
    assert_within(found.implied_vol[0], found.implied_vol[1], 1e-6)


@pytest.mark.parametrize("estimator", ["auto", "base"])
def test_calls_and_puts_keep_parity_and_scale_with_the_forward(backend, estimator):
    strike, options = np.array([90, 100, 110]), {"backend": backend, "estimator": estimator}
    options |= {"paths": 2048, "steps": 8}
    kinds = [["call"], ["put"], ["otm"]]
    found = rb.price(MODEL, 1, strike=strike, kind=kinds, forward=100, discount=0.9, **options)
    np.testing.assert_allclose(found.price[0] - found.price[1], 0.9 * (100 - strike), atol=1e-12)
    unit = smile(maturity=1, log_strike=np.log(strike / 100), **options)
    np.testing.assert_allclose(found.price[2], 90 * unit.price, rtol=1e-6)
    np.testing.assert_allclose(found.price_stderr[0], 90 * unit.price_stderr, rtol=1e-4)
    assert (found.implied_vol == found.implied_vol[0]).all()


def test_the_mirror_path_negates_the_second_brownian_motion_too(backend):
    """With η = ρ = 0 a pair is f(z) and f(−z), whose mean has a variance known by quadrature."""
    z, model = np.linspace(-8, 8, 4001), rb.RoughBergomi(0.1, 0, 0, 0.04)
    put = (1 - np.exp(0.2 * z - 0.02)).clip(0)
    pair, weight = (put + put[::-1]) / 2, norm.pdf(z) * (z[1] - z[0])
    expected = np.sqrt((weight @ pair**2 - (weight @ pair) ** 2) / 2**13)
    found = smile(model, 1, 0.0, backend=backend, estimator="antithetic", steps=3, paths=2**14)
    assert found.price_stderr == pytest.approx(expected, rel=0.04)  # it is good to 1%


@pytest.mark.parametrize("steps", [16, None])
def test_every_control_has_mean_zero(backend, steps):
    _, method, _ = open_job(backend=backend, steps=steps)
    worklist = Worklist.build([MODEL], np.zeros(1, int), np.array([0.25]), np.zeros(1))
    sampler = EuropeanPricer(method).sampler(worklist.scenarios, steps or 256)
    sums = sampler(backend, np.zeros(1, int), worklist, range(2**16), lambda: None)
    products = to_host(sums.scenarios)[0, :, :81].sum(axis=0).reshape(9, 9, -1)
    by_scramble = products[0, 1:] / products[0, 0]
    noise = by_scramble.std(axis=1, ddof=1) / np.sqrt(32)
    assert len(noise) == 8
    assert_within(by_scramble.mean(axis=1), 0, SIGMAS * noise)
