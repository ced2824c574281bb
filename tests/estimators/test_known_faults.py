"""Faults that other implementations have had.

Three more are in other files. test_volterra.py holds the convolution to a direct sum, which a
circular FFT fails. test_estimators.py holds two steps to quadrature and twenty to the baseline.
"""

import numpy as np
import pytest

import gpu_rbergomi as rb
from benchmarks import paper
from tests.support import ESTIMATORS, MODEL, SIGMAS, STRIKES, assert_within, smile

WEEK = 7 / 365
EXACT = {"estimator": "conditional", "paths": 64}  # with η = ρ = 0 there is no noise


@pytest.mark.parametrize("steps", [312, None])
def test_a_maturity_is_not_rounded_to_the_steps_of_another(backend, steps):
    flat = rb.RoughBergomi(0.1, 0, 0, 0.04)
    found = smile(flat, [WEEK, 1 / 3, 1], 0.0, backend=backend, steps=steps, **EXACT)
    assert_within(found.implied_vol, 0.2, 1e-6)


def test_one_week_gets_as_many_steps_as_one_year(backend):
    options = {"log_strike": 0.03, "backend": backend, "paths": 2**12}
    beside = smile(maturity=[WEEK, 1], steps=312, **options)
    coarse = smile(maturity=WEEK, steps=5, **options)
    assert beside.steps_by_option.tolist() == [312, 312]
    assert coarse.implied_vol - beside.implied_vol[0] > SIGMAS * coarse.implied_vol_stderr


@pytest.mark.parametrize("convolution", ["fft", "recursive"])
@pytest.mark.parametrize("steps", [16, None])
def test_hurst_of_a_half_is_the_limit_from_below(backend, convolution, steps):
    options = {"backend": backend, "convolution": convolution, "steps": steps, "paths": 1024}
    at, below = (smile(rb.RoughBergomi(h, 1, -0.7, 0.04), **options) for h in (0.5, 0.5 - 1e-7))
    assert_within(at.implied_vol, below.implied_vol, 2e-6)


def test_mixed_with_no_correlation_is_conditional(backend):
    options = {"model": paper.model(0), "backend": backend, "steps": 16, "paths": 1000}
    mixed, conditional = (smile(estimator=name, **options) for name in ("mixed", "conditional"))
    assert_within(mixed.price, conditional.price, 0)
    assert_within(mixed.price_stderr, conditional.price_stderr, 0)


def test_a_negative_estimate_in_the_wing_gives_a_price_of_0_and_says_why(backend):
    options = {"backend": backend, "estimator": "controlled", "steps": 16, "paths": 100}
    runs = [
        smile(log_strike=np.linspace(-0.8, 0.3, 12), seed=seed, **options) for seed in range(25)
    ]
    price, vol, status = (
        np.array([getattr(r, n) for r in runs]) for n in ("price", "implied_vol", "status")
    )
    assert price.min() == 0
    assert set(status[price == 0]) == {"below_intrinsic", "no_time_value"}
    np.testing.assert_array_equal(np.isnan(vol), price == 0)


def test_the_weights_scale_with_the_step_length(backend):
    """Self-similarity: c times the maturity, with η and ξ scaled to match, is the same price."""
    c, options = 16.0, {"backend": backend, "steps": 16, "paths": 1024}
    stretched = rb.RoughBergomi(0.07, 1.9 / c**0.07, -0.9, MODEL.xi / c)
    np.testing.assert_allclose(
        smile(stretched, 0.25 * c, **options).price, smile(**options).price, rtol=1e-5
    )


def test_the_compensator_is_on_time(backend):
    """E[V] = ξ on every step. Prices over all strikes replicate E[I] / 2."""
    k, model = np.linspace(-1.2, 1.2, 241), rb.RoughBergomi(0.5, 1, 0, 0.01)
    found = smile(model, 1, k, backend=backend, estimator="conditional", steps=3, paths=2**12)
    mean, noise = (2 * np.trapezoid(x * np.exp(-k), k) for x in (found.price, found.price_stderr))
    trapezoid_error = 0.01**2 / 6
    assert_within(mean, 0.01, SIGMAS * noise + trapezoid_error)  # one step late is 15% less


def test_the_variance_and_the_martingale_have_the_same_points(backend):
    """On one step V is ξ, so any extra point in I or M shows as a wrong vol."""
    found = smile(maturity=1, backend=backend, steps=1, paths=2**12)
    assert_within(found.implied_vol, 0.235, SIGMAS * found.implied_vol_stderr + 1e-6)
    assert (found.implied_vol_stderr < 1e-4).all()


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_variance_never_overflows(backend, estimator, dtype):
    """exp(η Y) alone would pass 1e308 here. The variance collapses after the first step."""
    model = rb.RoughBergomi(0.5, 100, -0.7, 0.04)
    options = {"backend": backend, "estimator": estimator, "dtype": dtype, "paths": 2**12}
    found = smile(model, 100, STRIKES, steps=25, **options)
    assert_within(found.implied_vol, 0.2 / 5, SIGMAS * found.implied_vol_stderr + 1e-6)
